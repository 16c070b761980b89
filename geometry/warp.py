"""A dense warp, held as unit rays so that it has no seam."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, cross, dot, length, quick_look, ray_grid, turned, unit

MIN_EPIPOLE_SINE = 0.1  # nearer to an epipole, a small error of the pose swings the line far
SHAPE_DEGREES = 1.0  # a warp's slopes are taken this far to each side


def enclose(values: Array, margin: int = 1) -> Array:
    """Continue an (H, W, ...) map by one cell across each pole and `margin` cells across the seam."""
    rows, columns = values.shape[:2]
    wide = np.empty((rows + 2, columns + 2 * margin, *values.shape[2:]), values.dtype)
    tall = wide[:, margin:-margin]
    tall[1:-1], tall[[0, -1]] = values, np.roll(values[[0, -1]], columns // 2, axis=1)
    wide[:, :margin], wide[:, -margin:] = tall[:, -margin:], tall[:, :margin]
    return wide


def enlarge(values: Array, factor: int, margin: int = 0) -> Array:
    """Bilinear upsampling on the sphere, continued across the seam by `margin` of the old cells."""
    large = cv2.resize(
        enclose(values, margin + 1), None, fx=factor, fy=factor, interpolation=cv2.INTER_LINEAR
    )
    return np.asarray(large[factor:-factor, factor:-factor])


def blurred(values: Array, sigma: float) -> Array:
    """An (H, W[, C]) map under a Gaussian of `sigma` cells, across the seam."""
    margin = min(int(4 * sigma) + 1, values.shape[1])
    wide = np.concatenate([values[:, -margin:], values, values[:, :margin]], axis=1)
    return np.asarray(cv2.GaussianBlur(wide, (0, 0), sigma)[:, margin:-margin]).reshape(values.shape)


def interpolate(values: Array, rays: Array) -> Array:
    """A map's values along (..., 3) rays, interpolated across the seam and the poles."""
    return quick_look(enclose(values), rays, rim=1)


def _clear_of_poles(rays: Array, rows: int) -> bool:
    return bool((np.abs(rays[..., 1]) < math.cos(math.pi / rows) * length(rays)).all())


@dataclass(frozen=True)
class Warp:
    rays: Array  # (H, W, 3) float32: for each cell of one panorama, a ray in the other
    certainty: Array  # (H, W) float32

    @staticmethod
    def of_rotation(rotation: Array, rows: int, certainty: float = 1.0) -> "Warp":
        rays = ray_grid(rows, 2 * rows) @ rotation.T.astype(np.float32)
        return Warp(rays, np.full((rows, 2 * rows), certainty, np.float32))

    @property
    def rows(self) -> int:
        return len(self.certainty)

    @property
    def parts(self) -> list[Array]:
        return [self.rays, self.certainty]

    def at(self, rays: Array) -> tuple[Array, Array]:
        """Where (..., 3) rays go, and how certainly."""
        # Away from the poles, a few rays need no enclosed copy of the whole warp.
        if 0 < rays.size < self.certainty.size and _clear_of_poles(rays, self.rows):
            there, certainty = (quick_look(np.asarray(part, np.float32), rays) for part in self.parts)
            return unit(there), certainty
        both = interpolate(cv2.merge([np.asarray(part, np.float32) for part in self.parts]), rays)
        return unit(np.ascontiguousarray(both[..., :3])), both[..., 3].copy()

    def resized(self, rows: int) -> "Warp":
        if rows == self.rows:
            return self
        if rows > self.rows and rows % self.rows == 0:
            rays, certainty = (enlarge(part, rows // self.rows) for part in self.parts)
            return Warp(unit(rays), certainty)
        if rows > self.rows:
            return Warp(*self.at(ray_grid(rows, 2 * rows)))
        rays, certainty = (
            cv2.resize(part, (2 * rows, rows), interpolation=cv2.INTER_AREA) for part in self.parts
        )
        return Warp(unit(rays), certainty)

    def thinned(self, rows: int) -> "Warp":
        """As `resized` to a smaller size, but quicker: only the cells around each new centre count."""
        rays, certainty = (cv2.resize(part, (2 * rows, rows)) for part in self.parts)
        return Warp(unit(rays), certainty)

    def checked_by(self, backward: "Warp", degrees: float) -> "Warp":
        """Certainty lowered where the way back misses its start by about `degrees` or more."""
        miss = length(backward.at(self.rays)[0] - ray_grid(*self.certainty.shape)) / math.radians(degrees)
        return Warp(self.rays, np.asarray(self.certainty / (1 + np.square(miss * miss)), np.float32))

    def held_to(self, motion: Motion, degrees: float) -> "Warp":
        """Matches within about `degrees` of their epipolar lines moved onto them. Those farther off stay."""
        if motion.translation is None:
            return self
        across = turned(ray_grid(*self.certainty.shape), motion.essential.T)
        normal = unit(across)
        miss = dot(normal, self.rays)
        pull = (length(across) > MIN_EPIPOLE_SINE) / (1 + np.square(np.square(miss / math.radians(degrees))))
        return Warp(unit(self.rays - (pull * miss)[..., None] * normal).astype(np.float32), self.certainty)

    def or_else(self, other: "Warp", motion: Motion | None = None, lead: float = 0.03) -> "Warp":
        """The other warp wherever it is more certain by `lead` over a few cells, and in line with `motion`."""
        better = blurred(other._merit(motion) - self._merit(motion), 1.5) > lead
        return self.where(better, other)

    def where(self, cells: Array, other: "Warp") -> "Warp":
        """The other warp in the true cells of a map of any size."""
        chosen = cv2.resize(cells.view(np.uint8), self.certainty.shape[::-1], interpolation=cv2.INTER_NEAREST)
        rays = cv2.copyTo(other.rays.astype(self.rays.dtype, copy=False), chosen, self.rays.copy())
        return Warp(rays, np.where(chosen, other.certainty, self.certainty))

    def _merit(self, motion: Motion | None) -> Array:
        if motion is None:
            return self.certainty
        degrees = motion.errors(ray_grid(*self.certainty.shape), self.rays)
        return np.asarray(self.certainty / (1 + (degrees / 0.7) ** 2), np.float32)


def tangents_of(rays: Array) -> Array:
    """(N, 2, 3): east and south."""
    east = unit(cross(np.array([0, 1, 1e-6], np.float32), rays))
    return np.stack([east, cross(rays, east)], 1)


def slopes_of(warp: Warp, rays_a: Array) -> tuple[Array, Array]:
    """A's tangents, and how the ray in B changes along each."""
    sides_a, reach = tangents_of(rays_a), np.float32(np.radians(SHAPE_DEGREES))
    ahead, behind = warp.at(np.stack([rays_a[:, None] + side * reach * sides_a for side in (1, -1)]))[0]
    return sides_a, (ahead - behind) / (2 * reach)
