"""A pair's true matches, from its depth maps or else from its tie points, and a warp's errors against them."""

from dataclasses import dataclass

import numpy as np

from sccm.geometry.depth import FAR, depth_along, reproject
from sccm.geometry.sphere import Array, degrees_between, ray_grid, turned
from sccm.geometry.warp import Warp
from sccm.runtime.reading.panorama import Panorama
from sccm.trainer.scenes import View
from sccm.trainer.ties import cells_of


@dataclass(frozen=True)
class Truth:
    """On a grid over A. Without depth, only the cells that hold a tie point are scored, at that point."""

    rays: Array  # (H, W, 3) in A
    targets: Array  # in B
    covisible: Array
    depth: Array | None

    @staticmethod
    def of(
        first: View, second: View, a: Panorama, b: Panorama, rows: int, turn: Array | None = None
    ) -> "Truth":
        """`a` and `b` are the views' pictures. If both were resampled by a `turn`, so is the grid."""
        turn, rays = np.eye(3) if turn is None else turn, ray_grid(rows, 2 * rows)
        if first.depth and second.depth:
            stored, motion = turned(rays, turn), second.pose.relative_to(first.pose)
            depth = depth_along(first.read_depth(), stored) * a.covers(rays)
            targets, covisible = reproject(stored, depth, second.read_depth(), motion)
            targets = turned(targets, turn.T)
            return Truth(rays, targets, covisible & (depth < FAR) & b.covers(targets), depth)
        here, there = (turned(side, turn.T) for side in first.read_ties().shared_with(second.read_ties()))
        rays, targets, covisible = rays.copy(), rays.copy(), np.zeros(rays.shape[:2], bool)
        cells = cells_of(here, rows)
        rays[cells], targets[cells], covisible[cells] = here, there, a.covers(here) & b.covers(there)
        return Truth(rays, targets, covisible, None)

    @property
    def known(self) -> Array:
        """The covisible cells, and those that are known to be hidden or sky."""
        return self.covisible if self.depth is None else self.depth > 0

    def errors(self, warp: Warp) -> Array:
        """(H, W) degrees."""
        found = warp.at(self.rays)[0] if self.depth is None else warp.resized(len(self.rays)).rays
        return degrees_between(found, self.targets)
