"""A panorama with what has been computed from it, so that nothing is computed twice."""

import cv2
import numpy as np

from sccm.base.lazy import lazy
from sccm.base.spec import Backend
from sccm.geometry import rigid
from sccm.geometry.corners import cornerness
from sccm.geometry.sphere import Array, resize, row_areas, share_of, unit
from sccm.geometry.tiles import GRID_ROWS
from sccm.geometry.verticals import down_of, edge_normals, heading_of
from sccm.geometry.zoom import Lens
from sccm.runtime.matching import stages
from sccm.runtime.reading.panorama import Panorama

MIN_LEAN_DEGREES = 6  # a smaller lean is not worth the blur of resampling
ONE_STEP_ROWS = 1200
SMALL_SHARE = 0.06  # of the sphere: masking less is not worth encoding the picture again


class View:
    def __init__(self, backend: Backend, panorama: Panorama, like: "View | None" = None) -> None:
        """It takes its lean and its features from a view that it is `like`."""
        self.backend, self.panorama, self._like = backend, panorama, like
        self._shown: dict[bool, tuple[Array, stages.Features]] = {}
        self._valid: dict[int, Array] = {}
        self._sizes: dict[int, Array] = {}
        self._symmetry: float | None = None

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

    @lazy
    def line_grey(self) -> Array:
        """What the line search compares. It is unmasked if it can be, since a mask's rim would pass for an edge."""
        return resize(self.greys[-1], self.backend.spec.picture_rows).astype(np.float32)

    def measure_symmetry(self) -> float:
        """How much its corners resemble those half a turn away, as in a corridor. From -1 to 1. It may encode."""
        if self._symmetry is None:
            self._symmetry = self._likeness_of_halves()
        return self._symmetry

    def _likeness_of_halves(self) -> float:
        found = self.features(vars(self).get("level"))[0][0]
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

    def through(self, lens: Lens) -> tuple[Array, stages.Features]:
        """The picture as the network is shown it, and its features. Those that other pairs will ask for are kept."""
        lasting = lens.is_plain or (lens.zoom == 1 and lens.turn is self.__dict__.get("level"))
        if lasting and self._like:
            return self._like.through(lens)
        if lasting and lens.is_plain in self._shown:
            return self._shown[lens.is_plain]
        rows = self.backend.spec.rows
        picture = self.pixels(rows) if lens.is_plain else lens.show(self.panorama.pixels, rows)
        shown = picture, stages.encode(self.backend, picture)
        return self._shown.setdefault(lens.is_plain, shown) if lasting else shown

    def features(self, turn: Array | None) -> stages.Features:
        """Encoded after `turn`."""
        return self.through(Lens(np.eye(3) if turn is None else turn, np.zeros(3)))[1]
