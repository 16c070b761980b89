"""Tie points, which are the triangulated points that several views saw, and the depth that they support."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial import KDTree

from sccm.base.errors import InputError
from sccm.geometry.sphere import Array, dot, length, ray_grid, to_uv, unit

OWN_DEGREES = 0.7  # around a point, its own depth stands
PLANE_ROWS, NEIGHBOURS, REACH_DEGREES = 96, 8, 20.0
FLATNESS = 0.012  # how far the neighbours may lie off their plane, as a share of their distance
MOST_LEVERAGE = 0.5  # past this, a ray lies outside its neighbours and their plane is a guess there


@dataclass(frozen=True)
class Ties:
    ids: Array  # (N,): the same number in every view that sees the point
    points: Array  # (N, 3) in the camera's frame, along the rays on which they were seen

    @staticmethod
    def none() -> "Ties":
        return Ties(np.zeros(0, np.int64), np.zeros((0, 3), np.float32))

    @staticmethod
    def read(path: Path) -> "Ties":
        try:
            with np.load(path, allow_pickle=False) as stored:
                ids, points = stored["ids"].astype(np.int64), stored["points"].astype(np.float32)
        except (OSError, ValueError, EOFError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path} cannot be read as tie points: {error}. See docs/training.md."
            ) from error
        if points.shape != (*ids.shape, 3) or not (np.isfinite(points).all() and length(points).all()):
            raise InputError(f"{path} needs N ids, and N x 3 points that are finite and not zero.")
        return Ties(ids, points)

    def write(self, path: Path) -> None:
        np.savez(path, ids=self.ids, points=self.points.astype(np.float32))

    def shared_with(self, other: "Ties") -> tuple[Array, Array]:
        """The rays on which the two views see their common points."""
        _, own, others = np.intersect1d(self.ids, other.ids, return_indices=True)
        return unit(self.points[own]), unit(other.points[others])

    def overlap(self, other: "Ties") -> float:
        """Of the cells of 22 degrees that hold one of these points, the share with one that the other view sees."""
        cells = np.ravel_multi_index(cells_of(self.points, 8), (8, 16))
        return len(np.unique(cells[np.isin(self.ids, other.ids)])) / max(len(np.unique(cells)), 1)

    def depth(self, rows: int) -> Array:
        """Known close to each point, and between points that lie on one plane. Elsewhere it is 0."""
        depth = np.zeros((rows, 2 * rows), np.float32)
        if not len(self.ids):
            return depth
        tree, grid = KDTree(unit(self.points)), ray_grid(rows, 2 * rows)
        if len(self.ids) >= NEIGHBOURS:
            planes = cv2.resize(self._planes(tree), depth.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
            inverse = dot(planes, grid)
            np.divide(1, inverse, out=depth, where=inverse > 0)
        apart, nearest = tree.query(grid, distance_upper_bound=np.radians(max(OWN_DEGREES, 130 / rows)))
        own = np.isfinite(apart) & (depth == 0)
        depth[own] = length(self.points)[nearest[own]]
        return depth

    def _planes(self, tree: KDTree) -> Array:
        """For each cell, the n of the plane n . X = 1 through its nearest points; or zeros if there is none."""
        grid = ray_grid(PLANE_ROWS, 2 * PLANE_ROWS).astype(float)
        apart, nearest = tree.query(grid, NEIGHBOURS)
        points = self.points.astype(float)[nearest]
        scale = length(points).mean(-1)[..., None]
        points /= scale[..., None]
        inverse = np.linalg.inv(points.mT @ points + 1e-9 * np.eye(3))
        planes = (inverse @ points.sum(-2)[..., None])[..., 0]
        is_flat = np.abs(dot(points, planes[..., None, :]) - 1).max(-1) < FLATNESS
        leverage = dot((inverse @ grid[..., None])[..., 0], grid)
        is_inside = leverage < MOST_LEVERAGE * dot(planes, grid) ** 2
        is_near = apart[..., -1] < np.radians(REACH_DEGREES)
        return np.asarray(planes / scale * (is_flat & is_inside & is_near)[..., None], np.float32)


def cells_of(rays: Array, rows: int) -> tuple[Array, Array]:
    """The row and the column of each ray, on a panorama of this height."""
    column, row = ((to_uv(rays) + 1) * [rows, rows / 2]).astype(int).T
    return row.clip(0, rows - 1), column % (2 * rows)
