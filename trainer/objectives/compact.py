"""Supervision of the `compact` preset."""

import math

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from sccm.geometry.sphere import Array
from sccm.model import chart
from sccm.model.compact import refiner
from sccm.model.compact.network import CompactNetwork, Stages
from sccm.trainer.config import AugmentConfig
from sccm.trainer.objectives.aligning import AlignerLoss
from sccm.trainer.objectives.base import Batch, Objective, sides_first, weighted_mean
from sccm.trainer.objectives.framing import frame_pairs
from sccm.trainer.objectives.terms import certainty_loss, robust, window_loss
from sccm.trainer.shots import Shots

HIDDEN_WEIGHT = 0.15  # occluded cells are still asked where they would be, which keeps the warp smooth


def _warp_loss(warp: Tensor, truth: Tensor, scale: float) -> Tensor:
    covisible, has_depth, _, interest = truth[..., 3:].unbind(-1)
    weights = interest * (covisible + HIDDEN_WEIGHT * (has_depth - covisible))
    return weighted_mean(robust(chart.norm(warp - truth[..., :3]) / scale), weights)


def _in_cells(uv: Tensor, rows: int) -> Tensor:
    return torch.stack([uv[..., 0] * rows, uv[..., 1] * (rows / 2)], -1)


def assignment_loss(log_rows: Tensor, truth: Tensor, rows: int) -> Tensor:
    """Cross-entropy against the four cells around the true match."""
    cell, four = _in_cells(chart.to_uv(truth[..., :3]) + 1, rows) - 0.5, torch.arange(4, device=truth.device)
    corners = cell.floor()[..., None, :] + torch.stack([four % 2, four // 2], -1)
    shares = (1 - (corners - cell[..., None, :]).abs()).prod(-1)
    index = corners[..., 1].clamp(0, rows - 1).long() * 2 * rows + corners[..., 0].long() % (2 * rows)
    return weighted_mean(-(log_rows.gather(2, index) * shares).sum(-1), truth[..., 3] * truth[..., 6])


def _certainty(logits: Tensor, warp: Tensor, truth: Tensor, tolerance: float) -> Tensor:
    error = chart.norm(warp - truth[..., :3]) / tolerance
    return certainty_loss(logits, error, truth[..., 3], truth[..., 5] * truth[..., 6])


class _MatchingLoss(torch.nn.Module):
    def __init__(self, network: CompactNetwork, supervised: bool) -> None:
        super().__init__()
        self.network, self.supervised = network, supervised

    def forward(self, batch: Batch) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        stages = self.network.stages(self.network.encode(sides_first(batch["images"])), batch["epipole"])
        last, terms = stages.refinements[-1], {}
        if self.supervised:
            truth16, truth8 = (sides_first(batch[f"truth{stride}"]) for stride in (16, 8))
            terms = self._terms(truth16.flatten(1, 2), truth8, stages)
        return terms, last.warp.detach(), last.certainty.detach()

    @chart.full_precision
    def _terms(self, truth16: Tensor, truth8: Tensor, stages: Stages) -> dict[str, Tensor]:
        rows, coarse = self.network.decoder.rows, stages.coarse
        cell = math.pi / rows
        gate = functional.binary_cross_entropy_with_logits(stages.gates, truth16[..., 3], reduction="none")
        terms = {
            "assignment": assignment_loss(coarse.log_rows, truth16, rows),
            "gate": 0.3 * weighted_mean(gate, truth16[..., 5] * truth16[..., 6]),
            "borrowed": 0.3 * _warp_loss(coarse.borrowed, truth16, cell / 4),
            "coarse_warp": 0.5 * _warp_loss(coarse.warp, truth16, cell / 4),
            "coarse_certainty": 0.5 * _certainty(coarse.certainty, coarse.warp, truth16, 0.7 * cell),
        }
        true_uv, weights = chart.to_uv(truth8[..., :3]), truth8[..., 3] * truth8[..., 6]
        for number, step in enumerate(stages.refinements):
            offset = _in_cells(chart.short_way(true_uv - step.centre), 2 * rows)
            window = window_loss((step.raw_logits, step.logits), offset, weights, refiner.RADIUS)
            terms[f"window{number}"] = 0.25 * window
            terms[f"warp{number}"] = 0.5 * _warp_loss(step.warp, truth8, cell / 12)
            terms[f"certainty{number}"] = 0.5 * _certainty(
                step.certainty[..., 0], step.warp, truth8, cell / 4
            )
        return terms


class CompactObjective(Objective):
    def __init__(self, network: CompactNetwork, shares: AugmentConfig) -> None:
        super().__init__()
        self.rows, self.shares = 2 * network.config.rows, shares
        self.trains_matcher, self.trains_aligner = (
            part.weight.requires_grad for part in (network.to_tokens, network.aligner.stem)
        )
        self.matching = _MatchingLoss(network, self.trains_matcher)
        self.aligning = AlignerLoss(network.aligner, network.config.rows)

    def frame(self, rng: Generator, shots: Shots, related: Array) -> Batch:
        return frame_pairs(rng, shots, related, self.shares)

    def compile(self, *args: object, **kwargs: object) -> None:
        """Part by part, so that repeated parts are compiled once."""
        network = self.matching.network
        repeated = [*network.coarse.cross_blocks, *network.coarse.self_blocks, *network.steps]
        for part in repeated if self.trains_matcher else ():
            part.compile(dynamic=False)
        self.aligning.level.compile(dynamic=False)

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        terms, warp, certainty = self.matching(batch)
        if not self.trains_aligner:
            return dict(terms)
        pairs = len(batch["epipole"])
        return dict(terms | self.aligning(batch, warp[:pairs], certainty[:pairs]))
