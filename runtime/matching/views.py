"""A panorama with what has been computed from it, so that nothing is computed twice."""

from collections.abc import Sequence

import cv2
import numpy as np

from sccm.base.lazy import lazy
from sccm.base.spec import PATCH_ROWS, Backend, Kept
from sccm.geometry import rigid
from sccm.geometry.corners import cornerness
from sccm.geometry.sphere import Array, resize, row_areas, share_of, unit
from sccm.geometry.tiles import GRID_ROWS
from sccm.geometry.verticals import down_of, edge_normals, heading_of
from sccm.geometry.zoom import Lens
from sccm.runtime.calls import keep, run_all
from sccm.runtime.matching import stages
from sccm.runtime.reading.panorama import Panorama

MIN_LEAN_DEGREES = 6  # a smaller lean is not worth the blur of resampling
ONE_STEP_ROWS = 1200
SMALL_SHARE = 0.06  # of the sphere: masking less is not worth encoding the picture again
Shown = tuple[Array, stages.Features]


class View:
    def __init__(self, backend: Backend, panorama: Panorama, like: "View | None" = None) -> None:
        """It takes its lean and its features from a view that it is `like`."""
        self.backend, self.panorama = backend, panorama
        self._like: View | None = like and (like._like or like)
        self._shown: dict[bool, Shown] = {}  # by whether the lens is plain
        self.tokens: Kept = like and like.tokens  # the medium model's, once it has been run
        self._valid: dict[int, Array] = {}
        self._sizes: dict[int, Array] = {}
        self._canvases: dict[str, stages.Canvases] = {}

    def pixels(self, rows: int) -> Array:
        if rows not in self._sizes:
            # Halving is quick, and other reductions are not.
            halves = len(self.panorama.pixels) >= 4 * rows
            self._sizes[rows] = resize(self.pixels(2 * rows) if halves else self.panorama.pixels, rows)
        return self._sizes[rows]

    @lazy
    def _edges(self) -> Array:
        if self._like:
            return self._like._edges
        return edge_normals(self.pixels(self.backend.spec.rows), self.panorama.valid)

    @lazy
    def _down_by_edges(self) -> Array | None:
        return down_of(self._edges)

    @lazy
    def axes(self) -> Array | None:
        """The rotation that stands it upright and turns it to its walls, up to a quarter turn."""
        if self._down_by_edges is None:
            return None
        upright = rigid.levelling(self._down_by_edges)
        return np.asarray(rigid.yaw(-heading_of(self._edges @ upright.T.astype(np.float32))) @ upright)

    def rotations_by_walls(self, other: "View") -> list[Array]:
        """To the other's frame. Walls meet at right angles, so their vanishing points leave four, or none."""
        if self.axes is None or other.axes is None:
            return []
        return [other.axes.T @ rigid.yaw(90 * turn) @ self.axes for turn in range(4)]

    @lazy
    def level(self) -> Array | None:
        """The rotation that stands it upright, by its tags or else its edges; None if it needs none."""
        if self._like:
            return self._like.level
        down = self._down_by_edges if self.panorama.down is None else self.panorama.down
        return (
            None if down is None or down[1] > np.cos(np.radians(MIN_LEAN_DEGREES)) else rigid.levelling(down)
        )

    @property
    def down(self) -> Array:
        """The direction of gravity, as well as it is known."""
        known = (self.panorama.down, self._down_by_edges, rigid.DOWN)
        return next(down for down in known if down is not None)

    @lazy
    def is_blank(self) -> bool:
        grey = cv2.cvtColor(resize(self.pixels(self.backend.spec.rows), 128), cv2.COLOR_RGB2GRAY)
        curvature = np.abs(cv2.Laplacian(grey, cv2.CV_32F))
        if self.panorama.valid is not None:
            curvature *= cv2.erode(resize(self.panorama.valid.view(np.uint8), 128), np.ones((5, 5), np.uint8))
        return bool((curvature > 4).mean() < 0.002)

    @lazy
    def cornerness(self) -> Array:
        """0 to 1: how well the picture pins each cell in both directions."""
        return cornerness(self.pixels(self.backend.spec.rows))

    @lazy
    def coverage(self) -> float:
        """The share of the sphere that is neither masked nor cropped away."""
        valid = self.panorama.valid
        return 1.0 if valid is None else share_of(valid[:, ::8])

    @lazy
    def texture(self) -> Array:
        """0 to 1 for each cell of the tiles' grid: how much there is to align."""
        grey = np.sqrt(
            cv2.cvtColor(self.pixels(self.backend.spec.rows), cv2.COLOR_RGB2GRAY), dtype=np.float32
        )
        curvature = resize(np.abs(cv2.Laplacian(grey, cv2.CV_32F)), GRID_ROWS)
        return np.asarray(np.tanh(curvature / (2 * curvature.mean() + 1e-6)) * self.valid(GRID_ROWS))

    @lazy
    def greys(self) -> list[Array]:
        """The sharpest copy in grey, after a half-size one if a warp's errors would be many of its pixels."""
        panorama = self.panorama
        sharpest = panorama.pixels if panorama.detail is None else panorama.detail
        grey = sharpest if sharpest.ndim == 2 else cv2.cvtColor(sharpest, cv2.COLOR_RGB2GRAY)
        return [resize(grey, len(grey) // 2), grey] if len(grey) > ONE_STEP_ROWS else [grey]

    def _kept_planes(self, picture: Array) -> Kept:
        return keep(
            self.backend, np.stack(cv2.split(cv2.copyMakeBorder(picture, 0, 0, 1, 1, cv2.BORDER_WRAP)))
        )

    @lazy
    def kept_picture(self) -> Kept:
        """What tiles are cut from."""
        return self._kept_planes(self.pixels(self.backend.spec.picture_rows))

    @lazy
    def kept_blurred(self) -> Kept:
        """What lenses show at half the size."""
        return self._kept_planes(cv2.GaussianBlur(self.pixels(self.backend.spec.picture_rows), (3, 3), 0.6))

    @lazy
    def kept_line_grey(self) -> Kept:
        """What the line search compares. It is unmasked if it can be, since a mask's rim would pass for an edge."""
        return keep(self.backend, resize(self.greys[-1], self.backend.spec.picture_rows))

    def canvases(self, graph: str) -> stages.Canvases:
        """For a graph that slides patches: each grey continued across the seam, and padded to that graph's size."""
        if graph not in self._canvases:
            rows, kept = list[int](), list[Kept]()
            for grey, most in zip((self.greys[0], self.greys[-1]), PATCH_ROWS[graph], strict=False):
                rows.append(count := min(len(grey), most))
                canvas = np.zeros((most, 2 * most + 2), np.uint8)
                canvas[:count, : 2 * count + 2] = cv2.copyMakeBorder(
                    resize(grey, count), 0, 0, 1, 1, cv2.BORDER_WRAP
                )
                kept.append(keep(self.backend, canvas))
            self._canvases[graph] = rows, kept
        return self._canvases[graph]

    @lazy
    def half_turn_likeness(self) -> float:
        """How much its corners resemble those half a turn away, as in a corridor. From -1 to 1.

        It is read from the features of the view's first coarse pass.
        """
        shown = (self._like or self)._shown
        found = np.asarray(shown[min(shown)][1][0])[0]
        rows = round((len(found) / 2) ** 0.5)
        found = found.reshape(rows, 2 * rows, -1)
        found = unit(found - found.mean(1, keepdims=True))
        columns = np.arange(2 * rows)[:, None]
        opposite = (columns + rows + np.arange(-2, 3)) % (2 * rows)
        products = np.stack([found @ np.roll(found, down, 0).transpose(0, 2, 1) for down in (-1, 0, 1)])
        weights = resize(self.cornerness, rows) * self.valid(rows) * row_areas(rows)[:, None] + 1e-9
        return float(np.average(products[..., columns, opposite].max((0, 3)), weights=weights))

    def without(self, cells: Array) -> "View":
        """With the true cells of a small map masked too."""
        is_small = share_of(cells) < SMALL_SHARE
        return View(self.backend, self.panorama.without(cells), self if is_small else None)

    def valid(self, rows: int) -> Array:
        """Whether the middle of each cell is neither masked nor cropped away."""
        if rows not in self._valid:
            valid = np.ones((1, 1), bool) if self.panorama.valid is None else self.panorama.valid
            cells = cv2.resize(valid.view(np.uint8), (2 * rows, rows), interpolation=cv2.INTER_NEAREST_EXACT)
            self._valid[rows] = cells.view(bool)
        return self._valid[rows]

    def _lasts(self, lens: Lens) -> bool:
        """Whether other pairs will ask for it too."""
        return lens.is_plain or (lens.zoom == 1 and lens.turn is self.__dict__.get("level"))

    def features(self, turn: Array | None) -> list[Array]:
        """Encoded after `turn`."""
        return [
            *map(np.asarray, shown([(self, Lens(np.eye(3) if turn is None else turn, np.zeros(3)))])[0][1])
        ]


def _encoded(sides: Sequence[tuple[View, Lens]]) -> list[Shown]:
    backend = sides[0][0].backend
    spec = backend.spec
    if spec.guided and all(len(view.panorama.pixels) > spec.rows for view, _ in sides):
        # A plain lens looks between four pixels, which is their mean.
        calls = [
            [view.kept_picture if lens.is_plain else view.kept_blurred, lens.affine()[None]]
            for view, lens in sides
        ]
        return [(picture[0], features) for picture, *features in run_all(backend, "view", calls)]
    pictures = [
        view.pixels(spec.rows) if lens.is_plain else lens.show(view.panorama.pixels, spec.rows)
        for view, lens in sides
    ]
    return list(
        zip(pictures, run_all(backend, "encode", [[picture[None]] for picture in pictures]), strict=True)
    )


def shown(sides: Sequence[tuple[View, Lens]]) -> list[Shown]:
    """Each picture as the network is shown it, and its features. They are encoded together."""
    lasting = [view._lasts(lens) for view, lens in sides]
    sides = [
        ((view._like or view) if lasts else view, lens)
        for (view, lens), lasts in zip(sides, lasting, strict=True)
    ]
    found = {
        at: view._shown[lens.is_plain]
        for at, (view, lens) in enumerate(sides)
        if lasting[at] and lens.is_plain in view._shown
    }
    if missing := [at for at in range(len(sides)) if at not in found]:
        for at, each in zip(missing, _encoded([sides[at] for at in missing]), strict=True):
            view, lens = sides[at]
            found[at] = view._shown.setdefault(lens.is_plain, each) if lasting[at] else each
    return [found[at] for at in range(len(sides))]
