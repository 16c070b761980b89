"""Soft, bounced light for interiors: solved once a scene on a grid, so that every view agrees on it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from sccm.geometry.sphere import Array, dot, length, unit
from sccm.trainer.render import shading
from sccm.trainer.render.scene import Scene
from sccm.trainer.render.tracer import SHADOWED_LIGHTS, Hits, Tracer

CELLS = 40_000  # about this many cubes fill the building, whatever its size
SURVEY_RAYS, GATHER_RAYS, BOUNCES = 250_000, 24, 5
LIFT = 0.03  # off a surface, so that a ray does not meet it again


@dataclass(frozen=True)
class Window:
    """An upright rectangle that gives light to one side."""

    ends: Array  # (2, 2)
    heights: tuple[float, float]
    inward: Array  # (2,)
    radiance: Array


@shading.compiled
def _interpolated(grid: Array, places: Array, normals: Array) -> Array:
    """Weighted light and its weight at each place, from an (x, y, z, 6 facings, 4) grid."""
    total = np.zeros((len(places), 4), np.float32)
    for i in range(len(places)):
        x, y, z = places[i, 0], places[i, 1], places[i, 2]
        if not (0 <= x < grid.shape[0] - 1 and 0 <= y < grid.shape[1] - 1 and 0 <= z < grid.shape[2] - 1):
            continue
        left, near, low = math.floor(x), math.floor(y), math.floor(z)
        for axis in range(3):
            share = normals[i, axis] ** 2
            if share < 0.01:
                continue
            facing = 2 * axis + (normals[i, axis] > 0)
            for a in range(left, left + 2):
                for b in range(near, near + 2):
                    for c in range(low, low + 2):
                        weight = share * (1 - abs(x - a)) * (1 - abs(y - b)) * (1 - abs(z - c))
                        for channel in range(4):
                            total[i, channel] += weight * grid[a, b, c, facing, channel]
    return total


class RadiosityTracer(Tracer):
    """Lights what can be seen from the (n, 3) points of `air`. The rest keeps the scene's ambient light."""

    def __init__(self, scene: Scene, windows: list[Window], air: Array) -> None:
        super().__init__(scene)
        rng, self._low = scene.rng, (air.min(0) - 1.2).astype(np.float32)
        size = air.max(0) + 1.2 - self._low
        self._cell = np.float32(np.cbrt(size.prod() / CELLS) * 0.8)
        self._shape = (*np.ceil(size / self._cell).astype(int), 6)
        self._lamps, self._lights = self._lights, self._lights[:0]

        rays = unit(rng.normal(size=(SURVEY_RAYS, 3))).astype(np.float32)
        hits = self._cast(air[np.sort(rng.integers(len(air), size=SURVEY_RAYS))], rays, 0.05)
        cells, first = np.unique(self._cells_of(hits), return_index=True)
        cells, first = cells[cells >= 0], first[cells >= 0]
        points, normals = hits.points[first] + LIFT * hits.normals[first], hits.normals[first]
        direct = self._direct(points, normals, windows)

        rays = unit(normals[:, None] + 0.99 * unit(rng.normal(size=(len(cells), GATHER_RAYS, 3))))
        gathered = self._cast(np.repeat(points, GATHER_RAYS, 0), rays.reshape(-1, 3).astype(np.float32), 0.1)
        seen = self._cells_of(gathered)
        sources = np.searchsorted(cells, seen).clip(0, len(cells) - 1)
        known = np.flatnonzero(cells[sources] == seen)
        transfer = sparse.csr_array(
            (np.full(len(known), 1 / GATHER_RAYS), (known // GATHER_RAYS, sources[known])), (len(cells),) * 2
        )
        light = direct
        for _ in range(BOUNCES):
            light = direct + transfer @ (light * hits.albedo[first].clip(0.1, 0.85))
        light += 0.12 * np.median(light, 0)  # as cameras lift their shadows

        grid = np.zeros((math.prod(self._shape), 4), np.float32)
        grid[cells] = np.column_stack([light, np.ones(len(cells))])
        self._grid = grid.reshape(*self._shape, 4)
        for axis in range(3):
            self._grid = ndimage.correlate1d(self._grid, [0.28, 0.44, 0.28], axis)
        self._grid += 0.01 * self._grid.sum(3, keepdims=True)  # for slivers that the survey missed

    def _cells_of(self, hits: Hits) -> Array:
        """The cube and facing of each hit as one number; -1 outside the grid."""
        cubes = np.floor((hits.points - self._low) / self._cell).astype(int)
        axis = np.abs(hits.normals).argmax(1)
        facing = 2 * axis + (hits.normals[np.arange(len(axis)), axis] > 0)
        inside = ((cubes >= 0) & (cubes < self._shape[:3])).all(1) & (hits.triangle >= 0)
        return np.where(inside, np.ravel_multi_index((*cubes.T, facing), self._shape, mode="clip"), -1)

    def _direct(self, points: Array, normals: Array, windows: list[Window]) -> Array:
        rng, light = self._scene.rng, np.zeros((len(points), 3))

        def add(sources: Array, power: Array, inward: Array | None, softness: float) -> None:
            distance = length(sources - points)
            towards = (sources - points) / distance[:, None]
            share = dot(towards, normals).clip(0) / (distance**2 + softness)
            if inward is not None:
                share *= (-towards[:, :2] @ inward).clip(0)
            at = np.flatnonzero(share > 0.002)
            at = at[self._distances(points[at], towards[at]) > distance[at] - 0.05]
            light[at] += share[at, None] * power

        for lamp in self._lamps:
            add(lamp[:3] + rng.uniform(-0.12, 0.12, points.shape), lamp[3:], None, 0.6)
        for window in windows * 2:
            across = window.ends[0] + rng.random((len(points), 1)) * (window.ends[1] - window.ends[0])
            area = float(length(window.ends[1] - window.ends[0])) * np.ptp(window.heights)
            sources = np.column_stack([across, rng.uniform(*window.heights, len(points))])
            add(sources, window.radiance * area / (2 * np.pi), window.inward, 0.5)
        return light

    def _shadows(self, points: Array, rows: int) -> Array:
        return np.ones((2 * rows * rows, SHADOWED_LIGHTS), np.float32)

    def _radiance(self, hits: Hits, rays: Array, lit: Array) -> Array:
        radiance = super()._radiance(hits, rays, lit)
        total = _interpolated(self._grid, (hits.points - self._low) / self._cell - 0.5, hits.normals)
        light = total[:, :3] / np.maximum(total[:, 3:], 1e-9) + self._property(hits, shading.GLOW)[:, None]
        inside = (total[:, 3:] > 1e-6) & (hits.triangle >= 0)[:, None]
        return np.where(inside, hits.albedo * light, radiance)
