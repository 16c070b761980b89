"""Mending a warp by a search along epipolar lines, as `sccm.model.stages.stereo` explains."""

import cv2
import numpy as np

from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, Map, length, quick_look, ray_grid, resize, row_areas
from sccm.geometry.warp import Warp, enlarge
from sccm.runtime.host.line_search import SPREAD, at_disparity, correlation_of, search_lines

MOST_FEATURES, CHUNK = 4000, 500
CONTRAST = 20.0  # a variance of grey levels at which a feature counts half
LOST = 0.3  # a correlation that falls short by more is no more urgent
OWN_CELLS, OFFERED_CELLS = 2.3, 8  # how far a feature reaches, and how far its disparity is offered
OWN_LEAD, OFFERED_LEAD = -0.05, 0.15  # the gain in correlation that a cell asks for there
TRUST = 0.1  # a new correlation may be this much under the certainty that it overrules
SAME_DEGREES = 0.7  # after a smaller move, a cell keeps its certainty


class _Overlay:
    """Compares A with B as a warp lays it over A, around each cell of the warp."""

    def __init__(self, greys: tuple[Array, Array], each: Map) -> None:
        (self._a, self._b), self._each = greys, each
        self._mean = self._around(self._a)
        self.variance = (self._around(self._a * self._a) - self._mean * self._mean).clip(0)

    @staticmethod
    def _around(values: Array) -> Array:
        return np.asarray(cv2.GaussianBlur(resize(values, len(values) // 2), (5, 5), SPREAD / 2.1))

    def correlation(self, rays: Array) -> Array:
        halves = np.array_split(enlarge(rays, 2), 2)
        laid = np.concatenate([*self._each(lambda half: quick_look(self._b, half), halves)])
        mean, square, product = map(self._around, (laid, laid * laid, laid * self._a))
        return correlation_of(product - mean * self._mean, self.variance, square - mean * mean)


def _features(grey: Array, need: Array) -> Array:
    """The flat indices, rising, of the neediest cells that hold a blob or a saddle."""
    smooth = cv2.GaussianBlur(grey, (7, 7), 1.2)
    xx, yy, xy = (cv2.Sobel(smooth, -1, dx, 2 - dx) for dx in (2, 0, 1))
    strength = resize(cv2.absdiff(xx * yy, xy * xy), len(need))
    cells = np.flatnonzero((strength >= cv2.dilate(strength, np.ones((3, 3), np.uint8))) & (need > 0))
    return np.sort(cells[np.argsort(-need.flat[cells])[:MOST_FEATURES]])


def _nearest(cells: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Maps of the distance to the nearest of these rising flat indices, and of its place among them."""
    is_empty = np.ones(shape, np.uint8)
    is_empty.flat[cells] = 0
    distances, labels = cv2.distanceTransformWithLabels(
        is_empty, cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
    )
    return distances, labels - 1


def _searched(
    greys: tuple[Array, Array], motion: Motion, rays_a: Array, rays_b: Array, to_beat: Array, each: Map
) -> Array:
    parts = each(
        lambda part: search_lines(greys, motion, rays_a[part], rays_b[part], to_beat[part]),
        [np.s_[start : start + CHUNK] for start in range(0, len(rays_a), CHUNK)],
    )
    return np.concatenate([np.zeros(0, np.float32), *parts])


def _certainty_after(before: Array, moves: Array, correlation: Array | float = 1.0) -> Array:
    """On rendered scenes, a match that has moved is right at least about this often."""
    chance = np.square(np.clip(correlation, 0, 1), dtype=np.float32) * (0.3 + before / 2)
    return np.where(length(moves) < np.radians(SAME_DEGREES), before, chance)


def rematched_points(
    greys: tuple[Array, Array],
    rays_a: Array,
    rays_b: Array,
    certainty: Array,
    motion: Motion,
    each: Map = map,
) -> tuple[Array, Array]:
    """New (N, 3) `rays_b` and their certainty, each from its own patch alone."""
    disparities = _searched(greys, motion, rays_a, rays_b, certainty - TRUST, each)
    found = np.where(np.isnan(disparities)[:, None], rays_b, at_disparity(rays_a, disparities, motion))
    return found, _certainty_after(certainty, found - rays_b)


def rematched(greys: tuple[Array, Array], warp: Warp, motion: Motion, wanted: Array, each: Map = map) -> Warp:
    """The greys are float32, with twice the warp's rows. Features are looked for in its `wanted` cells."""
    overlay, grid = _Overlay(greys, each), ray_grid(*wanted.shape)
    before, contrast = overlay.correlation(warp.rays), overlay.variance / (overlay.variance + CONTRAST)
    cells = _features(
        greys[0], (1 - before).clip(0, LOST) * contrast * row_areas(warp.rows)[:, None] * wanted
    )
    rays_a, rays_b = grid.reshape(-1, 3), warp.rays.reshape(-1, 3)
    disparities = _searched(greys, motion, rays_a[cells], rays_b[cells], before.flat[cells], each)
    if not (found := ~np.isnan(disparities)).any():
        return warp

    distances, nearest = _nearest(cells[found], wanted.shape)
    offered, offers = np.flatnonzero(distances < OFFERED_CELLS), warp.rays.copy()
    matches = at_disparity(rays_a.take(offered, 0), disparities[found][nearest.flat[offered]], motion)
    offers.reshape(-1, 3)[offered] = matches
    before, after = (cv2.GaussianBlur(part, (5, 5), 0.8) for part in (before, overlay.correlation(offers)))
    leads = after - before > np.where(distances < OWN_CELLS, OWN_LEAD, OFFERED_LEAD)
    certainty = _certainty_after(warp.certainty, offers - warp.rays, after)
    return warp.where(leads & (after > warp.certainty - TRUST), Warp(offers, certainty))
