"""Sliding patches of A along their epipolar lines in B. A list of P values is a (B, C, 1, P) map.

Patches are square in Mercator's chart around the baseline. There a match keeps its azimuth and only gains height, and
a surface that faces the cameras keeps its shape. That gain in height is the disparity.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.model import chart, resampling
from sccm.model.chart import constant
from sccm.model.resampling import cross, dot, unit
from sccm.runtime.host.line_search import (
    COST_A_PIXEL,
    LEAD_OVER_RIVALS,
    LEAD_OVER_START,
    LEAST_CORRELATION,
    MAX_GROWTH,
    MAX_STEP,
    NOISE,
    RADIUS,
    REACH,
    SPREAD,
)

SEAM_MARGIN = 192  # pixels that a strip may run across the seam. Only one beside a pole runs farther.
_SIDE, _PLACES = 2 * RADIUS + 1, 2 * REACH + 1


def bell(radius: int, spread: float) -> Tensor:
    return (-(torch.arange(-radius, radius + 1) ** 2) / (2 * spread**2)).softmax(0)


def correlation_of(covariance: Tensor, variance_a: Tensor, variance_b: Tensor) -> Tensor:
    return covariance / ((variance_a.relu() + NOISE) * (variance_b.relu() + NOISE)).sqrt()


def _sinh(values: Tensor) -> Tensor:
    return (values.exp() - (-values).exp()) / 2


class _Strips(nn.Module):
    """(B, P, _SIDE, 2 reach + 1) pixels along epipolar lines. Only a few knots on their edges are projected exactly."""

    def __init__(self, reach: int) -> None:
        super().__init__()
        knots = 2 + reach // 8
        along = np.vander(np.linspace(-1, 1, 2 * reach + 1), knots) @ np.linalg.inv(
            np.vander(np.linspace(-1, 1, knots))
        )
        to_pixels = np.kron(np.linspace([1, 0], [0, 1], _SIDE), along).T
        self.to_pixels = constant(
            torch.tensor(np.vstack([np.kron(to_pixels, side) for side in np.eye(2)])).float()
        )
        self.along = constant(torch.linspace(-reach, reach, knots).repeat(2)[:, None])
        self.aside = constant(torch.tensor([-RADIUS, RADIUS]).repeat_interleave(knots)[:, None].float())

    def forward(self, grey: Tensor, lines: tuple[Tensor, ...], middles: Tensor, steps: Tensor) -> Tensor:
        """The ray at height h of a line is along `outward` + sinh(h) `axis`."""
        (axis, outward, across), columns = lines, grey.shape[3]
        aside = self.aside * steps
        rays = (outward + aside * across) / (1 + aside * aside).sqrt() + _sinh(
            middles + steps * self.along
        ) * axis
        u, v = resampling.chart_of(rays)
        u = (u - 2 * torch.floor((u - u[:, :, :1]) / 2 + 0.5)) * (columns / (columns + 2 * SEAM_MARGIN))
        grid = (torch.cat([u, v], 2)[:, 0].transpose(1, 2) @ self.to_pixels).unflatten(2, (-1, 2))
        pixels = functional.grid_sample(chart.wrap(grey, SEAM_MARGIN), grid, align_corners=False)
        return pixels.reshape(-1, steps.shape[3], _SIDE, pixels.shape[3] // _SIDE)


def _cost(correlation: Tensor) -> Tensor:
    return (1.03 - correlation.clamp_max(1.0)).log()


def _height(along: Tensor) -> tuple[Tensor, Tensor]:
    """Of a ray with this component along the axis, and the height's cosh."""
    along = along.clamp(-0.9999, 0.9999)
    return ((1 + along) / (1 - along)).log() / 2, torch.rsqrt(1 - along * along)


class LineSearch(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.patches, self.strips = _Strips(RADIUS), _Strips(REACH + RADIUS)
        weights, ones = bell(RADIUS, SPREAD), torch.eye(_PLACES)
        # Row i of a patch's products with a strip counts for the places that lie i to its left.
        diagonals = torch.stack([functional.pad(ones, (at, _SIDE - 1 - at)) for at in range(_SIDE)], 1)
        self.bell, self.window = constant(weights[None]), constant(weights[:, None] * weights)
        self.diagonals, self.sliding_bell = constant(diagonals.flatten(1)), constant(weights @ diagonals)
        self.places = constant(torch.arange(-REACH, REACH + 1).float()[:, None])

    def _correlations(self, patches: Tensor, strips: Tensor) -> Tensor:
        """(B, 1, _PLACES, P): each patch's at each place in its strip."""
        patches = patches - (patches.flatten(2) @ self.window.reshape(-1, 1))[..., None]
        weighted = patches * self.window
        variance = (weighted * patches).flatten(2).sum(2)
        covariance = self.diagonals @ (weighted.transpose(2, 3) @ strips).flatten(2).transpose(1, 2)
        mean, square = (
            self.sliding_bell @ (self.bell @ part).flatten(2).transpose(1, 2)
            for part in (strips, strips * strips)
        )
        return correlation_of(covariance, variance[:, None], square - mean * mean)[:, None]

    @staticmethod
    def _summits(values: Tensor) -> tuple[Tensor, Tensor]:
        """Each peak raised to the top of its parabola, and the shift to that top."""
        rise = values - torch.cat([values[:, :, 1:2], values[:, :, :-1]], 2)
        fall = values - torch.cat([values[:, :, 1:], values[:, :, -2:-1]], 2)
        shifts = torch.where(
            torch.minimum(rise, fall) < 0, 0.0, (rise - fall) / (2 * (rise + fall).abs() + 1e-6)
        )
        return values + shifts * (rise - fall) / 4, shifts

    def forward(
        self,
        greys: tuple[Tensor, Tensor],
        rotation: Tensor,
        axis: Tensor,
        rays: tuple[Tensor, Tensor],
        to_beat: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Disparities around matches whose correlations are `to_beat`, and whether each is clearly better."""
        at_infinity, axis = resampling.turned(rays[0], rotation.transpose(1, 2)), axis[..., None, None]
        across = unit(cross(at_infinity, axis))
        lines = axis, cross(axis, across), across
        (in_a, size_a), (in_b, size_b) = (_height(dot(each, axis)) for each in (at_infinity, rays[1]))
        # A step is one pixel of whichever picture shows the place less sharply.
        steps = torch.minimum(torch.maximum(size_b, size_a), MAX_GROWTH * size_a) * (
            math.pi / greys[0].shape[2]
        )
        steps = steps.clamp_max(MAX_STEP)
        middles = torch.maximum(in_b, in_a + (REACH - 2) * steps)  # nothing lies beyond infinity
        patches = self.patches(
            greys[0], tuple(resampling.turned(part, rotation) for part in lines), in_a, steps
        )
        correlations, shifts = self._summits(
            self._correlations(patches, self.strips(greys[1], lines, middles, steps))
        )

        from_start = (self.places + (middles - in_b) / steps).abs()
        nearby = torch.where(from_start < 1.5, correlations, LEAST_CORRELATION).amax(2, keepdim=True)
        costs = _cost(correlations) + COST_A_PIXEL * from_start
        least = costs.amin(2, keepdim=True)
        best = torch.where(costs > least, 2.0 * REACH, self.places + shifts).amin(2, keepdim=True)
        rivals = torch.where((self.places - (best + 0.5).floor()).abs() > 2, costs, 10.0).amin(
            2, keepdim=True
        )
        bar = torch.minimum(
            _cost(torch.maximum(to_beat, nearby)) - LEAD_OVER_START, rivals - LEAD_OVER_RIVALS
        )
        return middles + steps * best - in_a, least < bar


def at_disparity(rays_a: Tensor, disparities: Tensor, rotation: Tensor, axis: Tensor) -> Tensor:
    at_infinity, axis = resampling.turned(rays_a, rotation.transpose(1, 2)), axis[..., None, None]
    sinh = _sinh(disparities)
    return unit(at_infinity + (((1 + sinh * sinh).sqrt() - 1) * dot(at_infinity, axis) + sinh) * axis)
