"""Drawing matches from a warp, in linear memory."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sccm.geometry.sphere import Array, ray_grid, resize, row_areas
from sccm.geometry.warp import Warp

MIN_CERTAINTY = 0.3
MAX_ROWS = 256  # a finer warp is thinned to this; its neighbouring cells would be near-duplicates
MIN_APART_DEGREES = 0.3


class Matches(NamedTuple):
    rays_a: Array
    rays_b: Array
    confidence: Array

    def first(self, count: int) -> "Matches":
        return Matches(*(part[:count] for part in self))


def sample_matches(
    warp: Warp, count: int, seed: int, sharpness: float = 1.0, preference: Array | None = None
) -> Matches:
    """At most `count` cells, without replacement, in proportion to certainty^sharpness x sphere area.

    A `preference` map of any size multiplies that. They come in the order drawn, so any prefix is such a sample too.
    """
    step = max(1, warp.rows // MAX_ROWS)
    certainty = warp.certainty[::step, ::step]
    rows, columns = np.nonzero(certainty >= MIN_CERTAINTY)
    weights = certainty[rows, columns] ** sharpness * row_areas(warp.rows)[::step][rows]
    if preference is not None:
        weights *= resize(preference, *certainty.shape)[rows, columns]
    arrival = np.random.default_rng(seed).standard_exponential(len(weights), np.float32) / weights
    spare = min(len(arrival), count + count // 4 + 16)
    drawn = np.argpartition(arrival, spare - 1)[:spare] if spare else np.zeros(0, int)
    drawn = drawn[np.argsort(arrival[drawn], kind="stable")]
    cells = rows[drawn] * step, columns[drawn] * step
    found = Matches(ray_grid(*warp.certainty.shape)[cells], warp.rays[cells], warp.certainty[cells])
    keep = np.ones(spare, bool)
    # Cells crowd together towards the poles; of two that close, the later goes.
    keep[KDTree(found.rays_a).query_pairs(np.radians(MIN_APART_DEGREES), output_type="ndarray")[:, 1]] = False
    return Matches(*(part[keep] for part in found)).first(count)
