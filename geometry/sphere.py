"""The equirectangular chart of the sphere (equation 1): x right, y down, z forward."""

import functools
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_REMAP_ROW = 4096  # OpenCV refuses maps with a side past 32,767


def to_rays(uv: Array) -> Array:
    """(..., 2) chart coordinates in [-1, 1] to (..., 3) unit rays."""
    longitude, latitude = uv[..., 0] * np.pi, uv[..., 1] * (np.pi / 2)
    ring = np.cos(latitude)
    return np.stack([ring * np.sin(longitude), np.sin(latitude), ring * np.cos(longitude)], -1)


def to_uv(rays: Array) -> Array:
    """(..., 3) rays of any length to (..., 2) chart coordinates."""
    x, y, z = np.moveaxis(rays, -1, 0).copy()
    uv = np.stack([np.arctan2(x, z) / np.pi, np.arctan2(y, np.sqrt(x * x + z * z)) / (np.pi / 2)], -1)
    return np.asarray(uv.clip(-1, 1))


def cell_centres(count: int) -> Array:
    return (2 * np.arange(count) + 1) / count - 1


@functools.lru_cache(maxsize=16)
def ray_grid(height: int, width: int) -> Array:
    """The ray through each cell's centre, (height, width, 3) float32, shared and read-only."""
    rays = to_rays(np.stack(np.meshgrid(cell_centres(width), cell_centres(height)), -1)).astype(np.float32)
    rays.flags.writeable = False
    return rays


def row_areas(height: int) -> Array:
    """The area of a cell in each row, relative to one on the equator."""
    return np.asarray(np.cos(cell_centres(height) * np.pi / 2), np.float32)


def dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("...i,...i->...", a, b))


def length(vectors: Array) -> Array:
    return np.asarray(np.sqrt(dot(vectors, vectors)))


def unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.maximum(length(vectors), 1e-12)[..., None])


def degrees_between(a: Array, b: Array) -> Array:
    return np.asarray(np.degrees(np.arctan2(length(np.cross(a, b)), dot(a, b))))


def sample(image: Array, uv: Array, nearest: bool = False) -> Array:
    """Read an (H, W[, C]) panorama at (..., 2) chart coordinates, across the seam."""
    height, width = image.shape[:2]
    x = ((uv[..., 0] + 1) * (width / 2) - 0.5).astype(np.float32, copy=False)
    y = ((uv[..., 1] + 1) * (height / 2) - 0.5).astype(np.float32, copy=False).clip(0, height - 1)
    method = cv2.INTER_NEAREST if nearest else cv2.INTER_LINEAR
    if x.ndim == 2 and x.size and max(x.shape) < 2**15 - 1:
        values = cv2.remap(image, x, y, method, borderMode=cv2.BORDER_WRAP)
        return np.asarray(values).reshape(*x.shape, *image.shape[2:])
    columns = min(_REMAP_ROW, max(x.size, 1))
    shape = (max(1, -(-x.size // columns)), columns)
    values = cv2.remap(image, np.resize(x, shape), np.resize(y, shape), method, borderMode=cv2.BORDER_WRAP)
    return np.asarray(values).reshape(-1, *image.shape[2:])[: x.size].reshape(*x.shape, *image.shape[2:])


def look(image: Array, rays: Array, nearest: bool = False) -> Array:
    """Read a panorama along (..., 3) rays."""
    return sample(image, to_uv(rays), nearest)


def rotate(image: Array, rotation: Array, nearest: bool = False) -> Array:
    """The panorama in which what lay along ray r lies along rotation @ r."""
    return look(image, ray_grid(*image.shape[:2]) @ rotation.astype(np.float32), nearest)


def resize(image: Array, height: int, width: int | None = None) -> Array:
    """Averages when shrinking. The width defaults to twice the height."""
    width = width or 2 * height
    if image.shape[:2] == (height, width):
        return image
    method = cv2.INTER_AREA if width < image.shape[1] else cv2.INTER_LINEAR
    return np.asarray(cv2.resize(image, (width, height), interpolation=method))


def glance(image: Array, rays: Array) -> Array:
    """As `look` along an (H, W, 3) grid, but without aliasing when the grid is coarser than the image."""
    if len(image) > 1.5 * len(rays):
        image = cv2.GaussianBlur(resize(image, 2 * len(rays)), (3, 3), 0.6)
    return look(image, rays)


def shrink(image: Array, rows: int, rotation: Array | None = None) -> Array:
    """A smaller panorama, turned as by `rotate` if a rotation is given, resampled only once."""
    if rotation is None:
        return resize(image, rows)
    return glance(image, ray_grid(rows, 2 * rows) @ rotation.astype(np.float32))
