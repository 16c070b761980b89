"""A conformal zoom of the sphere along an axis: what a step along it does to nearby things, roughly.

It slides every ray along its great circle through the axis, so about the epipole it keeps the epipolar geometry.
"""

import numpy as np

from sccm.geometry.sphere import Array


def zoomed(rays: Array, axis: Array, factor: float) -> Array:
    """Rays drawn towards the unit `axis`: the tangent of half their angle from it is divided by `factor`."""
    axis, cosh, sinh = axis.astype(rays.dtype), (factor + 1 / factor) / 2, (factor - 1 / factor) / 2
    along = (rays @ axis)[..., None]
    return np.asarray((rays + ((cosh - 1) * along + sinh) * axis) / (cosh + sinh * along))


def zoom_factors(rays: Array, targets: Array, axis: Array) -> Array:
    """The factor that takes each ray as near to the axis as its target."""
    before, after = ((1 - along + 1e-6) / (1 + along + 1e-6) for along in (rays @ axis, targets @ axis))
    return np.asarray(np.sqrt(np.abs(before / after)))
