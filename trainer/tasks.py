"""What the loop trains for each part of a model: the examples, the loss and the validation."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from sccm.geometry.sphere import Array
from sccm.model.compact.network import CompactNetwork
from sccm.model.graphs import EagerBackend
from sccm.model.interface import Network
from sccm.model.medium.network import MediumNetwork
from sccm.trainer import validation
from sccm.trainer.batches import Examples
from sccm.trainer.config import TrainConfig
from sccm.trainer.objectives import layout, objective_for
from sccm.trainer.objectives.medium import ProposerObjective
from sccm.trainer.pairs import PairExamples
from sccm.trainer.scenes import PosedScene, choose_pairs
from sccm.trainer.whitening import whiten_descriptors

SINGLE_VIEW_PARTS = ("layout", "descriptor")
VALIDATION_BATCH = 4
Validated = tuple[Array, list[Array]]  # a sum for each score and then their count; and pictures


@dataclass(frozen=True)
class Task:
    objective: nn.Module  # gives weighted terms, whose sum is the loss
    examples: Examples
    # Scores one process's share of the held-out examples.
    validate: Callable[[slice, torch.dtype | None], Validated]
    score_names: tuple[str, ...]
    best_by: str


def _scored(
    objective: layout.LayoutObjective,
    held_out: Examples,
    count: int,
    share: slice,
    precision: torch.dtype | None,
) -> Validated:
    device, starts = next(objective.parameters()).device, range(0, count, VALIDATION_BATCH)
    rows = []
    for start in starts[share] or starts[:1]:
        batch = held_out.batch(range(start, start + VALIDATION_BATCH), device)
        with torch.no_grad(), torch.autocast(device.type, precision, enabled=precision is not None):
            rows.append([*objective.scores(batch).tolist(), 1])
    return np.sum(rows, 0), []


def task_for(
    network: Network, config: TrainConfig, training: list[PosedScene], held_out: list[PosedScene]
) -> Task:
    count, seed = config.validation_pairs, config.seed
    if isinstance(network, CompactNetwork) and network.config.layout and config.part == "layout":
        rows = network.config.layout.rows
        walls = layout.LayoutObjective(network, rows)
        check = functools.partial(
            _scored, walls, layout.SingleViews(held_out, rows, 0, augmented=False), count
        )
        views = layout.SingleViews(training, rows, seed)
        if not network.descriptor.weight.any():
            whiten_descriptors(network, views, count)
        return Task(walls, views, check, layout.SCORES, layout.SCORES[1])
    objective = (
        ProposerObjective(network, config.augment)
        if isinstance(network, MediumNetwork) and config.part in ("proposer", "bias")
        else objective_for(network, config.augment)
    )
    pairs = choose_pairs(held_out, config.data.overlap, count)
    return Task(
        objective,
        PairExamples(training, config.data, config.augment, objective.rows, objective.frame, seed),
        lambda share, precision: validation.validate(EagerBackend(network, precision), pairs[share]),
        validation.NAMES,
        config.best_by,
    )
