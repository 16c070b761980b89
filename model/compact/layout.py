"""The layout of one upright panorama: its depth, and the room's wall in each column. Lengths are in camera heights."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sccm.geometry.layout import COLUMN_CHANNELS
from sccm.geometry.sphere import cell_centres
from sccm.model.chart import channels_first, channels_last, constant, full_precision, wrap
from sccm.model.compact.efficientnet import TAP_CHANNELS
from sccm.model.compact.layers import blocks, doubled, join, silent_linear

HEADS, ROUNDS, ROW_WIDTH = 4, 3, 16
STAIR_LOG_ODDS = -4.0  # of a cell, before training


class LayoutMaps(NamedTuple):
    # (B, rows / 4, rows / 2, 2 or 3): the log of the distance, that of its expected error, and the logit of a stair
    depth: Tensor
    columns: Tensor  # (B, rows, COLUMN_CHANNELS), as `sccm.geometry.layout` reads them
    edges: Tensor  # (B, rows / 8, rows / 2, 2): logits of the floor's and the ceiling's edge, from the horizon out


class _RingResiduals(nn.Module):
    """Residual convolutions that wrap at the seam, on (B, H, W, C) values."""

    def __init__(self, width: int, dilations: tuple[int, ...], tall: int = 3) -> None:
        super().__init__()
        self.convs = nn.ModuleList(
            nn.Conv2d(width, width, (tall, 3), 1, (step * (tall // 2), 0), step) for step in dilations
        )
        self.dilations = dilations

    def forward(self, values: Tensor) -> Tensor:
        maps = channels_first(values)
        for conv, step in zip(self.convs, self.dilations, strict=True):
            maps = maps + conv(wrap(maps.relu(), step))
        return channels_last(maps)


class _ColumnAttention(nn.Module):
    """Every column sees every other, knowing only how far round it is."""

    def __init__(self, width: int, count: int) -> None:
        super().__init__()
        self.norm, self.mlp_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.qkv, self.out = nn.Linear(width, 3 * width), silent_linear(width, width)
        self.up, self.down = nn.Linear(width, 2 * width), silent_linear(2 * width, width)
        self.bias_by_offset = nn.Parameter(torch.randn(HEADS, count) / 2)
        self.offsets = constant((torch.arange(count) - torch.arange(count)[:, None]) % count)

    def forward(self, columns: Tensor) -> Tensor:
        query, key, value = (
            part.unflatten(-1, (HEADS, -1)).transpose(1, 2)
            for part in self.qkv(self.norm(columns)).chunk(3, -1)
        )
        logits = (
            query @ key.transpose(2, 3) / math.sqrt(query.shape[-1])
            + 3 * self.bias_by_offset[:, self.offsets]
        )
        columns = columns + self.out((logits.softmax(-1) @ value).transpose(1, 2).flatten(2))
        mixed: Tensor = columns + self.down(self.up(self.mlp_norm(columns)).relu())
        return mixed


def _ring_doubled(values: Tensor) -> Tensor:
    return doubled(channels_last(wrap(channels_first(values), 1)))[:, :, 2:-2]


class _StairHead(nn.Module):
    def __init__(self, width: int, middle: int) -> None:
        super().__init__()
        self.context, self.mix, self.out = (
            nn.Linear(width, middle),
            _RingResiduals(middle, (1,)),
            silent_linear(middle, 1),
        )

    def forward(self, tokens: Tensor, middle: Tensor) -> Tensor:
        hidden = self.mix(_ring_doubled(self.context(tokens)) + middle)
        return _ring_doubled(self.out(hidden.relu())).float() + STAIR_LOG_ODDS


class LayoutHead(nn.Module):
    def __init__(self, rows: int, width: int, stairs: bool = False) -> None:
        super().__init__()
        coarse, middle, fine, wide = rows // 16, width // 2, width // 4, 2 * width
        self.enter = nn.Linear(4 * TAP_CHANNELS[1] + sum(TAP_CHANNELS[2:]), width)
        self.row_embedding = nn.Parameter(torch.randn(1, coarse, 1, width) / 4)
        self.before, self.after = _RingResiduals(width, (1, 2, 1)), _RingResiduals(width, (2, 1))
        self.squeeze, self.to_columns = nn.Linear(width, ROW_WIDTH), nn.Linear(coarse * ROW_WIDTH, wide)
        self.attention = nn.Sequential(*(_ColumnAttention(wide, 2 * coarse) for _ in range(ROUNDS)))
        self.column_norm = nn.LayerNorm(wide)
        self.from_columns, self.expand = nn.Linear(wide, coarse * ROW_WIDTH), nn.Linear(ROW_WIDTH, width)
        self.to_middle = nn.Linear(width, middle)
        self.at8 = nn.Linear(4 * TAP_CHANNELS[0] + TAP_CHANNELS[1], middle)
        self.to_fine, self.at4 = nn.Linear(middle, fine), nn.Linear(TAP_CHANNELS[0], fine)
        self.pixels = nn.Conv2d(3, fine, 4, 4)
        self.middle, self.fine = _RingResiduals(middle, (1, 1)), _RingResiduals(fine, (1, 1))
        self.pixel_head = silent_linear(fine, 4)
        self.spread = nn.Linear(wide, 4 * width)
        self.gather = nn.Linear(3 * fine + 2, width)
        self.along = _RingResiduals(width, (1, 2, 4, 8, 2, 1), tall=1)
        self.column_head = silent_linear(width, 2 * COLUMN_CHANNELS)
        self.stair_head = _StairHead(width, middle) if stairs else None
        self.elevations = constant(
            torch.tensor(cell_centres(rows // 4)[rows // 8 :] * math.pi / 2).float()[:, None]
        )

    def forward(self, taps: list[Tensor], exposed: Tensor) -> LayoutMaps:
        at4, at8, early16, late16, at32 = taps
        tokens = self.enter(join(blocks(at8).flatten(3), early16, late16, _ring_doubled(at32)))
        tokens = self.before(tokens + self.row_embedding.to(tokens.dtype))
        columns = self.to_columns(self.squeeze(tokens).transpose(1, 2).flatten(2))
        columns = self.column_norm(self.attention(columns))
        tokens = tokens + self.expand(
            self.from_columns(columns).unflatten(2, (-1, ROW_WIDTH)).transpose(1, 2)
        )
        tokens = self.after(tokens)
        middle = self.middle(
            _ring_doubled(self.to_middle(tokens)) + self.at8(join(blocks(at4).flatten(3), at8))
        )
        fine = _ring_doubled(self.to_fine(middle)) + self.at4(at4) + channels_last(self.pixels(exposed))
        fine = self.fine(fine)
        context = self.spread(columns).unflatten(2, (4, -1)).flatten(1, 2)

        by_pixel, half = self.pixel_head(fine).float(), fine.shape[1] // 2
        below, above = fine[:, half:], fine[:, :half].flip(1)
        edges = 2 * torch.stack([by_pixel[:, half:, :, 2], by_pixel[:, :half, :, 3].flip(1)], -1)
        shares, angles = self._located(edges)
        pooled = [
            (side * shares[..., at, None].to(fine.dtype)).sum(1) for at, side in enumerate((below, above))
        ]
        level = fine[:, half - half // 4 : half + half // 4].mean(1)
        hidden = self.along((context + self.gather(join(*pooled, level, angles)))[:, None])[:, 0]
        depth = by_pixel[..., :2] / 2
        depth = torch.cat([depth, self.stair_head(tokens, middle)], -1) if self.stair_head else depth
        return LayoutMaps(depth, self._columns(self.column_head(hidden).float(), angles), edges)

    @full_precision
    def _located(self, edges: Tensor) -> tuple[Tensor, Tensor]:
        shares = edges.softmax(1)
        return shares, (shares * self.elevations[..., None]).sum(1)

    @full_precision
    def _columns(self, found: Tensor, angles: Tensor) -> Tensor:
        """Two columns for each cell. The first two channels correct the edges' log cotangents."""
        found = found.unflatten(2, (2, -1))
        lengths = (angles.cos() / angles.sin()).log()[:, :, None] + found[..., :2] / 8
        return torch.cat([lengths, found[..., 2:]], -1).flatten(1, 2)
