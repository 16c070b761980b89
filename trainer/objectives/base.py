"""What the training loop asks of a preset."""

import abc
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from torch import Tensor, nn

from sccm.geometry.depth import depth_along, reproject
from sccm.geometry.sphere import Array, look
from sccm.trainer.augment import Shot
from sccm.trainer.pairs import Example

Batch = dict[str, Tensor]


class Objective(nn.Module, abc.ABC):
    rows: int  # of the pictures that `prepare` takes
    prepare: Callable[[Generator, Shot, Shot, bool], Example]  # runs in loader processes, so holds no network

    @abc.abstractmethod
    def forward(self, batch: Batch) -> dict[str, Tensor]:
        """Weighted terms, whose sum is the loss."""


def targets(rays: Array, a: Shot, b: Shot) -> Array:
    """(..., 6) for A's rays: the ray in B, and whether it is covisible, has a depth, and is known at all."""
    depth = depth_along(a.depth, rays)
    seen, covisible = reproject(rays, depth, b.depth, b.pose.relative_to(a.pose))
    known = (depth < 0) | ((depth > 0) & (look(b.depth, seen, nearest=True) != 0))
    return np.concatenate([seen, np.stack([covisible, depth > 0, known], -1)], -1, dtype=np.float32)


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Zero when nothing has weight."""
    return (values * weights).sum() / weights.sum().clamp_min(1)
