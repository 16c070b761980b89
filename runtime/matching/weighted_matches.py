"""What an alignment says, in a few hundred weighted matches and a few shares."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from sccm.geometry.corners import cornerness
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, quick_look, ray_grid, resize, row_areas
from sccm.geometry.warp import Warp
from sccm.geometry.zoom import Lens
from sccm.runtime.matching.views import View

MOST_MATCHES, LEAST_CERTAINTY = 400, 0.15
AGREE_DEGREES, DISAGREE_DEGREES = 0.7, 1.5


def _draw(weights: Array) -> tuple[Array, Array]:
    """Some cells, likelier the heavier, and weights with which they stand for all (priority sampling)."""
    cells = np.flatnonzero(weights)
    priority = weights[cells] / (1 - np.random.default_rng(0).random(len(cells), np.float32))
    order = np.argsort(-priority)
    least = priority[order[MOST_MATCHES]] if len(order) > MOST_MATCHES else 0
    return cells[order[:MOST_MATCHES]], np.maximum(weights[cells[order[:MOST_MATCHES]]], least)


@dataclass(frozen=True)
class WeightedMatches:
    """Matches drawn where a picture has corners and its warp is certain, in the frames of the uploads."""

    rays_a: Array  # (N, 3), in random order
    rays_b: Array
    weights: Array  # (N,): each one's share of all the picture's corners
    unlikeness: Array  # (N,): how much the two differ around it, from 0 to 1

    def agreeing(self, motion: Motion, degrees: float = AGREE_DEGREES) -> Array:
        """The weights of those that fit a motion, and zeros for the rest."""
        return np.asarray(self.weights * (motion.errors(self.rays_a, self.rays_b) < degrees))

    @staticmethod
    def joined(parts: Sequence["WeightedMatches"], without: Sequence[Motion] = ()) -> "WeightedMatches":
        """A sample of them all, less those that one of the motions `without` explains."""
        if len(parts) == 1 and not without:
            return parts[0]
        rays_a, rays_b, weights, unlikeness = map(
            np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)
        )
        for motion in without:
            weights = weights * (motion.errors(rays_a, rays_b) > DISAGREE_DEGREES)
        drawn, weights = _draw(weights)
        return WeightedMatches(rays_a[drawn], rays_b[drawn], weights, unlikeness[drawn])


@dataclass(frozen=True)
class UnmatchedShares:
    """Shares of a picture's corners for which an alignment found nothing."""

    unmatched: float
    unlike: float  # and the other picture looks different there
    despite_coarse: float  # although the coarse pass was sure


def _unlikeness(picture: Array, laid_over: Array) -> Array:
    """For each cell, how much the colours differ once exposure and white balance are taken out."""
    a, b = (np.log(np.asarray(part, np.float32) + 24) for part in (picture, laid_over))
    difference = a - b
    difference -= np.median(difference[::4, ::4], (0, 1))
    size = cv2.transform(np.abs(difference), np.full((1, 3), 1 / 3, np.float32))
    return np.asarray(np.tanh(3 * cv2.blur(size, (3, 3))))


def draw_matches(
    views: tuple[View, View],
    lenses: tuple[Lens, Lens],
    pictures: tuple[Array, Array],
    aligned: Warp,
    coarse_certainty: Array,
) -> tuple[WeightedMatches, UnmatchedShares]:
    """`aligned` is between the `pictures` that the lenses show, and `coarse_certainty` is the coarse pass's certainty."""
    (a, b), step = views, max(1, aligned.rows // 64)
    cells = np.s_[step // 2 :: step, step // 2 :: step]
    certainty = aligned.certainty[cells]
    rays_a, rays_b = (
        lens.to_stored(np.ascontiguousarray(rays[cells]))
        for lens, rays in zip(lenses, (ray_grid(*aligned.certainty.shape), aligned.rays), strict=True)
    )
    corners = resize(a.cornerness if lenses[0].is_plain else cornerness(pictures[0]), *certainty.shape)
    shares = corners * row_areas(len(certainty))[:, None] * a.panorama.covers(rays_a)
    shares = shares / (shares.sum() + 1e-6) * b.panorama.covers(rays_b)
    small_a, small_b = (resize(picture, aligned.rows) for picture in pictures)
    unlikeness = resize(_unlikeness(small_a, quick_look(small_b, aligned.rays)), *certainty.shape)

    doubt = shares * (1 - certainty) ** 2
    unmatched = UnmatchedShares(
        *(float((doubt * part).sum()) for part in (1, unlikeness, resize(coarse_certainty, *doubt.shape)))
    )
    drawn, weights = _draw((shares * certainty**2 * (certainty > LEAST_CERTAINTY)).ravel())
    rays_a, rays_b = (rays.reshape(-1, 3)[drawn] for rays in (rays_a, rays_b))
    return WeightedMatches(rays_a, rays_b, weights, unlikeness.ravel()[drawn]), unmatched
