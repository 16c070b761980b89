"""The paper's coarse stage over DINOv2, and heads that say where the other camera stands."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.model.chart import constant, full_precision, norm, rays_of, sides, swap_sides, unit
from sccm.model.coarse import CoarseStage
from sccm.model.config import ProposerConfig
from sccm.model.medium.dinov2 import TappedDinov2
from sccm.model.paper.encoders import PATCH
from sccm.model.spa import Block

PEAK_CELLS = 1.6  # a match is the mean ray within this distance of its likeliest cell
PEAK_RADIANS = 0.25  # likewise for the other camera
CUES, HIDDEN = 19, 128


class Proposed(NamedTuple):
    """For B pairs. All but `trust` are of the 2B pictures as [A; B]. Lengths are in camera heights."""

    log_p: Tensor  # (2B, N, N), before any row is normalised
    gates: Tensor  # (2B, N) covisibility logits
    warp: Tensor  # (2B, N, 3)
    certainty: Tensor  # (2B, N) logits of being covisible and within 4 degrees
    log_depth: Tensor  # (2B, N)
    epipole: Tensor  # (2B, N) logits of the cell in which the other camera stands
    direction: Tensor  # (2B, 3), to the other camera
    log_baseline: Tensor  # (2B,)
    trust: Tensor  # (B,) logits of both directions being within 20 degrees


def _mlp(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, HIDDEN), nn.GELU(), nn.Linear(HIDDEN, outputs))


def _heading(rays: Tensor) -> tuple[Tensor, ...]:
    """The sine and cosine of their longitude."""
    return unit(rays[..., ::2]).unbind(-1)


def _less(one: tuple[Tensor, ...], other: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    """The difference of two angles, all as sine and cosine."""
    return one[0] * other[1] - one[1] * other[0], one[1] * other[1] + one[0] * other[0]


class Proposer(nn.Module):
    def __init__(self, config: ProposerConfig) -> None:
        super().__init__()
        self.rows, width = config.rows // PATCH, config.coarse.width
        heads, head_width = config.heads, config.heads * width // config.coarse.heads
        self.rays = constant(rays_of(self.rows, 2 * self.rows).flatten(0, 1))
        self.dinov2 = TappedDinov2(config)
        self.enter = nn.Linear(len(config.taps) * config.dinov2_width, width)
        self.latitude = nn.Linear(4, width)
        self.coarse = CoarseStage(config.coarse, self.rows)
        self.depth_head = _mlp(2 * width, 1)
        self.squeeze, self.cues = nn.Linear(2 * width, head_width), _mlp(CUES, head_width)
        self.blocks = nn.ModuleList(Block(head_width, heads, 2, crossed) for crossed in (False, True, False))
        self.norm, self.cell_head = nn.LayerNorm(head_width), nn.Linear(head_width, 2)
        self.pair_head = _mlp(3 * head_width + 2, 2)

    def embed(self, images: Tensor) -> Tensor:
        """Upright (B, H, 2H, 3) panoramas in 0 to 255, to (B, N, C) tokens."""
        with torch.no_grad():
            tapped = self.dinov2(images)
        y = self.rays[:, 1:2]
        latitude = self.latitude(torch.cat([y, y.abs(), (4 * y).sin(), (4 * y).cos()], -1))
        tokens: Tensor = self.enter(functional.dropout(tapped, 0.1, self.training)) + latitude
        return tokens

    def _around(self, chances: Tensor, best: Tensor, radians: float) -> Tensor:
        """(..., N) chances, without those that lie further from the `best` cell."""
        return chances * (self.rays[best] @ self.rays.T > math.cos(radians))

    @full_precision
    def _read(self, log_p: Tensor, gates: Tensor, log_depth: Tensor) -> tuple[Tensor, Tensor]:
        """The warp, and what the heads are told of each match. No yaw of either picture changes the latter."""
        chances, covisible, y = log_p.softmax(-1), gates.sigmoid(), self.rays[:, 1]
        peak = self._around(chances, best := chances.argmax(-1), PEAK_CELLS * math.pi / self.rows)
        warp, mass = unit(peak @ self.rays), peak.sum(-1)
        cycle = norm(swap_sides(warp).gather(1, best[..., None].expand(-1, -1, 3)) - self.rays)
        sure = mass * covisible * torch.exp(-4 * cycle)
        turns, weights = _less(_heading(warp), _heading(self.rays)), sure * sure * (1 - y * y)
        usual = torch.stack([(weights * part).sum(1, keepdim=True) for part in turns], -1)
        there = swap_sides(log_depth).gather(1, best)
        geometry = [*_less(turns, unit(1e3 * usual).unbind(-1)), warp[..., 1], 3 * (warp[..., 1] - y)]
        geometry += [there, there - log_depth]
        support = weights.mean(1, keepdim=True).sqrt().expand_as(sure)
        cues = [sure, mass, covisible, cycle, log_depth, y.expand_as(sure), support]
        return warp, torch.stack([*cues, *geometry, *(sure * part for part in geometry)], -1)

    @full_precision
    def _pointed(self, chances: Tensor) -> tuple[Tensor, Tensor]:
        """The mean ray of the likeliest region, and two measures of how the chances are spread."""
        regions = self._around(
            chances[:, None], torch.arange(len(self.rays), device=chances.device), PEAK_RADIANS
        )
        direction = unit(self._around(chances, regions.sum(-1).argmax(-1), PEAK_RADIANS) @ self.rays)
        entropy = -(chances * (chances + 1e-9).log()).sum(1)
        return direction, torch.stack([entropy / 4, norm(chances @ self.rays)], -1)

    def forward(self, tokens: Tensor) -> Proposed:
        """`tokens` is [A; B]."""
        assignment = self.coarse(tokens)
        both = torch.cat([assignment.tokens, functional.layer_norm(tokens.float(), tokens.shape[-1:])], -1)
        log_p = torch.cat([assignment.log_p, assignment.log_p.transpose(1, 2)])
        log_depth = self.depth_head(both)[..., 0].float()
        warp, cues = self._read(log_p.detach(), assignment.gates.detach(), log_depth.detach())

        hidden = (self.squeeze(both) + 2 * self.cues(cues)).float()
        table = None if self.coarse.rope is None else self.coarse.rope()
        for block in self.blocks:
            hidden = block(hidden, table)
        hidden = self.norm(hidden)
        cells = self.cell_head(hidden).float()
        epipole, certainty, sure = 3 * cells[..., 0], cells[..., 1], cues[..., 0]
        direction, spread = self._pointed(chances := epipole.detach().softmax(-1))

        shares = chances, sure / (sure.sum(1, keepdim=True) + 1)
        pooled = [*((hidden * share[..., None]).sum(1) for share in shares), hidden.mean(1), spread]
        pair = self.pair_head(torch.cat(pooled, -1)).float()
        trust = torch.add(*sides(pair[:, 1]))
        return Proposed(
            log_p, assignment.gates, warp, certainty, log_depth, epipole, direction, pair[:, 0], trust
        )
