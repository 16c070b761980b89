"""What the network says of one panorama alone: its layout, and descriptors of its cells at three scales."""

import functools
import io
from dataclasses import dataclass

import cv2
import numpy as np

from sccm.base.spec import Backend
from sccm.geometry import cylinder, rigid
from sccm.geometry.layout import Layout
from sccm.geometry.sphere import Array, quick_look, resize, shrink, unit
from sccm.geometry.verticals import edge_normals, heading_of
from sccm.runtime.calls import run_all
from sccm.runtime.reading.panorama import Panorama

SHARP_ROWS = 1024
UPRIGHT_DEGREES = 0.5
SAME_HEADING_DEGREES = 4.0
MATCHED_SHARE = 0.5  # of the cells, the most textured
_INT8 = 300  # no component of a unit descriptor comes near 127 / 300

_STRIPS = [
    (count, 2 * np.pi * (start + cylinder.STRIP_CELLS / 2) / count - np.pi)
    for count in cylinder.CELLS_ROUND
    for start in range(0, count, cylinder.STRIP_CELLS)
]
# The cells of all the cylinders stand side by side, the coarsest first: (CELL_ROWS, columns).
RAYS = np.hstack(
    [cylinder.cell_rays(*strip, (cylinder.CELL_ROWS, cylinder.STRIP_CELLS)) for strip in _STRIPS]
)
WAYS, DROPS = (RAYS[..., 2] + 1j * RAYS[..., 0]).astype(np.complex64).ravel(), RAYS[..., 1].ravel()
SIZES = np.tile(np.repeat(2 * np.pi / np.array(cylinder.CELLS_ROUND, "f4"), cylinder.CELLS_ROUND), len(RAYS))


def _upright(picture: Array, rows: int, level: Array) -> Array:
    return shrink(
        picture, rows, None if rigid.rotation_degrees(level, np.eye(3)) < UPRIGHT_DEGREES else level
    )


def estimate_layout(backend: Backend, panorama: Panorama, down: Array) -> Layout:
    """Runs the layout graph."""
    level = rigid.levelling(down)
    picture = _upright(panorama.pixels, backend.spec.layout_rows, level)
    log_depth, columns = (part[0] for part in backend.run("layout", {"image": picture[None]}))
    rough = Layout(log_depth, columns, level)
    # The picture's own lines give the walls' heading more exactly, but may be those of a rug or of tiles.
    normals = edge_normals(panorama.pixels, panorama.valid) @ level.T.astype(np.float32)
    by_lines = np.radians(heading_of(normals))
    agree = np.cos(4 * (by_lines - rough.heading)) > np.cos(4 * np.radians(SAME_HEADING_DEGREES))
    return Layout(log_depth, columns, level, float(by_lines)) if agree or not rough.is_indoors else rough


def pack_layout(layout: Layout) -> bytes:
    maps = {"log_depth": layout.log_depth.astype(np.float16), "columns": layout.columns.astype(np.float16)}
    np.savez(file := io.BytesIO(), level=layout.level, heading=layout.heading, **maps)  # type: ignore[arg-type]
    return file.getvalue()


def unpack_layout(packed: bytes) -> Layout:
    with np.load(io.BytesIO(packed)) as stored:
        maps = (stored[name].astype(np.float32) for name in ("log_depth", "columns"))
        return Layout(next(maps), next(maps), stored["level"], float(stored["heading"]))


@dataclass(frozen=True)
class Cells:
    """In the order of `WAYS`."""

    descriptors: Array
    colours: Array
    texture: Array  # zero where the picture is masked

    def pack(self) -> bytes:
        small = (self.descriptors * _INT8).round().clip(-127, 127).astype(np.int8)
        np.savez(file := io.BytesIO(), descriptors=small, colours=self.colours, texture=self.texture)
        return file.getvalue()

    @staticmethod
    def unpack(packed: bytes) -> "Cells":
        with np.load(io.BytesIO(packed)) as stored:
            return Cells(unit(stored["descriptors"].astype(np.float32)), stored["colours"], stored["texture"])


def _sharpest(panorama: Panorama) -> Array:
    """The working copy's colours and masks, with the detail of the sharper one."""
    picture = resize(panorama.pixels, SHARP_ROWS)
    if (detail := panorama.detail) is None:
        return picture
    grey = resize(detail if detail.ndim == 2 else cv2.cvtColor(detail, cv2.COLOR_RGB2GRAY), SHARP_ROWS)
    finer = cv2.subtract(grey, cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY), dtype=cv2.CV_16S)
    if panorama.valid is not None:
        finer *= resize(panorama.valid.view(np.uint8), SHARP_ROWS)
    return np.asarray(cv2.add(picture, cv2.merge([finer] * 3), dtype=cv2.CV_8U))


def describe_cells(backend: Backend, panorama: Panorama, level: Array) -> Cells:
    """Runs the descriptor graph on each strip."""
    sharp = _upright(_sharpest(panorama), SHARP_ROWS, level)
    parts = []
    shape = (len(RAYS), cylinder.STRIP_CELLS)
    strips = [cylinder.unroll(sharp, count, longitude, cylinder.STRIP_SHAPE) for count, longitude in _STRIPS]
    for strip, (described,) in zip(
        strips, run_all(backend, "describe", [[it[None]] for it in strips]), strict=True
    ):
        inner = np.ascontiguousarray(strip[:, cylinder.MARGIN : -cylinder.MARGIN])
        grey = np.sqrt(
            cv2.cvtColor(resize(inner, 4 * shape[0], 4 * shape[1]), cv2.COLOR_RGB2GRAY), dtype="f4"
        )
        texture = cv2.blur(resize(np.abs(cv2.Laplacian(grey, cv2.CV_32F)), *shape), (2, 2)) + 1e-3
        parts.append((described[0], resize(inner, *shape), texture))
    descriptors, colours, texture = (np.hstack(part) for part in zip(*parts, strict=True))
    texture = texture * panorama.covers(RAYS @ level.astype(np.float32))
    return Cells(descriptors.reshape(len(WAYS), -1), colours.reshape(-1, 3), texture.ravel())


@dataclass(frozen=True)
class RoomView:
    layout: Layout
    cells: Cells

    @functools.cached_property
    def ranges(self) -> Array:
        """How far each cell is along the floor."""
        return np.asarray(quick_look(self.layout.depth, RAYS).ravel() / np.hypot(1, DROPS))

    @functools.cached_property
    def textured(self) -> Array:
        """The numbers of the cells that are worth matching, in order."""
        texture, kept = self.cells.texture, np.zeros(len(WAYS), bool)
        for size in np.unique(SIZES):
            kept |= (size == SIZES) & (texture > np.quantile(texture[size == SIZES], 1 - MATCHED_SHARE))
        return np.flatnonzero(kept)

    @functools.cached_property
    def own(self) -> Array:
        """Whether each cell lies in the camera's own room, where its depth is most reliable."""
        return np.asarray(self.ranges < 1.15 * self.layout.wall_distance[self.layout.column_of(WAYS)])


def describe_room(backend: Backend, panorama: Panorama, down: Array) -> RoomView:
    layout = estimate_layout(backend, panorama, down)
    return RoomView(layout, describe_cells(backend, panorama, layout.level))
