"""True correspondences from radial depth and pose. Depth 0 is unknown, infinity is the sky."""

import numpy as np

from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, length, ray_grid, sample, to_uv

FAR = 1e6
SMOOTH_STEP = 0.08
OCCLUSION_TOLERANCE = 0.05
OVERLAP_TOLERANCE = 0.1  # supplement B


def depth_along(depth: Array, rays: Array) -> Array:
    """Interpolated on a surface, and the nearest cell's at an edge or a hole."""
    uv = to_uv(rays)
    nearest, blended = np.minimum(sample(depth, uv, nearest=True), FAR), sample(depth, uv)
    return np.where(np.abs(blended - nearest) < SMOOTH_STEP * nearest, blended, nearest)


def reproject(
    rays: Array, depth: Array, depth_b: Array, motion: Pose, tolerance: float = OCCLUSION_TOLERANCE
) -> tuple[Array, Array]:
    """Where B sees the points at `depth` (...) along A's `rays` (..., 3), and whether it does."""
    points = rays * np.minimum(depth, FAR)[..., None]
    points = points @ motion.rotation.T.astype(np.float32) + motion.translation.astype(np.float32)
    distance = np.maximum(length(points), 1e-9)
    targets = points / distance[..., None]
    found = depth_along(depth_b, targets)
    return targets, (depth > 0) & (np.abs(found - distance) < tolerance * found)


def true_warp(depth_a: Array, depth_b: Array, motion: Pose) -> tuple[Array, Array]:
    """Rays in B (H, W, 3) and covisibility (H, W) for each cell of A."""
    return reproject(ray_grid(*depth_a.shape), depth_a, depth_b, motion)


def overlap(
    depth_a: Array,
    depth_b: Array,
    motion: Pose,
    rows: int = 64,
    tolerance: float = OVERLAP_TOLERANCE,
    of_all: bool = False,
) -> float:
    """The share of A's pixels of valid depth that B sees too, as in the paper; or of all, as in the authors' code."""
    rays = ray_grid(rows, 2 * rows)
    depth = depth_along(depth_a, rays)
    measured = (depth > 0) & (depth < FAR)
    seen = reproject(rays, depth, depth_b, motion, tolerance)[1]
    return float((seen & measured).sum() / (measured.size if of_all else max(measured.sum(), 1)))
