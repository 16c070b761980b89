"""One look at a pair through two lenses: a coarse pass, an alignment, and the matches that they give."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from sccm.geometry.corners import cornerness
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, quick_look, ray_grid, resize, row_areas
from sccm.geometry.warp import Warp
from sccm.geometry.zoom import Lens
from sccm.runtime.matching import stages
from sccm.runtime.matching.views import View
from sccm.runtime.timing import Stopwatch

CYCLE_DEGREES = 5.0
MIN_COVERAGE = 0.4  # a small crop must not pass on a few chance matches
WITNESSES, LEAST_CERTAINTY = 400, 0.15
AGREE_DEGREES, DISAGREE_DEGREES = 0.7, 1.5
NO_AXIS = np.zeros(3)


def masked(warp: Warp, source: View, target: View) -> Warp:
    """Certainty is zero where a cell or its target is masked or outside a crop."""
    certainty = warp.certainty
    if source.panorama.valid is not None:
        certainty = certainty * source.valid(warp.rows)
    if target.panorama.valid is not None:
        certainty = certainty * target.panorama.covers(warp.rays)
    return Warp(warp.rays, certainty)


def support_of(warp: Warp, a: View, b: View, motion: Motion | None = None, degrees: float = 0) -> float:
    """The share of the unmasked sphere that is matched certainly, and within `degrees` of a motion if one is given."""
    step = max(1, warp.rows // 32)
    cells = np.s_[step // 2 :: step, step // 2 :: step]
    shares = warp.certainty[cells] ** 2
    if motion:
        shares *= motion.errors(ray_grid(*warp.certainty.shape)[cells], warp.rays[cells]) < degrees
    return float(np.average(shares.mean(1), weights=row_areas(warp.rows)[cells[0]])) / _common(a, b)


def _common(a: View, b: View) -> float:
    return max(min(a.coverage, b.coverage), MIN_COVERAGE)


@dataclass(frozen=True)
class Witnesses:
    """Matches drawn where a picture has corners and its warp is certain, in the frames of the uploads."""

    rays_a: Array  # (N, 3), in random order
    rays_b: Array
    weights: Array  # (N,): each one's share of all the picture's corners
    unlikeness: Array  # (N,): how much the two differ around it, from 0 to 1

    def agreeing(self, motion: Motion, degrees: float = AGREE_DEGREES) -> Array:
        """The weights of those that fit a motion, and zeros for the rest."""
        return np.asarray(self.weights * (motion.errors(self.rays_a, self.rays_b) < degrees))

    @staticmethod
    def joined(parts: Sequence["Witnesses"], without: Sequence[Motion] = ()) -> "Witnesses":
        """A sample of them all, less those that one of the motions `without` explains."""
        if len(parts) == 1 and not without:
            return parts[0]
        rays_a, rays_b, weights, unlikeness = map(
            np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)
        )
        for motion in without:
            weights = weights * (motion.errors(rays_a, rays_b) > DISAGREE_DEGREES)
        drawn, weights = _draw(weights)
        return Witnesses(rays_a[drawn], rays_b[drawn], weights, unlikeness[drawn])


@dataclass(frozen=True)
class Contrary:
    """Shares of a picture's corners for which an alignment found nothing."""

    unmatched: float
    unlike: float  # and the other picture looks different there
    betrayed: float  # although the coarse pass was sure


def _unlikeness(picture: Array, laid_over: Array) -> Array:
    """For each cell, how much the colours differ once exposure and white balance are taken out."""
    a, b = (np.log(np.asarray(part, np.float32) + 24) for part in (picture, laid_over))
    difference = a - b
    difference -= np.median(difference[::4, ::4], (0, 1))
    size = cv2.transform(np.abs(difference), np.full((1, 3), 1 / 3, np.float32))
    return np.asarray(np.tanh(3 * cv2.blur(size, (3, 3))))


@dataclass(eq=False)
class Sighting:
    """A coarse pass and what is derived from it, in one direction. Its warps are between the shown pictures."""

    views: tuple[View, View]
    lenses: tuple[Lens, Lens]
    pictures: tuple[Array, Array]
    there: Warp
    back: Warp | None
    guided: bool
    watch: Stopwatch = field(repr=False)

    def reversed(self) -> "Sighting":
        assert self.back is not None
        return Sighting(
            self.views[::-1],
            self.lenses[::-1],
            self.pictures[::-1],
            self.back,
            self.there,
            self.guided,
            self.watch,
        )

    def stored(self, warp: Warp) -> Warp:
        """One of its warps in the frames of the uploads, masked."""
        source, target = self.lenses
        rays, certainty = warp.rays, warp.certainty
        if not source.is_plain:
            rays, certainty = warp.at(source.to_shown(ray_grid(*certainty.shape)))
        return masked(Warp(target.to_stored(rays), certainty), *self.views)

    @functools.cached_property
    def checked(self) -> Warp:
        return self.there if self.back is None else self.there.checked_by(self.back, CYCLE_DEGREES)

    @functools.cached_property
    def coarse(self) -> Warp:
        return self.stored(self.checked)

    @functools.cached_property
    def aligned(self) -> Warp:
        backend = self.views[0].backend
        if not backend.spec.align_rows:
            return self.checked
        with self.watch("align"):
            return stages.align(backend, *self.pictures, self.checked, backend.spec.align_rows[0], False)

    @functools.cached_property
    def testimony(self) -> tuple[Witnesses, Contrary]:
        aligned, (a, b) = self.aligned, self.views
        with self.watch("search"):
            step = max(1, aligned.rows // 64)
            cells = np.s_[step // 2 :: step, step // 2 :: step]
            shown, certainty = aligned.rays[cells], aligned.certainty[cells]
            rays_a = self.lenses[0].to_stored(np.ascontiguousarray(ray_grid(*aligned.certainty.shape)[cells]))
            rays_b = self.lenses[1].to_stored(np.ascontiguousarray(shown))
            corners = a.cornerness if self.lenses[0].is_plain else cornerness(self.pictures[0])
            shares = (
                resize(corners, *certainty.shape)
                * row_areas(len(certainty))[:, None]
                * a.panorama.covers(rays_a)
            )
            shares /= shares.sum() + 1e-6
            shares *= b.panorama.covers(rays_b)
            small_a, small_b = (resize(picture, aligned.rows) for picture in self.pictures)
            unlikeness = resize(_unlikeness(small_a, quick_look(small_b, aligned.rays)), *certainty.shape)
            doubt, promised = shares * (1 - certainty) ** 2, resize(self.checked.certainty, *certainty.shape)
            contrary = Contrary(*(float((doubt * factor).sum()) for factor in (1, unlikeness, promised)))
            weights = (shares * certainty**2 * (certainty > LEAST_CERTAINTY)).ravel()
            drawn, worth = _draw(weights)
            rays_a, rays_b = (part.reshape(-1, 3)[drawn] for part in (rays_a, rays_b))
            return Witnesses(rays_a, rays_b, worth, unlikeness.ravel()[drawn]), contrary

    @functools.cached_property
    def testimony_back(self) -> Witnesses:
        """Of an alignment from B to A, with the sides as in `testimony`."""
        heard = self.reversed().testimony[0]
        return Witnesses(heard.rays_b, heard.rays_a, heard.weights, heard.unlikeness)

    @property
    def heard(self) -> list[Witnesses]:
        """What has been aligned so far."""
        return [self.testimony[0], *([self.testimony_back] if "testimony_back" in vars(self) else [])]


def _draw(weights: Array) -> tuple[Array, Array]:
    """Some cells, likelier the heavier, and weights with which they stand for all (priority sampling)."""
    cells = np.flatnonzero(weights)
    priority = weights[cells] / (1 - np.random.default_rng(0).random(len(cells), np.float32))
    order = np.argsort(-priority)
    least = priority[order[WITNESSES]] if len(order) > WITNESSES else 0
    return cells[order[:WITNESSES]], np.maximum(weights[cells[order[:WITNESSES]]], least)


def sight(
    a: View,
    b: View,
    turns: tuple[Array | None, Array | None],
    watch: Stopwatch,
    epipole: Array | None = None,
    zoom: float = 1.0,
) -> Sighting:
    """A coarse pass. With an epipole, each picture can be zoomed towards the other until near things look alike."""
    axis = NO_AXIS if epipole is None else epipole
    first, second = (
        Lens(np.eye(3) if turn is None else turn, side * axis, zoom)
        for turn, side in zip(turns, (-1, 1), strict=True)
    )
    with watch("encode"):
        (picture_a, features_a), (picture_b, features_b) = a.through(first), b.through(second)
    with watch("match"):
        there, *back = stages.match(a.backend, features_a, features_b, epipole)
    return Sighting(
        (a, b),
        (first, second),
        (picture_a, picture_b),
        there,
        back[0] if back else None,
        epipole is not None,
        watch,
    )
