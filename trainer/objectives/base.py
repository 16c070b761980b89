"""What the training loop asks of a preset."""

import abc

from numpy.random import Generator
from torch import Tensor, nn

from sccm.geometry.sphere import Array
from sccm.trainer.batches import Batch as Batch
from sccm.trainer.shots import Shots


class Objective(nn.Module, abc.ABC):
    rows: int  # of the pictures that `frame` takes

    def frame(self, rng: Generator, shots: Shots, related: Array) -> Batch:
        """The network's inputs and their truth, for augmented pairs."""
        raise NotImplementedError

    @abc.abstractmethod
    def forward(self, batch: Batch) -> dict[str, Tensor]:
        """Weighted terms, whose sum is the loss."""


def sides_first(values: Tensor) -> Tensor:
    """(B, 2, ...) to [A; B]."""
    return values.transpose(0, 1).flatten(0, 1)


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Zero when nothing has weight."""
    return (values * weights).sum() / weights.sum().clamp_min(1)
