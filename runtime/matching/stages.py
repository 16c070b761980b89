"""The network's three stages, with the resampling between them that stays outside the graphs."""

import cv2
import numpy as np

from sccm.base.spec import ALIGN_MARGIN, Backend
from sccm.geometry.guide import guide_of, sight_lines
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, look, ray_grid, resize, shrink, unit
from sccm.geometry.warp import Warp, enclose, enlarge

Features = list[Array]
START_STRIDE = 8  # the aligner starts from a warp this smooth, so that B is laid over A without tears
SHARP_START_STRIDE = 4  # its finer pass starts from its own result, whose edges are worth keeping


def encode(backend: Backend, pixels: Array, rotation: Array | None = None) -> Features:
    """The features of a panorama, turned first if a rotation is given."""
    return backend.run("encode", {"image": shrink(pixels, backend.spec.rows, rotation)[None]})


def match(backend: Backend, a: Features, b: Features, epipole: Array | None = None) -> list[Warp]:
    """The warp from A to B and, for a guided model, the one from B to A.

    An `epipole` says that both were encoded in one orientation, and that X_b = X_a + epipole.
    """
    inputs = {
        f"{side}{index}": value
        for side, features in (("a", a), ("b", b))
        for index, value in enumerate(features)
    }
    if backend.spec.guided:
        inputs["epipole"] = np.asarray([np.zeros(3) if epipole is None else epipole], np.float32)
    return [Warp(rays, certainty) for rays, certainty in zip(*backend.run("match", inputs), strict=True)]


def _guide(start: Warp, motion: Motion, cells: Array | None, margin: int) -> Array:
    at_infinity, epipole = sight_lines(
        ray_grid(start.rows, 2 * start.rows) if cells is None else cells, motion
    )
    rays, at_infinity = (enclose(part, margin)[1:-1] for part in (start.rays, at_infinity))
    return guide_of(rays, at_infinity, epipole, np.pi / start.rows)


def align(
    backend: Backend,
    a: Array,
    b: Array,
    warp: Warp,
    rows: int,
    full_size: bool = True,
    motion: Motion | None = None,
    cells: Array | None = None,
) -> Warp:
    """Refine a warp on pictures of `rows`. The result has that many rows, or half as many.

    A `motion` guides the search. If `a` is a resampled panorama, `cells` are its rays at `START_STRIDE`.
    """
    margin, rim = ALIGN_MARGIN, ALIGN_MARGIN // START_STRIDE
    coarse = warp.resized(rows // START_STRIDE)
    if rows > backend.spec.rows:
        sharp = warp.resized(rows // SHARP_START_STRIDE)
        start = enlarge(sharp.rays, SHARP_START_STRIDE, margin // SHARP_START_STRIDE)
    else:
        start = enlarge(coarse.rays, START_STRIDE, rim)
    inputs = {
        "a": cv2.copyMakeBorder(resize(a, rows), 0, 0, margin, margin, cv2.BORDER_WRAP)[None],
        "laid_over": look(resize(b, rows), start)[None],
        "prior": enclose(coarse.certainty, rim)[None, 1:-1, :, None],
    }
    if motion and backend.spec.guided_align:
        inputs["guide"] = _guide(coarse, motion, cells, rim)[None]
    flow, certainty = (output[0] for output in backend.run(f"align{rows}", inputs))
    stride = 1 if full_size else 2
    if full_size:
        flow, certainty = (cv2.resize(part, None, fx=2, fy=2) for part in (flow, certainty))
    inner = np.s_[:, margin // stride : -margin // stride]
    x, y = (
        np.arange(low, low + size, stride, dtype=np.float32) + (stride - 1) / 2
        for low, size in ((margin, 2 * rows), (0, rows))
    )
    rays = cv2.remap(
        start,
        flow[inner][..., 0] + x,
        flow[inner][..., 1] + y[:, None],
        cv2.INTER_LINEAR,
        borderMode=cv2.BORDER_REPLICATE,
    )
    return Warp(unit(rays), np.ascontiguousarray(certainty[inner]))


def single_pass(backend: Backend, a: Array, b: Array, full_size: bool = True) -> Warp:
    """Every stage once on the pictures as they are, with no search and no guidance."""
    warp, levels = match(backend, encode(backend, a), encode(backend, b))[0], backend.spec.align_rows
    for rows in levels:
        warp = align(backend, a, b, warp, rows, full_size and rows == levels[-1])
    return warp
