"""One coarse pass over a pair through two lenses, its alignment, and the matches that they give."""

from dataclasses import dataclass, field

import numpy as np

from sccm.base.lazy import lazy
from sccm.base.parallel import map_for
from sccm.base.spec import CYCLE_DEGREES
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, ray_grid, row_areas
from sccm.geometry.warp import Warp
from sccm.geometry.zoom import Lens
from sccm.runtime.matching import stages
from sccm.runtime.matching.views import View, shown
from sccm.runtime.matching.weighted_matches import UnmatchedShares, WeightedMatches, draw_matches
from sccm.runtime.timing import Stopwatch

MIN_COVERAGE = 0.4  # a small crop must not pass on a few chance matches
LARGE_ROWS = 256  # a larger warp is worth two threads
NO_AXIS = np.zeros(3)


def masked(warp: Warp, source: View, target: View) -> Warp:
    """Certainty is zero where a cell or its target is masked or outside a crop."""
    certainty = warp.certainty
    if source.panorama.valid is not None:
        certainty = certainty * source.valid(warp.rows)
    if target.panorama.valid is not None:
        bands = np.array_split(warp.rays, 2 if warp.rows > LARGE_ROWS else 1)
        certainty = certainty * np.concatenate([*map_for(target.backend)(target.panorama.covers, bands)])
    return Warp(warp.rays, certainty)


def support_of(warp: Warp, a: View, b: View, motion: Motion | None = None, degrees: float = 0) -> float:
    """The share of the unmasked sphere that is matched certainly, and within `degrees` of a motion if one is given."""
    step = max(1, warp.rows // 32)
    cells = np.s_[step // 2 :: step, step // 2 :: step]
    shares = warp.certainty[cells] ** 2
    if motion:
        shares *= motion.errors(ray_grid(*warp.certainty.shape)[cells], warp.rays[cells]) < degrees
    common = max(min(a.coverage, b.coverage), MIN_COVERAGE)
    return float(np.average(shares.mean(1), weights=row_areas(warp.rows)[cells[0]])) / common


@dataclass(frozen=True)
class Proposal:
    """What the medium model's heads say of a pair."""

    motion: Motion
    log_odds: float  # of both directions being within 20 degrees


@dataclass(eq=False)
class CoarsePass:
    """A coarse pass and what is derived from it, in one direction. Its warps are between the shown pictures."""

    views: tuple[View, View]
    lenses: tuple[Lens, Lens]
    pictures: tuple[Array, Array]
    there: Warp
    back: Warp | None
    guided: bool
    watch: Stopwatch = field(repr=False)
    alignment: Warp | None = field(default=None, repr=False)  # None until the aligner has run
    proposal: Proposal | None = None
    _backward: WeightedMatches | None = field(default=None, init=False, repr=False)

    def reversed(self) -> "CoarsePass":
        assert self.back is not None
        sides = self.views[::-1], self.lenses[::-1], self.pictures[::-1]
        return CoarsePass(*sides, self.back, self.there, self.guided, self.watch)

    def stored(self, warp: Warp) -> Warp:
        """One of its warps in the frames of the uploads, masked."""
        source, target = self.lenses
        rays, certainty = warp.rays, warp.certainty
        if not source.is_plain:
            rays, certainty = warp.at(source.to_shown(ray_grid(*certainty.shape)))
        return masked(Warp(target.to_stored(rays), certainty), *self.views)

    @lazy
    def checked(self) -> Warp:
        return self.there if self.back is None else self.there.checked_by(self.back, CYCLE_DEGREES)

    @lazy
    def coarse(self) -> Warp:
        return self.stored(self.checked)

    @lazy
    def drawn(self) -> tuple[WeightedMatches, UnmatchedShares]:
        """The matches of its alignment."""
        return draw_matches(
            self.views, self.lenses, self.pictures, self.alignment or self.checked, self.checked.certainty
        )

    def aligned_matches(self) -> list[WeightedMatches]:
        """Those that are `drawn`, and those of `align_backward` if that has been run."""
        return [self.drawn[0], *([self._backward] if self._backward else [])]

    def align(self) -> Warp:
        """Runs the aligner, unless it has run."""
        backend = self.views[0].backend
        if self.alignment is None and backend.spec.align_rows:
            with self.watch("align"):
                self.alignment = stages.refine(backend, *self.pictures, self.checked, backend.spec.rows)
        return self.alignment or self.checked

    def align_forward(self) -> tuple[WeightedMatches, UnmatchedShares]:
        self.align()
        with self.watch("search"):
            return self.drawn

    def align_backward(self) -> WeightedMatches:
        """Runs the aligner from B to A, the first time. The sides are as in `align_forward`."""
        if self._backward is None:
            found = self.reversed().align_forward()[0]
            self._backward = WeightedMatches(found.rays_b, found.rays_a, found.weights, found.unlikeness)
        return self._backward


def run_coarse_pass(
    a: View,
    b: View,
    turns: tuple[Array | None, Array | None],
    watch: Stopwatch,
    epipole: Array | None = None,
    zoom: float = 1.0,
    align: bool = True,
) -> CoarsePass:
    """A coarse pass. With an epipole, each picture can be zoomed towards the other until near things look alike.

    Unless `align`, the aligner is left for later, in case the pass finds nothing.
    """
    axis = NO_AXIS if epipole is None else epipole
    first, second = (
        Lens(np.eye(3) if turn is None else turn, side * axis, zoom)
        for turn, side in zip(turns, (-1, 1), strict=True)
    )
    with watch("encode"):
        (picture_a, features_a), (picture_b, features_b) = shown([(a, first), (b, second)])
    with watch("match"):
        if align and a.backend.spec.align_rows:
            warps = stages.match_and_align(a.backend, (picture_a, picture_b), features_a, features_b, epipole)
        else:
            warps = stages.match(a.backend, features_a, features_b, epipole)
    back, aligned = [*warps[1:], None, None][:2]
    sides = (a, b), (first, second), (picture_a, picture_b)
    return CoarsePass(*sides, warps[0], back, epipole is not None, watch, aligned)
