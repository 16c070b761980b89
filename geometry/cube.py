"""The six 90-degree perspective faces of a panorama."""

import cv2
import numpy as np

from sccm.geometry import rigid
from sccm.geometry.sphere import Array, cell_centres, to_uv

_SIDEWAYS = np.array([1.0, 0, 0])
# Each takes a ray of the panorama to the face's camera. They are in Pannellum's order.
FACES = {
    "front": np.eye(3),
    "right": rigid.yaw(-90).round(),
    "back": rigid.yaw(180).round(),
    "left": rigid.yaw(90).round(),
    "up": rigid.about(_SIDEWAYS, -90).round(),
    "down": rigid.about(_SIDEWAYS, 90).round(),
}
STRIP = 256  # rows cut at a time, which bounds memory


def full_size(rows: int) -> int:
    """The side at which a face's middle is as sharp as a panorama of this many rows."""
    return 8 * int(np.ceil(2 * rows / np.pi / 8))


def cut(picture: Array, rotation: Array, size: int, method: int = cv2.INTER_CUBIC) -> Array:
    """The face of a camera that `rotation` takes the panorama's rays to."""
    steps, turn, strips = cell_centres(size).astype(np.float32), rotation.astype(np.float32), []
    half = np.array([picture.shape[1] / 2, len(picture) / 2], np.float32)
    for top in range(0, size, STRIP):
        rays = steps[None, :, None] * turn[0] + steps[top : top + STRIP, None, None] * turn[1] + turn[2]
        x, y = cv2.split((to_uv(rays) + 1) * half - np.float32(0.5))
        strips.append(cv2.remap(picture, x, y.clip(0, len(picture) - 1), method, borderMode=cv2.BORDER_WRAP))
    return np.concatenate(strips)


def project(rays: Array) -> tuple[Array, Array]:
    """For (N, 3) rays, the number of each one's face, and its place there from 0 to 1."""
    seen = np.einsum("fij,nj->nfi", list(FACES.values()), rays)
    faces = seen[..., 2].argmax(1)
    seen = seen[np.arange(len(rays)), faces]
    return faces, (seen[:, :2] / seen[:, 2:] + 1) / 2
