"""The warp of a scene made of planes, fitted to the certain part of another warp.

With X_b = R X_a + t, the point at inverse depth q along ray r is seen along R r + q t, and on a plane q = n . r.
So a few sure matches on a wall or the ground say where all the rest of it goes.
"""

from typing import NamedTuple

import numpy as np

from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, length, ray_grid, resize, row_areas, unit
from sccm.geometry.triangulation import inverse_depth_of
from sccm.geometry.warp import Warp, blurred

ROWS = 32
GUESSES, MOST_PLANES = 200, 8
TOLERANCE_DEGREES = 0.8
MIN_CELLS = 2.0  # a plane's least support, in certain cells
MIN_GAIN = 0.15  # nearer to an epipole, depth hardly moves a match
GUESS_CERTAINTY, FLOOR_CERTAINTY = 0.2, 0.4
FLOOR_STANDING = 0.05
FLOOR_SLACK = 0.95  # a fitted plane this near to the floor is the floor


class _Cells(NamedTuple):
    rays: Array  # (N, 3)
    inverse_depth: Array
    gain: Array  # radians that the match moves for a unit of inverse depth
    weight: Array

    def lead(self, planes: Array) -> Array:
        """(K, N): how far each of (K, 3) planes lies in front of each cell's point, in tolerances."""
        return np.asarray(
            (planes @ self.rays.T - self.inverse_depth) * self.gain / np.radians(TOLERANCE_DEGREES)
        )

    def fit(self, shares: Array) -> Array:
        """(K, 3) planes by least squares, under (K, N) shares of the cells."""
        weights = shares * self.weight * self.gain**2
        moments = (weights @ (self.rays[:, :, None] * self.rays[:, None]).reshape(-1, 9)).reshape(-1, 3, 3)
        pulls = weights @ (self.rays * self.inverse_depth[:, None])
        return np.linalg.solve(moments + 1e-6 * np.eye(3), pulls[..., None])[..., 0].astype(np.float32)


def depth_gain(rays: Array, inverse_depth: Array, sines: Array, motion: Motion) -> Array:
    """The radians that each match moves for a unit of inverse depth."""
    return np.asarray(sines / (length(rays - inverse_depth[..., None] * motion.ahead) + 1e-6))


def _triangulated(warp: Warp, motion: Motion) -> _Cells:
    rays = ray_grid(ROWS, 2 * ROWS).reshape(-1, 3)
    matches, certainty = warp.at(rays)
    inverse_depth, sines = inverse_depth_of(rays, matches, motion)
    gain = depth_gain(rays, inverse_depth, sines, motion)
    usable = (motion.errors(rays, matches) < 1) & (gain > MIN_GAIN)
    weight = certainty**2 * usable * row_areas(ROWS).repeat(2 * ROWS)
    return _Cells(*(part.astype(np.float32) for part in (rays, inverse_depth, gain, weight)))


def _guess_planes(cells: _Cells) -> Array:
    """Each is fitted robustly around one cell, then to all the cells that agree with it."""
    rng = np.random.default_rng(0)
    seeds = cells.rays[rng.choice(len(cells.rays), GUESSES, p=cells.weight / cells.weight.sum())]
    nearby = np.exp(
        ((seeds @ cells.rays.T - 1) * rng.choice(np.array([15, 60], "f4"), (GUESSES, 1))).clip(-30)
    )
    planes = cells.fit(nearby)
    for slack in (3, 1.5):
        planes = cells.fit(nearby / (1 + (cells.lead(planes) / slack) ** 2) ** 2)
    for _ in range(2):
        planes = cells.fit(np.abs(cells.lead(planes)) < 1)
    return planes


def _best_planes(cells: _Cells) -> Array:
    """Greedily, each the one that explains most of what is left."""
    guesses, left, chosen = _guess_planes(cells), cells.weight, list[int]()
    agree = np.abs(cells.lead(guesses)) < 1
    while len(chosen) < MOST_PLANES and (support := agree @ left).max() >= MIN_CELLS:
        chosen.append(int(support.argmax()))
        left = left * ~agree[chosen[-1]]
    return guesses[chosen]


def planar_warp(warp: Warp, motion: Motion, floor: Array | None = None, rows: int = ROWS) -> Warp | None:
    """Each cell takes the nearest plane that its surroundings bear out. None if no plane is found.

    A `floor` that is known otherwise stands wherever the surroundings do not speak against it.
    """
    if motion.translation is None:
        return None
    cells = _triangulated(warp, motion)
    sure = _Cells(*(part[cells.weight > 0.05] for part in cells))
    found = list(_best_planes(sure)) if sure.weight.sum() >= MIN_CELLS else []
    if not len(planes := np.array(found if floor is None else [*found, floor])):
        return None
    lead = cells.lead(planes)
    # A point on a plane speaks for it, and one seen through it against it.
    votes = (cells.weight * ((np.abs(lead) < 1).astype("f4") - (lead > 2))).T.reshape(ROWS, 2 * ROWS, -1)
    standing = blurred(votes, 1.5) + 0.2 * blurred(votes, 5) + 0.002 * votes.mean((0, 1))
    standing[..., len(found) :] += FLOOR_STANDING
    rays, standing = ray_grid(rows, 2 * rows), resize(standing, rows).reshape(rows, 2 * rows, -1)
    inverse_depths = np.where(standing > 0, rays @ planes.T, 0)
    nearest = inverse_depths.max(-1, keepdims=True).clip(0)
    on_floor = (inverse_depths[..., len(found) :] > FLOOR_SLACK * nearest).any(-1)
    targets = unit(rays @ motion.rotation.T + nearest * motion.translation).astype(np.float32)
    return Warp(targets, np.where(on_floor, FLOOR_CERTAINTY, GUESS_CERTAINTY).astype(np.float32))
