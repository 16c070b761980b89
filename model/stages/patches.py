"""Sharpening matches by sliding small patches over each other (Lucas and Kanade's method).

A patch is square on A's tangent plane. The warp's local affine map gives its shape in B, and only its place is sought.
A list of P values is a (B, C, 1, P) map, and a patch's pixels take the third axis.
"""

import math

import torch
from torch import Tensor, nn

from sccm.model import resampling
from sccm.model.chart import constant, window_offsets
from sccm.model.resampling import cross, length, unit
from sccm.model.stages.line_search import bell
from sccm.model.stages.tensors import point_maps, point_tensors
from sccm.runtime.host.patches import MAX_SINE, MAX_SLIDE, MIN_CORRELATION, RADIUS, SPREAD, STEPS, STIFFNESS

_SIDE = 2 * RADIUS + 1
Two = tuple[Tensor, Tensor]


class _Place:
    """Where patches lie in a grey panorama of `rows`, which fills the top left of its canvas."""

    def __init__(self, canvas: Tensor, rows: Tensor, rays: Tensor, sides: Two) -> None:
        """`sides` says how the ray changes with a step along each side of the patch."""
        self.canvas, self.rows, (x, _, z) = canvas, rows, rays.split(1, 1)
        ring = (x * x + z * z).clamp_min(1e-3)
        self.centre = resampling.chart_of(rays)
        self.across = [(z * side[:, :1] - x * side[:, 2:]) / (math.pi * ring) for side in sides]
        self.down = [side[:, 1:2] / (math.pi / 2 * ring.sqrt()) for side in sides]

    def chart_at(self, steps: Two) -> Two:
        u, v = self.centre
        return (
            u + steps[0] * self.across[0] + steps[1] * self.across[1],
            v + steps[0] * self.down[0] + steps[1] * self.down[1],
        )

    def pixels(self, steps: Two) -> Tensor:
        (u, v), (height, width) = self.chart_at(steps), self.canvas.shape[2:]
        x = (
            u + 1 - 2 * torch.floor((u + 1) / 2)
        ) * self.rows + 1  # past the column that continues it on the left
        return resampling.read(self.canvas, x * (2 / width) - 1, (v + 1) * self.rows / height - 1)


class SharpenMatches(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.offsets, self.wide = (
            constant(window_offsets(reach).T[..., None]) for reach in (RADIUS, RADIUS + 1)
        )
        weights = bell(RADIUS, SPREAD)
        self.weights = constant((weights[:, None] * weights).reshape(1, -1))
        self.down = constant(torch.tensor([0, 1, 1e-6])[None, :, None, None])

    def _centred(self, patches: Tensor) -> Tensor:
        return patches - self.weights @ patches

    def _normalised(self, patches: Tensor) -> Two:
        patches = self._centred(patches)
        size = (self.weights @ (patches * patches) + 1).sqrt()  # one level of noise
        return patches / size, size

    def _slid(self, a: _Place, b: _Place) -> tuple[Two, Tensor]:
        """How far each patch must slide in B, and how well it then correlates."""
        wide = a.pixels((self.wide[0], self.wide[1])).unflatten(2, (_SIDE + 2, _SIDE + 2))
        template, size = self._normalised(wide[:, :, 1:-1, 1:-1].flatten(2, 3))
        east, south = (
            self._centred(difference.flatten(2, 3) / (2 * size))
            for difference in (
                wide[:, :, 1:-1, 2:] - wide[:, :, 1:-1, :-2],
                wide[:, :, 2:, 1:-1] - wide[:, :, :-2, 1:-1],
            )
        )
        ee, ss = (self.weights @ (slope * slope) + STIFFNESS for slope in (east, south))
        es = self.weights @ (east * south)
        determinant, right, down = ee * ss - es * es, torch.zeros_like(ee), torch.zeros_like(ee)
        for _ in range(STEPS):
            seen = self._normalised(b.pixels((self.offsets[0] + right, self.offsets[1] + down)))[0]
            to_east, to_south = (
                self.weights @ (slope * (template - seen)) - STIFFNESS / 4 * slide
                for slope, slide in ((east, right), (south, down))
            )
            right = right + (ss * to_east - es * to_south) / determinant
            down = down + (ee * to_south - es * to_east) / determinant
        return (right, down), self.weights @ (template * seen)

    def forward(self, rays_a: Tensor, rays_b: Tensor, slopes: Tensor, rows: Tensor, *greys: Tensor) -> Two:
        """Better `rays_b`, and 1 for those that found a fit. `greys` and their `rows` are A's and B's, in rising size."""
        ours, theirs = point_maps(rays_a), point_maps(rays_b)
        east = unit(cross(self.down, ours))
        sides_a, sides_b = (
            (east, cross(ours, east)),
            (point_maps(slopes[:, :, 0]), point_maps(slopes[:, :, 1])),
        )
        growth = length(cross(*sides_b)).sqrt().clamp(0.3, 3.0)
        usable = torch.maximum(ours[:, 1:2].abs(), theirs[:, 1:2].abs()) < MAX_SINE
        sizes, fitted = rows[..., None, None].split(1, 1), torch.zeros_like(growth)
        for level in range(0, len(greys), 2):
            # A step is one pixel of whichever picture shows the place less sharply.
            step = math.pi / torch.minimum(sizes[level], sizes[level + 1] * growth)
            a, b = (
                _Place(greys[at].float()[:, None], sizes[at], rays, (sides[0] * step, sides[1] * step))
                for at, rays, sides in ((level, ours, sides_a), (level + 1, theirs, sides_b))
            )
            slide, correlation = self._slid(a, b)
            kept = (
                usable
                & (correlation > MIN_CORRELATION)
                & (torch.maximum(slide[0].abs(), slide[1].abs()) < MAX_SLIDE)
            )
            theirs = torch.where(kept, resampling.rays_at(*b.chart_at(slide)), theirs)
            fitted = torch.where(kept, 1.0, fitted)
        return point_tensors(theirs), fitted[:, 0, 0]
