"""Carrying walls, floors and ceilings across the plain patches in which nothing can be matched."""

import cv2
import numpy as np

from sccm.geometry.sphere import Array, ray_grid, resize, row_areas
from sccm.geometry.warp import blurred

ROWS = 64
GUESSES, MOST_PLANES = 150, 14
ON_PLANE = 0.02  # a share of the distance
LEAST_CELLS = 25
PURITY = 0.7  # of the known cells around a gap that must lie on one of the planes


def _planes(nearness: Array) -> Array:
    """(K, 3), each with the nearness n . ray."""
    known = nearness > 0
    rays, values = ray_grid(*nearness.shape)[known], nearness[known]
    areas = np.broadcast_to(row_areas(len(known))[:, None], known.shape)[known]
    if len(values) < LEAST_CELLS:
        return np.zeros((0, 3), np.float32)
    scaled, rng = rays / values[:, None], np.random.default_rng(0)
    moments = (scaled[:, :, None] * scaled[:, None]).reshape(-1, 9)
    seeds = rays[rng.choice(len(rays), GUESSES, p=areas / areas.sum(dtype=float))]
    weights = (seeds @ rays.T > np.cos(0.15)).astype(np.float32)
    for slack in (2, 1.5, 1, 1):
        normal = (weights @ moments).reshape(-1, 3, 3).astype(float) + 1e-9 * np.eye(3)
        planes = np.linalg.solve(normal, (weights @ scaled)[..., None])[..., 0].astype(np.float32)
        weights = (np.abs(planes @ scaled.T - 1) < slack * ON_PLANE).astype(np.float32)
    chosen = list[int]()
    while len(chosen) < MOST_PLANES and (support := weights @ areas).max() >= LEAST_CELLS:
        chosen.append(int(support.argmax()))
        areas = areas * (np.abs(scaled @ planes[chosen[-1]] - 1) > 2 * ON_PLANE)
    return planes[chosen]


def planar_guess(nearness: Array) -> Array:
    """For each cell the nearest plane that its surroundings bear out, or zero where they are not planes."""
    small = cv2.resize(nearness, (2 * ROWS, ROWS), interpolation=cv2.INTER_NEAREST_EXACT)
    if not len(planes := _planes(small)):
        return np.zeros_like(nearness)
    known = small > 0
    lead = ray_grid(ROWS, 2 * ROWS) @ planes.T / np.where(known, small, np.inf)[..., None] - 1
    on = np.abs(lead) < 1.5 * ON_PLANE

    def around(values: Array) -> Array:
        values = values.astype(np.float32)
        return blurred(values, 1.5) + 0.1 * blurred(values, 4) + 0.003 * blurred(values, 12)

    # A point on a plane speaks for it, and one seen through it against it.
    standing = around(on - 2.0 * (lead > 4 * ON_PLANE)) / (around(known) + 1e-9)[..., None]
    pure = around(on.any(-1)) / (around(known) + 1e-5)
    rows = len(nearness)
    borne = resize(standing, rows).reshape(rows, 2 * rows, -1) > 0.1
    guess = (ray_grid(rows, 2 * rows) @ planes.T * borne).max(-1).clip(0)
    return np.asarray(guess * (resize(pure, rows) > PURITY))
