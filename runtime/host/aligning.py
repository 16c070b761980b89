"""Laying B over A, and following the aligner's flow."""

import functools

import cv2
import numpy as np

from sccm.base.spec import ALIGN_MARGIN, SHARP_START_STRIDE, START_STRIDE, Backend
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, quick_look, resize, unit
from sccm.geometry.tiles import Tile
from sccm.geometry.warp import Warp, enclose, enlarge
from sccm.runtime.host.guide import guide_of, sight_lines


def guide_for(start: Array, cells: Array, motion: Motion, rows: int) -> Array:
    """For rays at `START_STRIDE` of a picture that has `rows` from pole to pole."""
    return guide_of(start, *sight_lines(cells, motion), np.pi * START_STRIDE / rows)


def _aligned(backend: Backend, a: Array, b: Array, start: Array, prior: Array, guide: Array | None) -> Warp:
    """One run of the aligner on a piece of A and a ray for each of its pixels. The result is half that size."""
    inputs = {"a": a[None], "laid_over": quick_look(b, start)[None], "prior": prior[None, :, :, None]}
    if guide is not None:
        inputs["guide"] = guide[None]
    flow, certainty = (output[0] for output in backend.run(f"align{len(a)}", inputs))
    rays = cv2.remap(
        start, flow + _centres(*flow.shape[:2]), None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
    )
    return Warp(unit(rays), certainty)


@functools.cache
def _centres(rows: int, columns: int) -> Array:
    return np.ascontiguousarray(2 * np.indices((rows, columns), np.float32)[::-1].transpose(1, 2, 0) + 0.5)


def refine(backend: Backend, a: Array, b: Array, start: Warp, guide: Array | None = None) -> Warp:
    """On whole pictures. The result has half their rows."""
    margin, stride = ALIGN_MARGIN, len(a) // start.rows
    prior = enclose(resize(start.certainty, len(a) // START_STRIDE), margin // START_STRIDE)[1:-1]
    picture = cv2.copyMakeBorder(a, 0, 0, margin, margin, cv2.BORDER_WRAP)
    wide = _aligned(backend, picture, b, enlarge(start.rays, stride, margin // stride), prior, guide)
    return Warp(*(part[:, margin // 2 : -margin // 2].copy() for part in wide.parts))


def align_tile(
    backend: Backend, tile: Tile, a: Array, b: Array, start: Warp, motion: Motion | None = None
) -> Warp:
    """Refine a warp on the pixels `a` of one tile. The result has a cell for every second of them."""
    cells = tile.rays(SHARP_START_STRIDE)
    sharp, certainty = start.at(cells)
    shape = tile.height // START_STRIDE, tile.width // START_STRIDE
    guide = None
    if motion and backend.spec.guided_align:
        guide = guide_for(unit(resize(sharp, *shape)), unit(resize(cells, *shape)), motion, len(b))
    return _aligned(backend, a, b, resize(sharp, tile.height, tile.width), resize(certainty, *shape), guide)
