"""From the search's warps to the final one. The aligner runs on tiles, each placed where most can be gained."""

from collections.abc import Iterator, Sequence

import numpy as np

from sccm.base.spec import ALIGN_MARGIN
from sccm.geometry.floor import find_floor
from sccm.geometry.planes import planar_warp
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, ray_grid, resize, row_areas, to_uv, turned
from sccm.geometry.stereo import rematched
from sccm.geometry.tiles import GRID_ROWS, Tile
from sccm.geometry.warp import Warp
from sccm.geometry.zoom import zoom_factors
from sccm.runtime.matching import search, stages
from sccm.runtime.matching.coarse_pass import CoarsePass, masked
from sccm.runtime.matching.effort import FULL, Effort
from sccm.runtime.matching.posing import rough_pose
from sccm.runtime.matching.views import View
from sccm.runtime.options import Quality
from sccm.runtime.parallel import map_for
from sccm.runtime.timing import Stopwatch

HOLD_DEGREES = 1.5
RIM = 16  # pixels of a tile that see too little around them
FOR_THE_POSE, FOR_THE_REST, MAGNIFIED = FULL.tiles_for_pose, FULL.tiles_for_rest, FULL.tiles_magnified
LEAST_GAIN = 0.04  # of all that is wanted
RESTART_DOUBT = 0.25  # with less of it uncertain, planes are not tried
FLOOR_DOUBT = 0.06


def merged(passes: Sequence[CoarsePass], motion: Motion | None, watch: Stopwatch) -> Warp:
    """Each region from the pass that is surest of it and in line with the motion."""
    matches = [coarse_pass.align_forward()[0] for coarse_pass in passes]
    shares = [float((part.agreeing(motion) if motion else part.weights).sum()) for part in matches]
    chosen: list[CoarsePass] = [
        passes[at] for at in np.argsort(shares)[::-1][:3] if shares[at] >= max(shares) / 4
    ]
    with watch("align"):
        warp, *others = (coarse_pass.stored(coarse_pass.align()) for coarse_pass in chosen)
        for other in others:
            warp = warp.or_else(other, motion)
        return warp


def _shares(values: Array) -> Array:
    return np.asarray(values / (values.sum() + 1e-9), np.float32)


def _counted(rays: Array, rows: int) -> Array:
    """How many of (N, 3) rays lie in each cell of a map."""
    u, v = to_uv(rays).T
    return np.asarray(np.histogram2d(v, u, (rows, 2 * rows), [(-1, 1), (-1, 1)])[0], np.float32)


class _Refiner:
    """Its warp has half the rows of the finer pictures, which is the aligner's own resolution."""

    def __init__(self, a: View, b: View, warp: Warp, watch: Stopwatch, rays_a: Array | None) -> None:
        self.a, self.b, self.watch, self.warp = a, b, watch, warp
        self.low, self.high = a.backend.spec.align_rows
        self.textured = _shares(a.texture * row_areas(GRID_ROWS)[:, None])
        self.wanted = self.textured
        if rays_a is not None:
            self.wanted = _shares(_counted(rays_a, GRID_ROWS))

    def _tiles(self, need: Array, rows: int, most: int) -> Iterator[Tile]:
        """Takes what they cover out of `need`."""
        for _ in range(most):
            tile = Tile.over(need, rows, self.low, 2 * (self.low + ALIGN_MARGIN))
            if tile.cut(need).sum() < LEAST_GAIN:
                return
            need[tile.cells(GRID_ROWS)] = 0
            yield tile

    def _align(self, tiles: Sequence[Tile], start: Warp, guide: Motion) -> None:
        backend, rows = self.a.backend, self.warp.rows

        def aligned(tile: Tile) -> list[Array]:
            pixels = resize(tile.cut(self.a.pixels(self.high)), tile.height, tile.width)
            found = stages.align_tile(backend, tile, pixels, self.b.pixels(self.high), start, guide)
            shape = tile.height * rows // tile.rows, tile.width * rows // tile.rows
            return [resize(part, *shape) for part in (found.rays, found.certainty)]

        with self.watch("align"):
            for tile, parts in zip(tiles, map_for(backend)(aligned, tiles), strict=True):
                inner = tile.inner(RIM)
                for whole, part in zip((self.warp.rays, self.warp.certainty), parts, strict=True):
                    inner.paste(whole, part[inner.within(tile, rows)])

    def restart(self, motion: Motion) -> None:
        """A few matches on a wall or the ground say where the rest of it goes."""
        a, b, down = self.a, self.b, np.array([0, 1, 0]) if self.a.level is None else self.a.level[1]
        with self.watch("search"):
            doubt = self.wanted * (1 - resize(self.warp.certainty, GRID_ROWS))
            if doubt.sum() < RESTART_DOUBT:
                return
            floor = None
            if doubt[ray_grid(*doubt.shape) @ down > 0.4].sum() > FLOOR_DOUBT:
                pictures = a.pixels(self.high), b.pixels(self.high)
                valid = a.panorama.valid, b.panorama.valid
                floor = find_floor(pictures, valid, motion, down, map_for(a.backend))
            start = planar_warp(self.warp, motion, floor, self.low // stages.START_STRIDE)
        if start:
            with self.watch("align"):
                found = stages.align(
                    a.backend, a.pixels(self.low), b.pixels(self.low), start, self.low, False
                )
                self.warp = self.warp.or_else(masked(found, a, b), motion)

    def cover(self, motion: Motion, effort: Effort) -> Motion:
        """Aligns at the finer size. A guided tile echoes some of the pose's error, so the pose is mended halfway."""
        with self.watch("align"):
            # Only starts are held to the epipolar lines, so the aligner can still follow what moved.
            start, self.warp = self.warp.held_to(motion, HOLD_DEGREES), self.warp.resized(self.low)
        left = self.wanted.copy()
        first = list(self._tiles(self.textured + self.wanted, self.high, effort.tiles_for_pose))
        self._align(first, start, motion)
        for tile in first:
            left[tile.cells(GRID_ROWS)] = 0
        if first and effort.mends_pose:
            with self.watch("pose"):
                some = masked(self.warp.thinned(self.low // 2), self.a, self.b)
                motion = rough_pose(self.a, some, motion) or motion
        self._align(list(self._tiles(left, self.high, effort.tiles_for_rest)), start, motion)
        return motion

    def magnify(self, motion: Motion, most: int) -> None:
        """What lies ahead is larger in B, so a small error in A is a large one there."""
        assert motion.translation is not None
        with self.watch("align"):
            small, rays = self.warp.thinned(GRID_ROWS), ray_grid(GRID_ROWS, 2 * GRID_ROWS)
            growth = zoom_factors(turned(rays, motion.rotation.T), small.rays, motion.translation).clip(1, 2)
            ahead = (1 + rays @ motion.ahead) / 2
            need = (self.textured + self.wanted) * np.sqrt(small.certainty) * ahead * growth
            start = self.warp.held_to(motion, HOLD_DEGREES)
        self._align(list(self._tiles(need, 2 * self.high, most)), start, motion)


def sharpened(
    a: View,
    b: View,
    warp: Warp,
    motion: Motion,
    watch: Stopwatch,
    rays_a: Array | None = None,
    effort: Effort = FULL,
) -> tuple[Warp, Motion]:
    """From a warp that has been aligned once. Given `rays_a`, only they and the pose are wanted."""
    if not a.backend.spec.align_rows:
        return warp, motion
    refiner = _Refiner(a, b, warp, watch, rays_a)
    if motion.translation is None:  # a better start than a guess, where there is nothing to see
        refiner.warp = warp.where(
            warp.certainty < 0.5, Warp(Warp.of_rotation(motion.rotation, warp.rows).rays, warp.certainty)
        )
    elif effort.planes:
        refiner.restart(motion)
    motion = refiner.cover(motion, effort)
    if motion.translation is not None and effort.tiles_magnified:
        refiner.magnify(motion, effort.tiles_magnified if rays_a is None else 1)
    with watch("align"):
        return masked(refiner.warp, a, b), motion


def searched_along_lines(a: View, b: View, warp: Warp, motion: Motion, watch: Stopwatch) -> Warp:
    """A sharpened warp, with what the aligner missed put right. It has to be masked again."""
    if motion.translation is None or not a.backend.spec.align_rows:
        return warp
    with watch("polish"):
        return rematched((a.line_grey, b.line_grey), warp, motion, a.valid(warp.rows), map_for(a.backend))


def at_full_size(a: View, b: View, warp: Warp, quality: Quality) -> Warp:
    spec = a.backend.spec
    return masked(warp.resized(spec.rows if quality == "fast" else spec.picture_rows), a, b)


def refine(a: View, b: View, warp: Warp, motion: Motion | None, quality: Quality, watch: Stopwatch) -> Warp:
    """From a coarse warp alone. `motion` is the search's pose, if there was a search."""
    if not (levels := a.backend.spec.align_rows):
        return warp
    near = search.near_field(a, b, warp, motion, watch) if motion and quality == "standard" else None
    with watch("align"):
        pictures = a.pixels(levels[0]), b.pixels(levels[0])
        warp, *others = (
            masked(stages.align(a.backend, *pictures, start, levels[0], False), a, b)
            for start in (warp, near)
            if start
        )
        warp = warp.or_else(others[0], motion) if others else warp
    if motion and quality == "standard":
        warp = searched_along_lines(a, b, *sharpened(a, b, warp, motion, watch), watch)
    return at_full_size(a, b, warp, quality)
