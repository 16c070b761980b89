"""Depths and points from pairs of rays."""

import numpy as np

from sccm.geometry.pose import Motion
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, cross, dot, length


def inverse_depth_of(rays_a: Array, rays_b: Array, motion: Motion) -> tuple[Array, Array]:
    """Baselines over the distance from A, and the sine of the ray in B from the baseline."""
    kind = np.result_type(rays_b, np.float32)
    b = (rays_b.reshape(-1, 3) @ motion.rotation.astype(kind)).reshape(rays_b.shape)
    across = cross(b, motion.ahead.astype(kind))
    squared = dot(across, across)
    return dot(cross(b, rays_a), across) / np.maximum(squared, 1e-9), np.sqrt(squared)


def triangulate(rays_a: Array, rays_b: Array, motion: Pose, min_degrees: float = 0.0) -> tuple[Array, Array]:
    """The middle of the two points that each pair's depths give, in A's frame, and whether it can be trusted.

    It can if it lies in front of both cameras and the rays meet at `min_degrees` or more.
    """
    a, b, baseline = rays_a.astype(float), rays_b.astype(float), length(motion.translation)
    step = Motion(motion.rotation, motion.translation / max(baseline, 1e-12))
    of_a, of_b = inverse_depth_of(a, b, step)[0], inverse_depth_of(b, a, step.inverse())[0]
    b = b @ motion.rotation
    ends = (
        rays * baseline / np.maximum(inverse, 1e-12)[..., None] for rays, inverse in ((a, of_a), (b, of_b))
    )
    is_wide = 1 - dot(a, b) ** 2 > max(np.sin(np.radians(min_degrees)) ** 2, 1e-10)
    return (next(ends) + motion.centre + next(ends)) / 2, (of_a > 0) & (of_b > 0) & is_wide
