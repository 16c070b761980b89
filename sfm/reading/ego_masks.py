"""Finding what is fixed to the camera once, for a whole folder."""

import io
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from sccm.geometry import rigid
from sccm.geometry.sphere import Array, cell_centres, ray_grid, resize
from sccm.runtime.matching.static_regions import ROWS, UNDERFOOT_DEGREES, find_static_regions
from sccm.runtime.reading.panorama import Panorama
from sccm.sfm.workspace import Workspace, digest

EgoMasks = dict[tuple[int, int], Array]  # for each size of picture, the cells that are fixed
LEAST_IMAGES, MOST_PAIRS = 4, 12
MAJORITY = 0.6
FEW_IMAGES = 8  # fewer may all see one thing along a straight walk, so only what is underfoot counts
UNTURNED_DEGREES = 1.0
SAME_MASK = 0.75  # the intersection over the union


def _still_cells(a: Panorama, b: Panorama) -> Array:
    rays = ray_grid(ROWS, 2 * ROWS)
    still = find_static_regions(
        (resize(a.pixels, ROWS), resize(b.pixels, ROWS)), (a.covers(rays), b.covers(rays))
    )
    if still is None or rigid.rotation_degrees(still.rotation, np.eye(3)) > UNTURNED_DEGREES:
        return np.zeros(rays.shape[:2], bool)  # what turns in the picture is left to each pair
    return np.asarray(still.body | still.others)


def find_ego_masks(sizes: Sequence[tuple[int, int]], panorama_of: Callable[[int], Panorama]) -> EgoMasks:
    """Pictures of one size are taken to be of one camera. Those far apart in order share no scenery."""
    cameras, ego_masks = defaultdict[tuple[int, int], list[int]](list), EgoMasks()
    for number, size in enumerate(sizes):
        cameras[size].append(number)
    for size, numbers in cameras.items():
        if (count := len(numbers)) < LEAST_IMAGES:
            continue
        firsts = np.linspace(0, count, min(count, MOST_PAIRS), endpoint=False).astype(int)
        pairs = {tuple(sorted((numbers[at], numbers[(at + count // 2) % count]))) for at in firsts}
        votes = np.mean([_still_cells(*map(panorama_of, pair)) for pair in sorted(pairs)], 0)
        if count < FEW_IMAGES:
            votes[90 * cell_centres(ROWS) < UNDERFOOT_DEGREES] = 0
        if (votes > MAJORITY).any():
            ego_masks[size] = votes > MAJORITY
    return ego_masks


def steadied(workspace: Workspace, size: tuple[int, int], cells: Array) -> Array:
    """The last run's mask if this one is much the same, so that adding a picture does not void every pair."""
    cache, key = workspace.of("ego_masks"), digest(size)
    if cache.has(key):
        with np.load(io.BytesIO(cache.read(key))) as stored:
            if ((before := stored["cells"]) & cells).sum() > SAME_MASK * (before | cells).sum():
                return np.asarray(before)
    np.savez(file := io.BytesIO(), cells=cells)
    cache.write(file.getvalue(), key)
    return cells
