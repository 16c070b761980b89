"""Mending a warp by a search along epipolar lines, wherever it lays the wrong part of B over a feature of A.

The aligner sees B as a smooth warp has bent it, so it misses thin things and the edges of near ones. The search
compares patches unbent. What it finds is offered to the cells around, which take it if B then fits them better.
"""

import functools
import math

import torch
from torch import Tensor, nn

from sccm.geometry.sphere import row_areas
from sccm.model import chart, resampling
from sccm.model.chart import channels_first, constant
from sccm.model.resampling import blurred, shifted, shrunk
from sccm.model.stages.line_search import LineSearch, at_disparity, correlation_of
from sccm.model.stages.tensors import RayMap, point_maps, point_tensors, warp_tensors
from sccm.runtime.host.line_search import SPREAD
from sccm.runtime.host.stereo import (
    CONTRAST,
    LOST,
    OFFERED_CELLS,
    OFFERED_LEAD,
    OWN_CELLS,
    OWN_LEAD,
    SAME_DEGREES,
    TRUST,
)

FEATURES = 3840  # the most that TensorRT's TopK gives
_KEY = 16.0  # a squared distance times this, plus a disparity, is ordered by the distance


def _certainty_after(before: Tensor, moves: Tensor, correlation: Tensor | float) -> Tensor:
    """On rendered scenes, a match that has moved is right at least about this often."""
    has_stayed = resampling.dot(moves, moves) < math.radians(SAME_DEGREES) ** 2
    return torch.where(has_stayed, before, correlation * correlation * (0.3 + before / 2))


def _around(values: Tensor) -> Tensor:
    return blurred(shrunk(values, 2), SPREAD / 2.1, 2)


def _blobs(grey: Tensor) -> Tensor:
    """Whether each cell holds a blob or a saddle that is stronger than its neighbours'."""
    above, level, below = shifted(blurred(grey, 0.7, 1), 1, 2)
    (left, _, right), (fall_left, _, fall_right) = shifted(level, 1, 3), shifted(below - above, 1, 3)
    twist = (fall_right - fall_left) / 4
    strongest = strength = ((left + right - 2 * level) * (above + below - 2 * level) - twist * twist).abs()
    for axis in (2, 3):
        strongest = functools.reduce(torch.maximum, shifted(strongest, 1, axis))
    return strength >= strongest


def _nearest(keys: Tensor) -> Tensor:
    """Each cell's least key within reach, counting the squared distance to it: a bounded distance transform."""
    reach = OFFERED_CELLS - 1
    for axis in (2, 3):
        copies = shifted(keys, reach, axis)
        for step in range(1, reach + 1):
            keys = torch.minimum(
                keys, torch.minimum(copies[reach - step], copies[reach + step]) + _KEY * step**2
            )
    return keys


class RematchWarp(nn.Module):
    """The greys have twice the warp's `rows`. Features are looked for in its `wanted` cells."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self.search, self.cells = LineSearch(), RayMap(rows)
        self.areas = constant(torch.tensor(row_areas(rows))[:, None])

    def _features(self, need: Tensor) -> tuple[Tensor, Tensor]:
        """The flat indices of the neediest cells, and their need. Peaks are apart, so one of four cells is ranked."""
        rows, columns = need.shape[2:]
        corners = [need[:, 0, down::2, across::2].flatten(1) for down in (0, 1) for across in (0, 1)]
        most, block = functools.reduce(torch.maximum, corners).topk(min(FEATURES, rows * columns // 8))
        chosen = [corner.gather(1, block) < most for corner in corners[:3]]
        within = torch.where(
            chosen[0], torch.where(chosen[1], torch.where(chosen[2], 1.0, 0.0) + columns, 1.0), 0.0
        )
        row = torch.floor((block.float() + 0.5) / (columns // 2))
        return (2 * block.float() + row * columns + within).long(), most

    def forward(
        self,
        grey_a: Tensor,
        grey_b: Tensor,
        rays: Tensor,
        certainty: Tensor,
        wanted: Tensor,
        rotation: Tensor,
        translation: Tensor,
    ) -> tuple[Tensor, Tensor]:
        a, b, certainty = grey_a.float()[:, None] - 128, grey_b.float()[:, None] - 128, certainty[:, None]
        rays, grid, mean = channels_first(rays), self.cells(), _around(a)
        variance, wide_b = (_around(a * a) - mean * mean).relu(), chart.wrap(b, 1)

        def correlation(rays: Tensor) -> Tensor:
            laid = resampling.lay_over(wide_b, chart.enclose(rays), 2)
            theirs, square, product = (_around(part) for part in (laid, laid * laid, laid * a))
            return correlation_of(product - theirs * mean, variance, square - theirs * theirs)

        before = correlation(rays)
        need = (
            (1 - before).clamp(0.0, LOST)
            * variance
            / (variance + CONTRAST)
            * self.areas
            * wanted.float()[:, None]
        )
        cells, urgency = self._features(torch.where(_blobs(shrunk(a, 2)), need, 0.0))

        def at_features(maps: Tensor) -> Tensor:
            return torch.stack([part.gather(1, cells) for part in maps.flatten(2).unbind(1)], 1)[:, :, None]

        matches = at_features(grid.expand(a.shape[0], -1, -1, -1)), at_features(rays)
        disparities, is_clear = self.search((a, b), rotation, translation, matches, at_features(before))
        nowhere = _KEY * OFFERED_CELLS**2
        found = torch.where(
            is_clear.flatten(1) & (urgency > 0), disparities.flatten(1).clamp(-1.0, 13.0) + 2, nowhere
        )
        keys = _nearest(
            torch.full_like(need, nowhere).flatten(1).scatter(1, cells, found).reshape(need.shape)
        )
        squares = torch.floor(keys / _KEY)
        offered = at_disparity(grid, keys - _KEY * squares - 2, rotation, translation)
        offers = torch.where(keys < nowhere, offered, rays)

        before, after = (blurred(part, 0.8, 2) for part in (before, correlation(offers)))
        leads = after - before > torch.where(squares < OWN_CELLS**2, OWN_LEAD, OFFERED_LEAD)
        taken = leads & (after > certainty - TRUST)
        lowered = torch.where(
            taken, _certainty_after(certainty, offers - rays, after.clamp(0.0, 1.0)), certainty
        )
        return warp_tensors(torch.cat([torch.where(taken, offers, rays), lowered], 1))


class RematchPoints(nn.Module):
    """New matches and their certainty, each from its own patch alone."""

    def __init__(self) -> None:
        super().__init__()
        self.search = LineSearch()

    def forward(
        self,
        grey_a: Tensor,
        grey_b: Tensor,
        rays_a: Tensor,
        rays_b: Tensor,
        certainty: Tensor,
        rotation: Tensor,
        translation: Tensor,
    ) -> tuple[Tensor, Tensor]:
        greys = grey_a.float()[:, None] - 128, grey_b.float()[:, None] - 128
        ours, theirs, certainty = point_maps(rays_a), point_maps(rays_b), certainty[:, None, None]
        disparities, is_clear = self.search(greys, rotation, translation, (ours, theirs), certainty - TRUST)
        found = torch.where(is_clear, at_disparity(ours, disparities, rotation, translation), theirs)
        return point_tensors(found), _certainty_after(certainty, found - theirs, 1.0)[:, 0, 0]
