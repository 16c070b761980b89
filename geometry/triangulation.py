"""Points from pairs of rays."""

import numpy as np

from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, dot


def triangulate(rays_a: Array, rays_b: Array, motion: Pose, min_degrees: float = 0.0) -> tuple[Array, Array]:
    """The midpoint of each pair's closest approach, in A's frame, and whether it can be trusted.

    It can if it lies in front of both cameras and the rays meet at `min_degrees` or more.
    """
    a, b, centre = rays_a.astype(float), rays_b @ motion.rotation, motion.centre
    cosine = dot(a, b)
    sine_squared = np.maximum(1 - cosine**2, 1e-12)
    along_a = (a @ centre - cosine * (b @ centre)) / sine_squared
    along_b = (cosine * (a @ centre) - b @ centre) / sine_squared
    points = (a * along_a[..., None] + centre + b * along_b[..., None]) / 2
    return points, (along_a > 0) & (along_b > 0) & (
        sine_squared > max(np.sin(np.radians(min_degrees)) ** 2, 1e-10)
    )
