"""An upright panorama unrolled onto cylinders of several sizes, so that a near and a far view of a thing look alike."""

import cv2
import numpy as np

from sccm.geometry.sphere import Array, resize

CELL = 16  # pixels for each descriptor
CELLS_ROUND = (48, 96, 192)
CELL_ROWS, STRIP_CELLS = 20, 48  # of the pieces that the network is given
MARGIN = 32  # pixels at each side of a piece, which only give context
STRIP_SHAPE = CELL_ROWS * CELL, STRIP_CELLS * CELL + 2 * MARGIN


def unroll(picture: Array, cells_round: float, longitude: float, shape: tuple[int, int]) -> Array:
    """A piece of `shape` pixels around a longitude on the horizon."""
    radius = cells_round * CELL / (2 * np.pi)
    if picture.shape[1] > 1.3 * cells_round * CELL:
        picture = resize(picture, round(cells_round * CELL / 2))
    down, across = ((np.arange(count, dtype=np.float32) + 0.5 - count / 2) / radius for count in shape)
    x = ((across + longitude) / (2 * np.pi) + 0.5) % 1 * picture.shape[1] - 0.5
    y = (np.arctan(down) / np.pi + 0.5) * len(picture) - 0.5
    maps = np.meshgrid(x.astype(np.float32), y.astype(np.float32))
    return np.asarray(cv2.remap(picture, *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP))


def cell_rays(cells_round: float, longitude: float, shape: tuple[int, int]) -> Array:
    """(rows, columns, 3) points of the unit cylinder, for a piece of `shape` cells placed as by `unroll`."""
    down, across = ((np.arange(count) + 0.5 - count / 2) * 2 * np.pi / cells_round for count in shape)
    parts = np.sin(across + longitude), down[:, None], np.cos(across + longitude)
    return np.stack(np.broadcast_arrays(*parts), -1).astype(np.float32)
