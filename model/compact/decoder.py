"""From the assignment to a warp of rays: the soft correspondence, mended where it is doubtful."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sccm.model.chart import constant, full_precision, norm, rays_of, swap_sides, unit
from sccm.model.coarse import Assignment
from sccm.model.compact.layers import RingConvs, join, silent_linear

PEAK_CELLS = 1.6  # the radius around the best cell that is averaged
WIDTH, KEY_WIDTH, CUES = 48, 16, 6


class CoarseWarp(NamedTuple):
    log_rows: Tensor  # (2B, N, N) row-normalised log P, both ways
    heading: Tensor  # (2B, 3, 3): rays @ heading is where a pure yaw would send them
    borrowed: Tensor  # (2B, N, 3) what other cells suggest
    warp: Tensor  # (2B, N, 3)
    certainty: Tensor  # (2B, N) logits


def soft_correspondence(p: Tensor, rays: Tensor, radius: float) -> tuple[Tensor, Tensor, Tensor]:
    """The mean ray near each row's best cell, the probability there, and that cell.

    Averaging rays has no seam; averaging chart coordinates, as supplement I does, has one.
    """
    best = p.argmax(-1)
    near = p * (rays[best] @ rays.T > math.cos(radius))
    return unit(near @ rays), near.sum(-1), best


def fit_heading(rays: Tensor, warp: Tensor, weights: Tensor) -> Tensor:
    moments = (rays * weights[..., None]).transpose(1, 2) @ warp
    fitted = torch.stack(
        [moments[:, 0, 0] + moments[:, 2, 2] + 1e-4, moments[:, 2, 0] - moments[:, 0, 2]], -1
    )
    cos, sin = unit(fitted).unbind(-1)
    zero = torch.zeros_like(cos)
    return torch.stack([cos, zero, -sin, zero, zero + 1, zero, sin, zero, cos], -1).reshape(-1, 3, 3)


class Decoder(nn.Module):
    """Each cell keeps its own match or borrows the parallax of similar, surer cells nearby."""

    def __init__(self, rows: int, token_width: int) -> None:
        super().__init__()
        self.rows = rows
        self.rays = constant(rays_of(rows, 2 * rows).flatten(0, 1))
        self.areas = constant(norm(self.rays[:, ::2]))
        self.squeeze = nn.Linear(token_width, WIDTH)
        self.convs = RingConvs(WIDTH + CUES, WIDTH, (1, 1))
        self.pairing = nn.Linear(WIDTH, 2 * KEY_WIDTH)
        self.head = silent_linear(WIDTH, 4)

    def forward(self, assignment: Assignment) -> CoarseWarp:
        log_p = torch.cat([assignment.log_p, assignment.log_p.transpose(1, 2)])
        log_rows = log_p.log_softmax(-1)
        heading, parallax, cues = self._read(log_rows.detach(), log_p.detach(), assignment.gates.detach())
        values = join(self.squeeze(assignment.tokens), cues).unflatten(1, (self.rows, -1))
        hidden = self.convs(values).flatten(1, 2)
        borrowed, warp, certainty = self._mend(hidden.float(), heading, parallax, cues[..., 0])
        return CoarseWarp(log_rows, heading, borrowed, warp, certainty)

    @full_precision
    def _read(self, log_rows: Tensor, log_p: Tensor, gates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        warp, mass, best = soft_correspondence(log_rows.exp(), self.rays, PEAK_CELLS * math.pi / self.rows)
        cycle = norm(swap_sides(warp).gather(1, best[..., None].expand(-1, -1, 3)) - self.rays)
        sure = mass * gates.sigmoid() * torch.exp(-3 * cycle)
        heading = fit_heading(self.rays, warp, sure * sure * self.areas)
        parallax = warp - self.rays @ heading
        nearby = (self.rays * 30) @ self.rays.T
        consensus = (nearby + 2 * torch.log(sure + 1e-3)[:, None]).softmax(-1) @ parallax
        strength = log_p.gather(2, best[..., None])[..., 0]
        cues = [sure, mass, gates / 4, strength / 4, cycle.sqrt(), norm(parallax - consensus).sqrt()]
        return heading, parallax, torch.stack(cues, -1)

    @full_precision
    def _mend(self, hidden: Tensor, heading: Tensor, parallax: Tensor, sure: Tensor) -> tuple[Tensor, ...]:
        query, key = self.pairing(hidden).chunk(2, -1)
        trust, locality, keep, certainty = self.head(hidden).unbind(-1)
        query = torch.cat([query / KEY_WIDTH**0.5, self.rays * (60 * locality.sigmoid()[..., None])], -1)
        key = torch.cat([key, self.rays.expand(key.shape[0], -1, -1)], -1)
        weights = (query @ key.transpose(1, 2) + (trust + 2 * torch.log(sure + 1e-3))[:, None]).softmax(-1)
        borrowed, base = weights @ parallax, self.rays @ heading
        mixed = borrowed + (keep + 8 * sure - 3).sigmoid()[..., None] * (parallax - borrowed)
        return unit(base + borrowed), unit(base + mixed), certainty
