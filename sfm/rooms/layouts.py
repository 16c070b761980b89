"""Each view's layout and cell descriptors, computed once and cached."""

import functools

import numpy as np

from sccm.base.spec import Backend
from sccm.geometry.layout import Layout
from sccm.geometry.sphere import Array, degrees_between
from sccm.runtime.matching.wide_baseline import rooms
from sccm.runtime.matching.wide_baseline.rooms import Cells, RoomView
from sccm.sfm.reading.images import ImageSet
from sccm.sfm.workers import WorkerPool
from sccm.sfm.workspace import digest

SAME_DOWN_DEGREES = 1.0
KEPT_ROOMS = 48


def estimate_layouts(
    images: ImageSet, downs: dict[int, Array], backend: Backend, pool: WorkerPool
) -> dict[int, Layout]:
    """`downs` are in the pictures' frames. A model without a layout graph gives none."""
    cache = images.workspace.of("layouts")

    def layout_of(view: int) -> Layout:
        if cache.has(key := images.keys[view]):
            layout = rooms.unpack_layout(cache.read(key))
            if degrees_between(layout.level[1], downs[view]) < SAME_DOWN_DEGREES:
                return layout
        packed = rooms.pack_layout(rooms.estimate_layout(backend, images.panorama(view), downs[view]))
        cache.write(packed, key)
        return rooms.unpack_layout(packed)

    if not backend.spec.layout_rows:
        return {}
    found = list(pool.track(pool.map(layout_of, downs), "Estimating layouts", len(downs)))
    return dict(zip(downs, found, strict=True))


class RoomViews:
    """Keeps those that were used last. Threads may share it."""

    def __init__(self, images: ImageSet, layouts: dict[int, Layout], backend: Backend) -> None:
        self._images, self._layouts, self._backend = images, layouts, backend
        self.of = functools.lru_cache(KEPT_ROOMS)(self._read)

    def key(self, view: int) -> str:
        return digest(self._images.keys[view], np.round(self._layouts[view].level, 4).tolist())

    def describe(self, view: int) -> None:
        """Runs the descriptor graph, unless its answer is cached."""
        if not (cache := self._images.workspace.of("cells")).has(self.key(view)):
            cells = rooms.describe_cells(
                self._backend, self._images.panorama(view, detail=True), self._layouts[view].level
            )
            cache.write(cells.pack(), self.key(view))

    def _read(self, view: int) -> RoomView:
        return RoomView(
            self._layouts[view], Cells.unpack(self._images.workspace.of("cells").read(self.key(view)))
        )
