"""From the search's warps to the final one. The aligner runs on tiles, each placed where most can be gained."""

from collections.abc import Iterator, Sequence

import numpy as np

from sccm.base.spec import ALIGN_MARGIN, ModelSpec
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, ray_grid, resize, row_areas, to_uv, turned
from sccm.geometry.tiles import GRID_ROWS, Tile
from sccm.geometry.warp import Warp, enlarge
from sccm.geometry.zoom import zoom_factors
from sccm.runtime.matching import stages
from sccm.runtime.matching.coarse_pass import CoarsePass, masked
from sccm.runtime.matching.effort import FULL, Effort
from sccm.runtime.matching.restart import restarted
from sccm.runtime.matching.views import View
from sccm.runtime.options import Quality
from sccm.runtime.timing import Stopwatch

RIM = 16  # pixels of a tile that see too little around them
LEAST_GAIN = 0.04  # of all that is wanted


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


def _tiles(need: Array, rows: int, height: int, most: int) -> Iterator[Tile]:
    """Of a picture of `rows`. It takes what they cover out of `need`."""
    for _ in range(most):
        tile = Tile.over(need, rows, height, 2 * (height + ALIGN_MARGIN))
        if tile.cut(need).sum() < LEAST_GAIN:
            return
        need[tile.cells(GRID_ROWS)] = 0
        yield tile


def _plan(
    spec: ModelSpec, textured: Array, wanted: Array, warp: Warp, motion: Motion, effort: Effort
) -> list[Tile]:
    """Tiles where the pose gains most, then where the rest does, then magnified ones."""
    (low, high), left = spec.align_rows, wanted.copy()
    tiles = list(_tiles(textured + wanted, high, low, effort.tiles_for_pose))
    for tile in tiles:
        left[tile.cells(GRID_ROWS)] = 0
    tiles += _tiles(left, high, low, effort.tiles_for_rest)
    if motion.translation is None or not effort.tiles_magnified:
        return tiles
    # What lies ahead is larger in B, so a small error in A is a large one there.
    small, rays = warp.thinned(GRID_ROWS), ray_grid(GRID_ROWS, 2 * GRID_ROWS)
    growth = zoom_factors(turned(rays, motion.rotation.T), small.rays, motion.translation).clip(1, 2)
    need = (textured + wanted) * np.sqrt(small.certainty) * (1 + rays @ motion.ahead) / 2 * growth
    return [*tiles, *_tiles(need, 2 * high, low, effort.tiles_magnified if wanted is textured else 1)]


def _pasted(warp: Warp, tiles: Sequence[Tile], parts: Sequence[Warp]) -> Warp:
    """Changes `warp` in place."""
    for tile, part in zip(tiles, parts, strict=True):
        inner, shape = (
            tile.inner(RIM),
            (tile.height * warp.rows // tile.rows, tile.width * warp.rows // tile.rows),
        )
        for whole, values in ((warp.rays, part.rays), (warp.certainty, part.certainty)):
            inner.paste(whole, resize(values, *shape)[inner.within(tile, warp.rows)])
    return warp


def sharpened(
    a: View,
    b: View,
    warp: Warp,
    motion: Motion,
    watch: Stopwatch,
    rays_a: Array | None = None,
    effort: Effort = FULL,
) -> tuple[Warp, Motion]:
    """From a warp that has been aligned once, one of twice its rows. Given `rays_a`, only they and the pose are wanted."""
    if not (spec := a.backend.spec).align_rows:
        return warp, motion
    textured = _shares(a.texture * row_areas(GRID_ROWS)[:, None])
    wanted = textured if rays_a is None else _shares(_counted(rays_a, GRID_ROWS))
    if motion.translation is None:  # a better start than a guess, where there is nothing to see
        warp = warp.where(
            warp.certainty < 0.5, Warp(Warp.of_rotation(motion.rotation, warp.rows).rays, warp.certainty)
        )
    elif effort.planes:
        warp = restarted(a, b, warp, motion, wanted, watch)
    with watch("align"):
        tiles, start = _plan(spec, textured, wanted, warp, motion, effort), warp.resized(spec.rows // 2)
        parts = stages.align_tiles(a.backend, (a.kept_picture, b.kept_picture), tiles, start, motion)
        return masked(_pasted(start.resized(spec.rows), tiles, parts), a, b), motion


def searched_along_lines(a: View, b: View, warp: Warp, motion: Motion, watch: Stopwatch) -> Warp:
    """A sharpened warp, with what the aligner missed put right."""
    if motion.translation is None or not a.backend.spec.align_rows:
        return warp
    with watch("polish"):
        greys = a.kept_line_grey, b.kept_line_grey
        return masked(stages.search_lines(a.backend, greys, warp, motion, a.valid(warp.rows)), a, b)


def full_rows(spec: ModelSpec, quality: Quality) -> int:
    return spec.rows if quality == "fast" else spec.picture_rows


def at_full_size(a: View, b: View, warp: Warp, quality: Quality) -> Warp:
    return masked(warp.resized(full_rows(a.backend.spec, quality)), a, b)


def for_output(a: View, b: View, warp: Warp, rows: int) -> Warp:
    """Enlarged rays keep their lengths, which their chart coordinates do not depend on."""
    if rows <= warp.rows:
        return masked(warp.thinned(rows), a, b) if rows < warp.rows else warp
    whole = rows % warp.rows == 0
    return masked(
        Warp(*(enlarge(part, rows // warp.rows) for part in warp.parts)) if whole else warp.resized(rows),
        a,
        b,
    )
