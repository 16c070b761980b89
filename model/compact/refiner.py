"""Refinement at stride 8: each cell searches a window around its target, on the sphere."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.model import chart
from sccm.model.chart import (
    channels_first,
    channels_last,
    constant,
    full_precision,
    to_rays,
    to_uv,
    window_offsets,
)
from sccm.model.compact.epipolar import line_in_window
from sccm.model.compact.layers import RingConvs, join, silent_linear

RADIUS = 3
WINDOW = (2 * RADIUS + 1) ** 2
SHARPNESS = 12.0  # turns cosines into logits
CUES = 9


class _QueryGradient(torch.autograd.Function):
    """Passes cosines through, and their gradient to the query descriptors alone.

    Both directions are trained, so every descriptor is a query too, and no dense gradient is ever built.
    """

    @staticmethod
    def forward(context: Any, descriptors: Tensor, index: Tensor, cosines: Tensor) -> Tensor:
        context.save_for_backward(descriptors, index)
        return cosines.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        descriptors, index = context.saved_tensors
        keys = chart.swap_sides(descriptors).flatten(0, 1)
        rows = index + torch.arange(len(index), device=index.device)[:, None, None] * index.shape[1]
        weights = gradient.flatten(0, 1).contiguous()
        pulled = functional.embedding_bag(rows.flatten(0, 1), keys, mode="sum", per_sample_weights=weights)
        return pulled.reshape(descriptors.shape), None, None


class Volume(NamedTuple):
    descriptors: Tensor  # (2B, N, C)
    cosines: Tensor  # (B, N, N) of A's with B's, without gradient

    def _at(self, index: Tensor) -> Tensor:
        """One table serves both directions: A's cells read along its rows, and B's along its columns."""
        pairs, count = index.shape[0] // 2, index.shape[1]
        cells = torch.arange(count, device=index.device)[:, None]
        firsts = torch.arange(pairs, device=index.device)[:, None, None] * count**2
        flat = torch.cat([index[:pairs] + (firsts + cells * count), index[pairs:] * count + (firsts + cells)])
        return self.cosines.flatten().index_select(0, flat.flatten()).reshape(index.shape).float()

    def read(self, index: Tensor) -> Tensor:
        if not self.descriptors.requires_grad:
            return self._at(index)
        index = index.clamp(0, self.cosines.shape[2] - 1)  # a diverged run must reach its non-finite loss
        found = self._at(index)
        return cast(Tensor, _QueryGradient.apply(self.descriptors, index, found))  # type: ignore[no-untyped-call]


class Refinement(NamedTuple):
    centre: Tensor  # (2B, H, W, 2) the window's chart coordinates
    raw_logits: Tensor  # (2B, H, W, WINDOW) from the descriptors alone
    logits: Tensor
    warp: Tensor  # (2B, H, W, 3)
    certainty: Tensor  # (2B, H, W, 1) logits


class RefinerStep(nn.Module):
    def __init__(self, rows: int, width: int) -> None:
        super().__init__()
        self.rows = rows
        self.rays = constant(chart.rays_of(rows, 2 * rows))
        self.cells_per_uv = constant(torch.tensor([rows, rows / 2]))
        self.offsets = constant(window_offsets(RADIUS))
        self.span = constant(torch.arange(-RADIUS, RADIUS + 2).float())
        self.convs = RingConvs(width + 2 * WINDOW + CUES, width, (1, 2, 1))
        self.head = silent_linear(width, WINDOW + 3)

    def forward(
        self, volume: Volume, hidden: Tensor, warp: Tensor, certainty: Tensor, base: Tensor, epipole: Tensor
    ) -> tuple[Refinement, Tensor]:
        """`base` is the warp of a pure yaw."""
        centre, raw_logits, cues = self._look(volume, warp.detach(), certainty.detach(), base, epipole)
        hidden = self.convs(join(hidden, raw_logits / 4, 4 * raw_logits.softmax(-1), cues))
        return self._move(hidden.float(), centre, raw_logits), hidden

    def _window(self, volume: Volume, centre: Tensor) -> Tensor:
        cell = (centre + 1) * self.cells_per_uv - 0.5
        corner = cell.floor()
        columns, rows = corner[..., :1] + self.span, (corner[..., 1:] + self.span).clamp(0, self.rows - 1)
        columns = columns - 2 * self.rows * torch.floor((columns + 0.5) / (2 * self.rows))
        index = (rows[..., None] * (2 * self.rows) + columns[..., None, :]).long()
        patch = volume.read(index.flatten(3).flatten(1, 2)).reshape(index.shape)
        right, down = (cell - corner)[..., None, None, :].unbind(-1)
        patch = patch[..., :-1] * (1 - right) + patch[..., 1:] * right
        return (patch[..., :-1, :] * (1 - down) + patch[..., 1:, :] * down).flatten(3)

    @full_precision
    def _look(
        self, volume: Volume, warp: Tensor, certainty: Tensor, base: Tensor, epipole: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        centre, sure = to_uv(warp), certainty.sigmoid()
        distance, slope = line_in_window(self.rays, centre, epipole)
        off_line = distance + slope @ self.offsets.T
        logits = SHARPNESS * self._window(volume, centre) - torch.log(1 + off_line * off_line)
        to_line = (-distance * slope / ((slope * slope).sum(-1, keepdim=True) + 0.1)).clamp(-4, 4)
        cues = [sure, self.rays[..., 1:2].abs().expand_as(sure), warp[..., 1:2].abs(), to_line]
        votes = channels_first(torch.cat([warp - base, torch.ones_like(sure)], -1) * (sure + 0.02))
        for reach in (1, 3):
            pooled = channels_last(
                functional.avg_pool2d(chart.wrap(votes, reach), 2 * reach + 1, 1, (reach, 0))
            )
            consensus = to_uv(base + pooled[..., :3] / pooled[..., 3:])
            cues.append((chart.short_way(consensus - centre) * self.cells_per_uv).clamp(-4, 4))
        return centre, logits, torch.cat(cues, -1)

    @full_precision
    def _move(self, hidden: Tensor, centre: Tensor, raw_logits: Tensor) -> Refinement:
        correction, nudge, certainty = self.head(hidden).split([WINDOW, 2, 1], -1)
        logits = raw_logits + correction
        step = logits.softmax(-1) @ self.offsets + nudge / 2
        return Refinement(centre, raw_logits, logits, to_rays(centre + step / self.cells_per_uv), certainty)
