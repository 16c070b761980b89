"""Finding gravity and the walls' heading from a panorama's own edges, whose great circles run through them."""

import functools

import cv2
import numpy as np

from sccm.geometry.sphere import Array, ray_grid, resize, row_areas, unit

ROWS = 256
EDGES = 1200
MAX_LEAN = 55  # degrees; further out, a horizontal vanishing point is the likelier find


@functools.cache
def _candidates() -> Array:
    """Directions about 3.5 degrees apart, on a spiral around straight down."""
    count = 750
    y = 1 - (np.arange(count) + 0.5) / count * (1 - np.cos(np.radians(MAX_LEAN)))
    ring, angle = np.sqrt(1 - y * y), np.arange(count) * np.pi * (3 - 5**0.5)
    return np.column_stack([ring * np.cos(angle), y, ring * np.sin(angle)]).astype(np.float32)


def edge_normals(pixels: Array, valid: Array | None) -> Array:
    """The normals of the great circles along the straightest, strongest edges."""
    grey = np.sqrt(cv2.cvtColor(resize(pixels, ROWS), cv2.COLOR_RGB2GRAY).astype(np.float32))
    areas = row_areas(ROWS)[:, None]
    east, south = cv2.Scharr(grey, cv2.CV_32F, 1, 0) / areas, cv2.Scharr(grey, cv2.CV_32F, 0, 1)
    ee, ss, es = (
        resize(cv2.blur(product, (5, 5)), ROWS // 2) for product in (east * east, south * south, east * south)
    )
    directed = np.sqrt((ee - ss) ** 2 + 4 * es * es)
    strength = directed**0.25 * (directed / (ee + ss + 1e-3)) ** 8 * areas[::2] ** 2
    if valid is not None:
        strength *= cv2.erode(resize(valid.view(np.uint8), ROWS // 2), np.ones((7, 7), np.uint8))
    chosen = np.argpartition(-strength.ravel(), 3 * EDGES)[: 3 * EDGES]
    chosen = np.sort(chosen[strength.flat[chosen] > 0])[::3]
    angle = np.arctan2(2 * es.flat[chosen], ee.flat[chosen] - ss.flat[chosen])[:, None] / 2
    rays = ray_grid(ROWS // 2, ROWS).reshape(-1, 3)[chosen]
    eastward = unit(np.cross(np.array([0, 1, 0], np.float32), rays))
    return np.asarray(np.cos(angle) * eastward + np.sin(angle) * np.cross(rays, eastward))


def find_down(pixels: Array, valid: Array | None = None) -> Array | None:
    """The vanishing point of upright edges in the lower hemisphere, or None if none stands out."""
    return down_of(edge_normals(pixels, valid))


def heading_of(normals: Array) -> float:
    """Degrees from 0 to 90 at which most level edges vanish, given their normals in a levelled frame."""
    slanted = normals[np.abs(normals[:, 1]) > 0.15]  # the rest may be upright edges
    steepness, headings = np.hypot(slanted[:, 0], slanted[:, 2]), np.arange(0, 90, 0.5, dtype=np.float32)
    misses = np.abs(np.sin(2 * (np.arctan2(slanted[:, 0], slanted[:, 2]) - np.radians(headings)[:, None])))
    return float(headings[((1 - misses * steepness / 0.06).clip(0) @ steepness**2).argmax()])


def down_of(normals: Array) -> Array | None:
    candidates = _candidates()
    if len(normals) < 100:
        return None
    votes = (1 - np.abs(candidates @ normals.T) / np.float32(0.06)).clip(0).sum(1)
    best = int((votes * candidates[:, 1]).argmax())
    if votes[best] < 2 * np.median(votes):
        return None
    down = candidates[best]
    for _ in range(3):
        weights = (1 + (normals @ down / 0.04) ** 2) ** -2
        # The pull towards the vote holds the direction when all the edges lie on one great circle.
        moments = (normals * weights[:, None]).T @ normals - 2 * np.outer(down, down)
        down = np.linalg.eigh(moments)[1][:, 0]
    return np.asarray(down * np.sign(down[1]), float)
