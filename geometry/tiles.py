"""Rectangles of the chart, so that work can go where it is needed."""

from dataclasses import dataclass

import cv2
import numpy as np

from sccm.geometry.sphere import Array, ray_grid

GRID_ROWS = 32  # tiles start and end on the cells of a map of this many rows


@dataclass(frozen=True)
class Tile:
    """In the pixels of a panorama of `rows`. It may run across the seam."""

    rows: int
    top: int
    left: int
    height: int
    width: int

    @staticmethod
    def over(need: Array, rows: int, height: int, width: int) -> "Tile":
        """The tile of this size that holds the most of a (GRID_ROWS, 2 GRID_ROWS) map."""
        cell = rows // GRID_ROWS
        tall, wide = height // cell, width // cell
        wrapped = np.hstack([need, need[:, : wide - 1]]).astype(np.float32)
        sums = cv2.matchTemplate(wrapped, np.ones((tall, wide), np.float32), cv2.TM_CCORR)
        top, left = np.unravel_index(sums.argmax(), sums.shape)
        return Tile(rows, int(top) * cell, int(left) * cell, height, width)

    def cells(self, rows: int) -> tuple[slice, Array]:
        """Its index into a map of `rows`."""
        top, left, height, width = (
            side * rows // self.rows for side in (self.top, self.left, self.height, self.width)
        )
        return slice(top, top + height), np.arange(left, left + width) % (2 * rows)

    def cut(self, values: Array) -> Array:
        band, columns = self.cells(len(values))
        return values[band].take(columns, 1)

    def paste(self, values: Array, part: Array) -> None:
        band, columns = self.cells(len(values))
        first = min(len(columns), values.shape[1] - columns[0])
        values[band, columns[0] : columns[0] + first] = part[:, :first]
        values[band, : len(columns) - first] = part[:, first:]

    def rays(self, stride: int) -> Array:
        return self.cut(ray_grid(self.rows // stride, 2 * self.rows // stride))

    def inner(self, rim: int) -> "Tile":
        """Without a rim of pixels, except along a pole."""
        top = self.top and self.top + rim
        bottom = self.top + self.height - rim * (self.top + self.height < self.rows)
        return Tile(self.rows, top, self.left + rim, bottom - top, self.width - 2 * rim)

    def within(self, outer: "Tile", rows: int) -> tuple[slice, slice]:
        """Its index into what `outer` cuts from a map of `rows`."""
        top, left = ((side * rows // self.rows) for side in (self.top - outer.top, self.left - outer.left))
        return np.s_[
            top : top + self.height * rows // self.rows, left : left + self.width * rows // self.rows
        ]
