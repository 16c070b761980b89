"""Each takes and gives what its graph does, without the batch."""

from collections.abc import Callable

import cv2
import numpy as np

from sccm.base.parallel import map_for
from sccm.base.spec import ALIGN_MARGIN, CYCLE_DEGREES, HOLD_DEGREES, Backend, Call, kind_of
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, quick_look, ray_grid, resize, turned
from sccm.geometry.tiles import Tile
from sccm.geometry.warp import Warp
from sccm.runtime.host import aligning, patches, stereo


def _motion(rotation: Array, translation: Array) -> Motion:
    return Motion(rotation.astype(float), translation.astype(float) if translation.any() else None)


def _picture(planes: Array) -> Array:
    return np.asarray(cv2.merge([*planes[..., 1:-1]]))


def _view(backend: Backend, planes: Array, lens: Array) -> list[Array]:
    rays = turned(ray_grid(backend.spec.rows, 2 * backend.spec.rows), lens[:3])
    shown = quick_look(_picture(planes), cv2.add(rays, (*lens[3].tolist(), 0)))
    return [shown, *(feature[0] for feature in backend.run("encode", {"image": shown[None]}))]


def _refine(backend: Backend, a: Array, b: Array, *start: Array) -> list[Array]:
    return aligning.refine(backend, a, b, Warp(*start)).parts


def _coarse(backend: Backend, a: Array, b: Array, *inputs: Array) -> list[Array]:
    call = {name: each[None] for name, each in zip(backend.spec.inputs("match"), inputs, strict=True)}
    there, back = map(Warp, *backend.run("match", call))
    return [*there.parts, *back.parts, *_refine(backend, a, b, *there.checked_by(back, CYCLE_DEGREES).parts)]


def _tile(
    backend: Backend, a: Array, b: Array, rays: Array, certainty: Array, *numbers: Array
) -> list[Array]:
    (rows, top, left), height, motion = map(int, numbers[0]), backend.spec.rows, _motion(*numbers[1:])
    tile = Tile(rows, top, left, height, 2 * (height + ALIGN_MARGIN))
    pixels, start = resize(tile.cut(_picture(a)), tile.height, tile.width), Warp(rays, certainty)
    return aligning.align_tile(
        backend, tile, pixels, _picture(b), start.held_to(motion, HOLD_DEGREES), motion
    ).parts


def _lines(
    backend: Backend, a: Array, b: Array, rays: Array, certainty: Array, wanted: Array, *pose: Array
) -> list[Array]:
    greys = a.astype(np.float32), b.astype(np.float32)
    return stereo.rematched(greys, Warp(rays, certainty), _motion(*pose), wanted > 0, map_for(backend)).parts


def _points(_: Backend, a: Array, b: Array, rays_a: Array, rays_b: Array, *rest: Array) -> list[Array]:
    greys = a.astype(np.float32), b.astype(np.float32)
    return [*stereo.rematched_points(greys, rays_a, rays_b, rest[0], _motion(*rest[1:]))]


def _patches(
    _: Backend, rays_a: Array, rays_b: Array, slopes: Array, rows: Array, *canvases: Array
) -> list[Array]:
    greys = [
        canvas[:count, 1 : 2 * count + 1] for canvas, count in zip(canvases, rows.astype(int), strict=True)
    ]
    found = patches.sharpened(list(zip(greys[::2], greys[1::2], strict=True)), slopes, rays_a, rays_b)
    return [found, (found != rays_b).any(1).astype(np.float32)]


FORMS: dict[str, Callable[..., list[Array]]] = {
    form.__name__[1:]: form for form in (_view, _refine, _coarse, _tile, _lines, _points, _patches)
}


def run_on_host(backend: Backend, graph: str, call: Call) -> list[Array]:
    inputs = (np.asarray(call[name])[0] for name in backend.spec.inputs(graph))
    return [output[None] for output in FORMS[kind_of(graph)](backend, *inputs)]
