"""Finding what is fixed to the camera once, for a whole folder."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from sccm.geometry import rigid
from sccm.geometry.sphere import Array, ray_grid, resize
from sccm.geometry.stillness import ROWS, find_stillness
from sccm.runtime.reading.panorama import Panorama

Fixtures = dict[tuple[int, int], Array]  # for each size of picture, the cells that are fixed
LEAST_IMAGES, MOST_PAIRS = 4, 12
MAJORITY = 0.6
UNTURNED_DEGREES = 1.0


def _still_cells(a: Panorama, b: Panorama) -> Array:
    rays = ray_grid(ROWS, 2 * ROWS)
    still = find_stillness((resize(a.pixels, ROWS), resize(b.pixels, ROWS)), (a.covers(rays), b.covers(rays)))
    if still is None or rigid.rotation_degrees(still.rotation, np.eye(3)) > UNTURNED_DEGREES:
        return np.zeros(rays.shape[:2], bool)  # what turns in the picture is left to each pair
    return np.asarray(still.body | still.others)


def find_fixtures(sizes: Sequence[tuple[int, int]], panorama_of: Callable[[int], Panorama]) -> Fixtures:
    """Pictures of one size are taken to be of one camera. Those far apart in order share no scenery."""
    cameras, fixtures = defaultdict[tuple[int, int], list[int]](list), Fixtures()
    for number, size in enumerate(sizes):
        cameras[size].append(number)
    for size, numbers in cameras.items():
        if (count := len(numbers)) < LEAST_IMAGES:
            continue
        firsts = np.linspace(0, count, min(count, MOST_PAIRS), endpoint=False).astype(int)
        pairs = {tuple(sorted((numbers[at], numbers[(at + count // 2) % count]))) for at in firsts}
        votes = np.mean([_still_cells(*map(panorama_of, pair)) for pair in sorted(pairs)], 0)
        if (votes > MAJORITY).any():
            fixtures[size] = votes > MAJORITY
    return fixtures
