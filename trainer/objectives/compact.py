"""Supervision of the `compact` preset."""

import functools
import math

import cv2
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from sccm.geometry import rigid, sphere
from sccm.geometry.sphere import Array
from sccm.model import chart
from sccm.model.compact import refiner
from sccm.model.compact.network import CompactNetwork, Stages
from sccm.trainer.augment import Shot
from sccm.trainer.config import AugmentConfig
from sccm.trainer.objectives.aligning import AlignerLoss, choose_windows
from sccm.trainer.objectives.base import Batch, Objective, targets, weighted_mean
from sccm.trainer.objectives.terms import certainty_loss, robust, window_loss
from sccm.trainer.pairs import Example

HIDDEN_WEIGHT = 0.15  # occluded cells are still asked where they would be, which keeps the warp smooth


def _frame_of_b(
    rng: Generator, a: Shot, b: Shot, related: bool, shares: AugmentConfig
) -> tuple[Array, Array]:
    """How B is turned for the coarse stage, and the epipole it is told; both as wrong as a first pass's."""
    if rng.random() >= shares.guided:
        lean = rng.uniform(0, shares.max_tilt) * (rng.random() < shares.tilted)
        return rigid.tilt(lean, rng.uniform(0, 360)), np.zeros(3)
    motion = b.pose.relative_to(a.pose)
    roughness = rng.choice([0.5, 1.5, 6], p=[0.5, 0.38, 0.12])
    turn = rigid.about(rng.normal(size=3), rng.normal(0, roughness)) @ motion.rotation.T
    direction = sphere.unit(turn @ motion.translation) * (
        related and sphere.length(motion.translation) > 1e-6
    )
    epipole = sphere.unit(direction + rng.normal(0, np.radians(1.5 * roughness), 3))
    return turn, epipole * (rng.random() > 0.12)


def _interest(image: Array, rows: int) -> Array:
    """A weight for each cell: its area, and more where there is detail to match."""
    edges = np.abs(cv2.Laplacian(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), cv2.CV_32F))
    detail = sphere.resize(edges, rows)
    weights = 0.3 + (detail / (2 * detail.mean() + 1e-3)).clip(0, 1)
    return np.asarray(weights * sphere.row_areas(rows)[:, None].clip(0.2))


def prepare(rng: Generator, a: Shot, b: Shot, related: bool, rows: int, shares: AugmentConfig) -> Example:
    turn, epipole = _frame_of_b(rng, a, b, related, shares)
    turn = turn.astype(np.float32)
    small_a, small_b = sphere.resize(a.image, rows), sphere.resize(b.image, rows)
    images = np.stack(
        [small_a, small_b if np.allclose(turn, np.eye(3)) else sphere.shrink(b.image, rows, turn)]
    )
    example = {"images": images, "epipole": epipole.astype(np.float32), "turn": turn}
    for stride in (16, 8):
        rays = sphere.ray_grid(rows // stride, 2 * rows // stride)
        both = np.stack([targets(rays, a, b), targets(rays @ turn, b, a)])
        both[0, ..., :3] = both[0, ..., :3] @ turn.T
        interest = np.stack([_interest(image, rows // stride) for image in images])
        example[f"truth{stride}"] = np.concatenate([both, interest[..., None]], -1)
    return example | choose_windows(rng, (small_a, a.image), (small_b, b.image), a, b)


def _sides_first(values: Tensor) -> Tensor:
    """(B, 2, ...) to [A; B]."""
    return values.transpose(0, 1).flatten(0, 1)


def _warp_loss(warp: Tensor, truth: Tensor, scale: float) -> Tensor:
    covisible, has_depth, _, interest = truth[..., 3:].unbind(-1)
    weights = interest * (covisible + HIDDEN_WEIGHT * (has_depth - covisible))
    return weighted_mean(robust(chart.norm(warp - truth[..., :3]) / scale), weights)


def _assignment_loss(log_rows: Tensor, truth: Tensor, rows: int) -> Tensor:
    """Cross-entropy against the four cells around the true match."""
    cell = (chart.to_uv(truth[..., :3]) + 1) * truth.new_tensor([rows, rows / 2]) - 0.5
    corners = cell.floor()[..., None, :] + truth.new_tensor([[0, 0], [1, 0], [0, 1], [1, 1]])
    shares = (1 - (corners - cell[..., None, :]).abs()).prod(-1)
    index = corners[..., 1].clamp(0, rows - 1).long() * 2 * rows + corners[..., 0].long() % (2 * rows)
    return weighted_mean(-(log_rows.gather(2, index) * shares).sum(-1), truth[..., 3] * truth[..., 6])


def _certainty(logits: Tensor, warp: Tensor, truth: Tensor, tolerance: float) -> Tensor:
    error = chart.norm(warp - truth[..., :3]) / tolerance
    return certainty_loss(logits, error, truth[..., 3], truth[..., 5] * truth[..., 6])


class _MatchingLoss(torch.nn.Module):
    def __init__(self, network: CompactNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, batch: Batch) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        stages = self.network.stages(self.network.encode(_sides_first(batch["images"])), batch["epipole"])
        terms = self._terms(
            _sides_first(batch["truth16"]).flatten(1, 2), _sides_first(batch["truth8"]), stages
        )
        last = stages.refinements[-1]
        return terms, last.warp.detach(), last.certainty.detach()

    @chart.full_precision
    def _terms(self, truth16: Tensor, truth8: Tensor, stages: Stages) -> dict[str, Tensor]:
        rows, coarse = self.network.decoder.rows, stages.coarse
        cell = math.pi / rows
        gate = functional.binary_cross_entropy_with_logits(stages.gates, truth16[..., 3], reduction="none")
        terms = {
            "assignment": _assignment_loss(coarse.log_rows, truth16, rows),
            "gate": 0.3 * weighted_mean(gate, truth16[..., 5] * truth16[..., 6]),
            "borrowed": 0.3 * _warp_loss(coarse.borrowed, truth16, cell / 4),
            "coarse_warp": 0.5 * _warp_loss(coarse.warp, truth16, cell / 4),
            "coarse_certainty": 0.5 * _certainty(coarse.certainty, coarse.warp, truth16, 0.7 * cell),
        }
        true_uv, weights = chart.to_uv(truth8[..., :3]), truth8[..., 3] * truth8[..., 6]
        for number, step in enumerate(stages.refinements):
            offset = chart.short_way(true_uv - step.centre) * truth8.new_tensor([2 * rows, rows])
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
        self.rows = 2 * network.config.rows
        self.prepare = functools.partial(prepare, rows=network.config.rows, shares=shares)
        self.matching = _MatchingLoss(network)
        self.aligning = AlignerLoss(network.aligner, network.config.rows)

    def compile(self, *args: object, **kwargs: object) -> None:
        """Part by part, so that repeated parts are compiled once."""
        network = self.matching.network
        for part in (
            *network.coarse.cross_blocks,
            *network.coarse.self_blocks,
            *network.steps,
            self.aligning.level,
        ):
            part.compile(dynamic=False)

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        terms, warp, certainty = self.matching(batch)
        pairs = len(batch["turn"])
        return dict(terms | self.aligning(batch, warp[:pairs], certainty[:pairs]))
