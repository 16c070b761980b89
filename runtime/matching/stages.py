"""The steps of a match that touch pixels. Each is one call of a graph, which does its own resampling."""

from collections.abc import Sequence

import numpy as np

from sccm.base.spec import (
    LINE_POINTS,
    PATCH_POINTS,
    SHARP_START_STRIDE,
    START_STRIDE,
    Backend,
    Kept,
)
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, resize, shrink
from sccm.geometry.tiles import Tile
from sccm.geometry.warp import Warp, slopes_of
from sccm.runtime.calls import run_all
from sccm.runtime.matching.sampling import Matches

Features = list[Kept]
Both = tuple[Kept, Kept]  # of A and of B
Canvases = tuple[list[int], list[Kept]]  # the rows of a view's grey pictures, and those pictures padded


def _numbers(*values: object) -> list[Array]:
    return [np.asarray([np.zeros(3) if value is None else value], np.float32) for value in values]


def _of_warp(warp: Warp) -> list[Array]:
    return [np.ascontiguousarray(part, np.float32)[None] for part in warp.parts]


def _warps(outputs: list[Array]) -> list[Warp]:
    pairs = zip(outputs[::2], outputs[1::2], strict=True)
    return [Warp(*each) for parts in pairs for each in zip(*parts, strict=True)]


def encode(backend: Backend, pixels: Array, rotation: Array | None = None) -> Features:
    """The features of a panorama, turned first if a rotation is given."""
    return backend.run("encode", {"image": shrink(pixels, backend.spec.rows, rotation)[None]})


def match(backend: Backend, a: Features, b: Features, epipole: Array | None = None) -> list[Warp]:
    """The warp from A to B and, for a guided model, the one from B to A.

    An `epipole` says that both were encoded in one orientation, and that X_b = X_a + epipole.
    """
    return _warps(run_all(backend, "match", [[*a, *b, *_numbers(epipole) * backend.spec.guided]])[0])


def embed(backend: Backend, pictures: Sequence[Array]) -> list[Kept]:
    """The tokens of upright panoramas."""
    calls = [[resize(picture, backend.spec.picture_rows)[None]] for picture in pictures]
    return [tokens for (tokens,) in run_all(backend, "embed", calls)]


def propose(backend: Backend, a: Kept, b: Kept) -> tuple[Warp, Warp, Array, float, float]:
    """From two pictures' tokens: the warp each way, the (2, 3) directions, the baseline and the trust's log odds."""
    *warps, directions, baseline, trust = (output[0] for output in run_all(backend, "propose", [[a, b]])[0])
    return Warp(*warps[:2]), Warp(*warps[2:]), directions, float(baseline[0]), float(trust[0])


def match_and_align(
    backend: Backend, pictures: tuple[Array, Array], a: Features, b: Features, epipole: Array | None
) -> list[Warp]:
    """Those of `match`, and the first of them aligned on the pictures that were encoded."""
    return _warps(
        run_all(backend, "coarse", [[*(it[None] for it in pictures), *a, *b, *_numbers(epipole)]])[0]
    )


def refine(backend: Backend, a: Array, b: Array, warp: Warp, rows: int) -> Warp:
    """A warp aligned on pictures of `rows`. The result has half as many."""
    start = warp.resized(rows // (SHARP_START_STRIDE if rows > backend.spec.rows else START_STRIDE))
    pictures = (resize(picture, rows)[None] for picture in (a, b))
    return _warps(run_all(backend, f"refine{rows}", [[*pictures, *_of_warp(start)]])[0])[0]


def align_tiles(
    backend: Backend, pictures: Both, tiles: Sequence[Tile], start: Warp, motion: Motion
) -> list[Warp]:
    """Each result has a cell for every second pixel of its tile."""
    shared, pose = [*pictures, *_of_warp(start)], _numbers(motion.rotation, motion.translation)
    calls = [[*shared, *_numbers((tile.rows, tile.top, tile.left)), *pose] for tile in tiles]
    return [_warps(outputs)[0] for outputs in run_all(backend, "tile", calls)]


def search_lines(backend: Backend, greys: Both, warp: Warp, motion: Motion, wanted: Array) -> Warp:
    """The warp, mended along its epipolar lines around the features in its `wanted` cells."""
    call = [
        *greys,
        *_of_warp(warp),
        wanted.view(np.uint8)[None],
        *_numbers(motion.rotation, motion.translation),
    ]
    return _warps(run_all(backend, "lines", [call])[0])[0]


def _in_calls_of(
    size: int, backend: Backend, graph: str, lists: Sequence[Array], before: list[Kept], after: list[Kept]
) -> list[Array]:
    """Runs a graph over lists of any length. The last call is filled up with repeats."""
    count, calls = len(lists[0]), -(-len(lists[0]) // size)
    filled = (np.resize(part.astype(np.float32), (calls, 1, size, *part.shape[1:])) for part in lists)
    found = run_all(backend, graph, [[*before, *parts, *after] for parts in zip(*filled, strict=True)])
    return [np.hstack(parts)[0, :count] for parts in zip(*found, strict=True)]


def search_points(backend: Backend, greys: Both, matches: Matches, motion: Motion) -> list[Array]:
    """New `rays_b` and their certainty, each from a search along its epipolar line."""
    pose = _numbers(motion.rotation, motion.translation)
    return _in_calls_of(LINE_POINTS, backend, "points", matches, [*greys], pose)


def slide_patches(
    backend: Backend, graph: str, sides: tuple[Canvases, Canvases], warp: Warp, matches: Matches
) -> Array:
    """Sharper `rays_b`. Those that find no fit stay."""
    rows, greys = (
        [each for level in zip(*both, strict=True) for each in level] for both in zip(*sides, strict=True)
    )
    lists = matches.rays_a, matches.rays_b, slopes_of(warp, matches.rays_a)[1]
    rays, found = _in_calls_of(PATCH_POINTS, backend, graph, lists, [], [*_numbers(rows), *greys])
    return np.where(found[:, None] > 0.5, rays, matches.rays_b)


def single_pass(backend: Backend, a: Array, b: Array, full_size: bool = True) -> Warp:
    """Every stage once on the pictures as they are, with no search and no guidance."""
    levels = backend.spec.align_rows
    if backend.spec.proposes:
        warp = propose(backend, *embed(backend, [a, b]))[0]
    else:
        warp = match(backend, encode(backend, a), encode(backend, b))[0]
    for rows in levels:
        warp = refine(backend, a, b, warp, rows)
    return warp.resized(levels[-1]) if levels and full_size else warp
