"""A conformal zoom of the sphere along an axis: what a step along it does to nearby things, roughly.

It slides every ray along its great circle through the axis, so about the epipole it keeps the epipolar geometry.
"""

import functools
from dataclasses import dataclass

import cv2
import numpy as np

from sccm.geometry.sphere import Array, glance, ray_grid, resize, unit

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


@dataclass(frozen=True)
class Lens:
    """How a panorama is shown to the network: turned, then magnified around `axis`."""

    turn: Array
    axis: Array
    zoom: float = 1.0

    @functools.cached_property
    def is_plain(self) -> bool:
        return self.zoom == 1 and np.allclose(self.turn, np.eye(3))

    def affine(self) -> Array:
        """`to_stored`, up to length, as a matrix over a shift: (4, 3)."""
        return np.asarray(np.vstack(zoom_map(self.axis, self.zoom)) @ self.turn, np.float32)

    def to_stored(self, rays: Array) -> Array:
        return rays if self.is_plain else unit(_mapped(rays, self.affine()))

    def to_shown(self, rays: Array) -> Array:
        matrix, shift = zoom_map(self.axis, 1 / self.zoom)
        return rays if self.is_plain else unit(_mapped(rays, np.vstack([self.turn.T @ matrix, shift])))

    def show(self, image: Array, rows: int) -> Array:
        if self.is_plain:
            return resize(image, rows)
        return glance(image, _mapped(ray_grid(rows, 2 * rows), self.affine()))


def _mapped(rays: Array, affine: Array) -> Array:
    if not rays.size:
        return rays
    return np.asarray(cv2.transform(rays.reshape(1, -1, 3), affine.T)).reshape(rays.shape)
