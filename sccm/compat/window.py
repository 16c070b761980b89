"""A panorama turned towards one ray and magnified there, at the cost of its back and its poles.

The pipeline magnifies `tiles` instead. This stays for the programs that use it.
"""

import functools
from dataclasses import dataclass

import numpy as np

from sccm.geometry.sphere import Array, length, ray_grid, sample, to_rays, to_uv, unit
from sccm.geometry.warp import Warp

MAGNIFICATION = 2.0
FADE = 0.3  # a pasted window fades out as the cosine of the angle from its middle falls from this to zero


def _stretched(uv: Array, factor: float) -> Array:
    """Each coordinate by itself, by `factor` in the middle, so that the seam and the poles stay."""
    return np.asarray(np.arctan(factor * np.tan(uv.clip(-0.99999, 0.99999) * (np.pi / 2))) * (2 / np.pi))


@functools.cache
def _rays(rows: int) -> Array:
    return to_rays(_stretched(to_uv(ray_grid(rows, 2 * rows)), 1 / MAGNIFICATION))


@dataclass(frozen=True)
class Window:
    turn: Array  # from the panorama's frame to the window's

    @staticmethod
    def towards(middle: Array, down: Array) -> "Window":
        """Around the unit ray `middle`, as upright as that allows."""
        right = np.cross(down, middle)
        if length(right) < 0.1:  # looking straight up or down, any heading will do
            right = np.cross(np.eye(3)[np.abs(middle).argmin()], middle)
        return Window(np.stack([unit(right), np.cross(middle, unit(right)), middle]).astype(np.float32))

    def rays(self, rows: int) -> Array:
        """(rows, 2 rows, 3): each cell's ray in the panorama."""
        return np.asarray(_rays(rows) @ self.turn)

    def pasted(self, warp: Warp, around: Warp) -> Warp:
        """`around`, with a warp of the window's cells put in its place."""
        turned = ray_grid(*around.certainty.shape) @ self.turn.T
        uv, share = _stretched(to_uv(turned), MAGNIFICATION), (turned[..., 2] / FADE).clip(0, 1)
        rays = np.where(share[..., None] > 0.5, unit(sample(warp.rays, uv)), around.rays)
        return Warp(rays, around.certainty + share * (sample(warp.certainty, uv) - around.certainty))
