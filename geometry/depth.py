"""True correspondences from radial depth and pose. Depth 0 is unknown, infinity is the sky."""

import numpy as np

from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, length, look, ray_grid, sample, to_uv

FAR = 1e6
OCCLUSION_TOLERANCE = 0.05
OVERLAP_TOLERANCE = 0.1  # supplement B


def reproject(
    rays: Array, depth: Array, depth_b: Array, motion: Pose, tolerance: float = OCCLUSION_TOLERANCE
) -> tuple[Array, Array]:
    """Where B sees the points at `depth` (...) along A's `rays` (..., 3), and whether it does."""
    points = rays * np.minimum(depth, FAR)[..., None]
    points = points @ motion.rotation.T.astype(np.float32) + motion.translation.astype(np.float32)
    distance = np.maximum(length(points), 1e-9)
    targets = points / distance[..., None]
    uv = to_uv(targets)
    # The nearest cell is right at a depth edge, the blend on a grazing surface.
    nearest = np.minimum(sample(depth_b, uv, nearest=True), FAR)
    blended = sample(np.minimum(depth_b, FAR), uv)
    gap = np.minimum(np.abs(nearest - distance), np.abs(blended - distance))
    return targets, (depth > 0) & (nearest > 0) & (gap < tolerance * nearest)


def true_warp(depth_a: Array, depth_b: Array, motion: Pose) -> tuple[Array, Array]:
    """Rays in B (H, W, 3) and covisibility (H, W) for each cell of A."""
    return reproject(ray_grid(*depth_a.shape), depth_a, depth_b, motion)


def overlap(depth_a: Array, depth_b: Array, motion: Pose, rows: int = 64) -> float:
    """The paper's overlap score: the share of A's pixels of valid depth that B sees too."""
    rays = ray_grid(rows, 2 * rows)
    depth = look(depth_a, rays, nearest=True)
    measured = (depth > 0) & np.isfinite(depth)
    seen = reproject(rays, depth, depth_b, motion, OVERLAP_TOLERANCE)[1]
    return float((seen & measured).sum() / max(measured.sum(), 1))
