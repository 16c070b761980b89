"""A picture placed on the sphere."""

from dataclasses import dataclass, replace
from typing import Literal

import cv2
import numpy as np

from sccm.geometry.sphere import Array, quick_look, to_rays, to_uv, unit

MASK_GREY = 128  # what the network is shown, and was trained to ignore, where there is no picture
Partial = Literal["no_sky", "no_ground", "centred"]  # what a full circle that is wider than 2:1 leaves out


@dataclass(frozen=True)
class Placement:
    """The part of the sphere that a picture covers, in shares of its full width and height. Padding makes them over 1."""

    left: float = 0.0
    top: float = 0.0
    width: float = 1.0
    height: float = 1.0


@dataclass(frozen=True)
class Pinhole:
    """An ordinary photograph, from which it can be placed on the sphere again."""

    focal: float  # in the upload's pixels
    is_known: bool  # whether the focal length was given
    pixels: Array
    kept: Array | None  # 255 where it counts
    tagged: tuple[float, ...] = ()  # the focal lengths that its tags may mean
    is_sweep: bool = False  # it lies on a cylinder, as what a phone's panorama mode gives does

    def rays_of(self, flat: Array) -> Array:
        """From (..., 2) offsets from its centre, in focal lengths."""
        x, y = flat[..., 0], flat[..., 1]
        return unit(np.stack([np.sin(x), y, np.cos(x)] if self.is_sweep else [x, y, np.ones_like(x)], -1))

    def flat_of(self, rays: Array) -> Array:
        x, y, z = rays[..., 0], rays[..., 1], rays[..., 2]
        if self.is_sweep:
            return np.stack([np.arctan2(x, z), y / np.hypot(x, z).clip(1e-3)], -1)
        return np.asarray(rays[..., :2] / rays[..., 2:].clip(1e-3))


@dataclass(frozen=True)
class Panorama:
    pixels: Array  # (rows, 2 rows, 3) uint8 RGB over the whole sphere
    valid: Array | None  # (rows, 2 rows) bool; None when all of it is
    size: tuple[int, int]  # (width, height) of the upload as a viewer shows it
    placement: Placement = Placement()
    down: Array | None = None  # the direction of gravity, if GPano tags give it
    gps: tuple[float, float] | None = None  # latitude and longitude
    detail: Array | None = (
        None  # as `pixels`, but larger, unmasked and perhaps grey, if the upload is sharper
    )

    pinhole: Pinhole | None = None
    has_open_seam: bool = False  # it was taken for a whole panorama, but its left and right edges do not meet

    @property
    def fov(self) -> float | None:
        """Degrees across a photograph's width."""
        if not self.pinhole:
            return None
        half = self.size[0] / 2 / self.pinhole.focal
        return float(np.degrees(2 * (half if self.pinhole.is_sweep else np.arctan(half))))

    def without(self, cells: Array) -> "Panorama":
        """With the true cells of a map of any size masked too."""
        size = self.pixels.shape[1::-1]
        cells = cv2.resize(cells.view(np.uint8), size, interpolation=cv2.INTER_NEAREST).view(bool)
        valid = ~cells if self.valid is None else self.valid & ~cells
        pixels = cv2.copyTo(self.pixels, valid.view(np.uint8), np.full_like(self.pixels, MASK_GREY))
        return replace(self, pixels=pixels, valid=valid)

    def to_pixels(self, rays: Array) -> Array:
        """(..., 3) rays to the upload's (x, y), in which the first pixel's centre is (0.5, 0.5)."""
        if self.pinhole:
            flat = self.pinhole.flat_of(rays)
            return np.asarray(flat * self.pinhole.focal + np.divide(self.size, 2), np.float32)
        place, shares = self.placement, (to_uv(rays.astype(np.float64)) + 1) / 2
        # What a crop leaves out is split evenly between its two sides.
        spare = max(1 - place.width, 0) / 2
        x = ((shares[..., 0] - place.left + spare) % 1 - spare) / place.width
        y = (shares[..., 1] - place.top) / place.height
        return np.asarray(np.stack([x, y], -1) * self.size, np.float32)

    def to_rays(self, pixels: Array) -> Array:
        if self.pinhole:
            flat = (pixels - np.divide(self.size, 2)) / self.pinhole.focal
            return self.pinhole.rays_of(flat).astype(np.float32)
        place = self.placement
        shares = pixels / self.size * [place.width, place.height] + [place.left, place.top]
        return to_rays(2 * shares - 1).astype(np.float32)

    def covers(self, rays: Array) -> Array:
        """Whether each ray meets the picture, outside its mask."""
        if self.valid is None:
            return np.ones(rays.shape[:-1], bool)
        return quick_look(self.valid.view(np.uint8), rays, nearest=True).view(bool)
