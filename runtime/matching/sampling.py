"""Drawing matches from a warp, in linear memory."""

import functools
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


@functools.lru_cache(maxsize=8)
def _spans(seed: int, count: int) -> Array:
    """A cell's weight times its span ranks it as in a race of exponential clocks."""
    return 1 / (np.random.default_rng(seed).standard_exponential(count, np.float32) + np.float32(1e-20))


def sample_matches(
    warp: Warp, count: int, seed: int, sharpness: float = 1.0, preference: Array | None = None
) -> Matches:
    """At most `count` cells, without replacement, in proportion to certainty^sharpness x sphere area.

    A `preference` map of any size multiplies that. They come in the order drawn, so any prefix is such a sample too.
    """
    step = max(1, warp.rows // MAX_ROWS)
    certainty = warp.certainty[::step, ::step]
    weights = certainty**sharpness * (certainty >= MIN_CERTAINTY) * row_areas(warp.rows)[::step, None]
    if preference is not None:
        weights *= resize(preference, *certainty.shape)
    urgency = weights.ravel() * _spans(seed, weights.size)
    spare = min(int(np.count_nonzero(urgency)), count + count // 4 + 16)
    drawn = np.flatnonzero(urgency >= np.partition(urgency, -spare)[-spare]) if spare else np.zeros(0, int)
    rows, columns = np.divmod(drawn[np.argsort(-urgency[drawn], kind="stable")][:spare], certainty.shape[1])
    cells = rows * step, columns * step
    found = Matches(ray_grid(*warp.certainty.shape)[cells], warp.rays[cells], warp.certainty[cells])
    keep = np.ones(spare, bool)
    # Cells crowd together towards the poles; of two that close, the later goes.
    keep[KDTree(found.rays_a).query_pairs(np.radians(MIN_APART_DEGREES), output_type="ndarray")[:, 1]] = False
    return Matches(*(part[keep] for part in found)).first(count)
