"""Maps of inverse distance along each ray. Zero is infinitely far, and not a number is unknown."""

import numpy as np

from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, ray_grid, to_uv
from sccm.geometry.triangulation import inverse_depth_of

MIN_SINE = 0.08  # nearer to an epipole, a match says nothing about distance
MIN_CELLS = 12
FLOOR_SHARE = 0.25  # of the points on the fullest level, which may be the tables
SAME_DISTANCE = 0.08  # as a logarithm


def inverted(values: Array) -> Array:
    """From distance to inverse depth or back, where zero stands for unknown."""
    return np.asarray(np.divide(1, values, out=np.zeros_like(values), where=values > 0), np.float32)


def _cells_of(rays: Array, rows: int) -> Array:
    """The flat index of each ray's cell."""
    column, row = np.moveaxis((to_uv(rays) + 1) * np.array([rows, rows / 2], np.float32), -1, 0).astype(int)
    return np.asarray(row.clip(0, rows - 1) * 2 * rows + column % (2 * rows))


def map_of_matches(rays_a: Array, rays_b: Array, motion: Motion, rows: int) -> Array:
    """A's map, in baselines, from (N, 3) matches."""
    values, sines = inverse_depth_of(rays_a, rays_b, motion)
    cells, size = _cells_of(rays_a[sines > MIN_SINE], rows), 2 * rows * rows
    sums, counts = np.bincount(cells, values[sines > MIN_SINE].clip(0), size), np.bincount(cells, None, size)
    return np.where(counts, sums / np.maximum(counts, 1), np.nan).reshape(rows, -1).astype(np.float32)


def ratio_between(one: Array, other: Array) -> tuple[float, int] | None:
    """The factor from `other` to `one`, and how many cells say so. None if too few do, or they disagree."""
    both = (one > 0) & (other > 0)
    if both.sum() < MIN_CELLS:
        return None
    logs = np.log(one[both] / other[both])
    agreeing = np.abs(logs - np.median(logs)) < SAME_DISTANCE
    if agreeing.sum() < max(MIN_CELLS, 0.4 * len(logs)):
        return None
    return float(np.exp(logs[agreeing].mean())), int(agreeing.sum())


def _floor_of(drops: Array) -> float | None:
    """The lowest level on which many points lie, given how far under a camera each is."""
    logs = np.sort(np.log(drops[drops > 0]))
    near = np.searchsorted(logs, logs + SAME_DISTANCE / 2) - np.searchsorted(logs, logs - SAME_DISTANCE / 2)
    if not len(logs) or near.max() < MIN_CELLS:
        return None
    lowest = logs[np.flatnonzero(near >= max(MIN_CELLS, FLOOR_SHARE * near.max()))[-1]]
    around = np.flatnonzero(np.abs(logs - lowest) < 1.5 * SAME_DISTANCE)
    peak = logs[around[near[around].argmax()]]
    return float(np.exp(np.median(logs[np.abs(logs - peak) < SAME_DISTANCE / 2])))


def height_of(inverse_depth: Array, down: Array) -> float | None:
    """A camera's height over the floor."""
    sines = ray_grid(*inverse_depth.shape) @ down
    below = (sines > 0.4) & (inverse_depth > 0)
    return _floor_of(sines[below] / inverse_depth[below])
