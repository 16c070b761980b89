"""A conformal zoom of the sphere along an axis: what a step along it does to nearby things, roughly.

It slides every ray along its great circle through the axis, so about the epipole it keeps the epipolar geometry.
"""

import numpy as np

from sccm.geometry.sphere import Array, unit

MIN_ZOOM, MAX_ZOOM = 1.3, 2.5  # less is not worth a pass, and more leaves too few pixels


def zoom_map(axis: Array, factor: float) -> tuple[Array, Array]:
    """A matrix and a shift such that `rays @ matrix + shift` points where `zoomed` does."""
    cosh, sinh = (factor + 1 / factor) / 2, (factor - 1 / factor) / 2
    return np.eye(3) + (cosh - 1) * np.outer(axis, axis), sinh * axis


def zoomed(rays: Array, axis: Array, factor: float) -> Array:
    """Rays drawn towards the unit `axis`: the tangent of half their angle from it is divided by `factor`."""
    matrix, shift = (part.astype(rays.dtype) for part in zoom_map(axis, factor))
    return unit(rays @ matrix + shift)


def zoom_factors(rays: Array, targets: Array, axis: Array) -> Array:
    """The factor that takes each ray as near to the axis as its target."""
    before, after = ((1 - along + 1e-6) / (1 + along + 1e-6) for along in (rays @ axis, targets @ axis))
    return np.asarray(np.sqrt(np.abs(before / after)))
