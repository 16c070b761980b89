"""The equirectangular chart of the sphere (equation 1): x right, y down, z forward."""

import functools
import math

import cv2
import numpy as np

from sccm.base.arrays import Array as Array
from sccm.base.arrays import Map as Map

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


def share_of(cells: Array) -> float:
    """The mean of an (H, W) map over the sphere."""
    return float(np.average(cells.mean(1), weights=row_areas(len(cells))))


def dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("...i,...i->...", a, b))


def cross(a: Array, b: Array) -> Array:
    """As `np.cross`, without its overhead on small arrays."""
    (ax, ay, az), (bx, by, bz) = ((part[..., 0], part[..., 1], part[..., 2]) for part in (a, b))
    return np.stack([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx], -1)


def length(vectors: Array) -> Array:
    return np.asarray(np.sqrt(dot(vectors, vectors)))


def unit(vectors: Array) -> Array:
    if vectors.ndim == 3 and vectors.shape[2] == 3 and vectors.dtype == np.float32 and vectors.size:
        # NumPy is slow along so short an axis.
        squares = cv2.transform(vectors * vectors, np.ones((1, 3), np.float32)).reshape(vectors.shape[:2])
        return np.asarray(vectors * cv2.merge([1 / np.sqrt(np.maximum(squares, 1e-24))] * 3))
    return np.asarray(vectors / np.maximum(length(vectors), 1e-12)[..., None])


def degrees_between(a: Array, b: Array) -> Array:
    return np.asarray(np.degrees(np.arctan2(length(np.cross(a, b)), dot(a, b))))


def _as_image(values: Array) -> Array:
    """(..., C) values in the rows and columns that OpenCV wants, with some repeated to fill the last row."""
    if values.ndim == 3 and values.size and max(values.shape) < 2**15 - 1:
        return values
    count = values.size // values.shape[-1]
    columns = min(_REMAP_ROW, max(count, 1))
    return np.resize(values, (max(1, -(-count // columns)), columns, values.shape[-1]))


def _read(image: Array, x: Array, y: Array, shape: tuple[int, ...], nearest: bool) -> Array:
    method, y = cv2.INTER_NEAREST if nearest else cv2.INTER_LINEAR, y.clip(0, len(image) - 1)
    values = np.asarray(cv2.remap(image, x, y, method, borderMode=cv2.BORDER_WRAP))
    return values.reshape(-1, *image.shape[2:])[: math.prod(shape)].reshape(*shape, *image.shape[2:])


def sample(image: Array, uv: Array, nearest: bool = False) -> Array:
    """Read an (H, W[, C]) panorama at (..., 2) chart coordinates, across the seam."""
    (height, width), flat = image.shape[:2], _as_image(uv)
    x = ((flat[..., 0] + 1) * (width / 2) - 0.5).astype(np.float32, copy=False)
    y = ((flat[..., 1] + 1) * (height / 2) - 0.5).astype(np.float32, copy=False)
    return _read(image, x, y, uv.shape[:-1], nearest)


def quick_angles(rays: Array) -> tuple[Array, Array]:
    """Radians from the chart's left and top edges for (H, W, 3) rays: to 0.01 degrees, at a tenth of the cost."""
    x, y, z = cv2.split(rays.astype(np.float32, copy=False))
    # cv2.magnitude rounds by where its arrays lie in memory, so equal requests would differ.
    return cv2.phase(-z, -x), cv2.phase(-y, np.sqrt(x * x + z * z))


def quick_uv(rays: Array) -> Array:
    """As `to_uv`, by `quick_angles`."""
    across, down = quick_angles(rays)
    return np.asarray(cv2.merge([across / np.float32(np.pi) - 1, down / np.float32(np.pi / 2) - 1])).clip(
        -1, 1
    )


def look(image: Array, rays: Array, nearest: bool = False) -> Array:
    """Read a panorama along (..., 3) rays."""
    return sample(image, to_uv(rays), nearest)


def quick_look(image: Array, rays: Array, nearest: bool = False, rim: int = 0) -> Array:
    """As `look`, by `quick_angles`. The panorama may be continued by a `rim` of cells on every side."""
    across, down = quick_angles(_as_image(rays))
    x = across * np.float32((image.shape[1] - 2 * rim) / 2 / np.pi) + np.float32(rim - 0.5)
    y = down * np.float32((image.shape[0] - 2 * rim) / np.pi) + np.float32(rim - 0.5)
    return _read(image, x, y, rays.shape[:-1], nearest)


def turned(rays: Array, matrix: Array) -> Array:
    """`rays @ matrix` as float32."""
    return np.asarray(rays.reshape(-1, 3).astype(np.float32, copy=False) @ matrix.astype(np.float32)).reshape(
        rays.shape
    )


def rotate(image: Array, rotation: Array, nearest: bool = False) -> Array:
    """The panorama in which what lay along ray r lies along rotation @ r."""
    return look(image, turned(ray_grid(*image.shape[:2]), rotation), nearest)


def resize(image: Array, height: int, width: int | None = None) -> Array:
    """Averages when shrinking. The width defaults to twice the height."""
    width = width or 2 * height
    if image.shape[:2] == (height, width):
        return image
    method = cv2.INTER_AREA if width < image.shape[1] else cv2.INTER_LINEAR
    return np.asarray(cv2.resize(image, (width, height), interpolation=method))


def glance(image: Array, rays: Array) -> Array:
    """As `quick_look` along an (H, W, 3) grid, but without aliasing when the grid is coarser than the image."""
    if len(image) > 1.5 * len(rays):
        image = cv2.GaussianBlur(resize(image, 2 * len(rays)), (3, 3), 0.6)
    return quick_look(image, rays)


def shrink(image: Array, rows: int, rotation: Array | None = None) -> Array:
    """A smaller panorama, turned as by `rotate` if a rotation is given, resampled only once."""
    if rotation is None:
        return resize(image, rows)
    return glance(image, turned(ray_grid(rows, 2 * rows), rotation))
