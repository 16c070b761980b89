"""From scenes to batches on the device. A batch depends only on the scenes, the seed, its number and its size."""

import abc
import collections
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import Dataset

from sccm.geometry.sphere import Array
from sccm.trainer.scenes import PosedScene, View
from sccm.trainer.shots import Shots
from sccm.trainer.view_store import ViewStore

Batch = dict[str, Tensor]
Example = dict[str, Array]
AHEAD = 2  # batches that are decoded while one is trained on


class Draw(NamedTuple):
    groups: list[list[View]]  # one for each example
    make: Callable[[Shots], Batch]


class Examples(Dataset[Example], abc.ABC):
    """An endless supply. As a dataset, it makes one example at a time on the CPU."""

    rows: int  # at which views are decoded
    seed: int

    @abc.abstractmethod
    def add(self, scenes: list[PosedScene]) -> None:
        """Draw from these too."""

    @abc.abstractmethod
    def _draw(self, rng: Generator, count: int) -> Draw: ...

    def draw(self, numbers: range) -> Draw:
        return self._draw(np.random.default_rng([self.seed, numbers.start]), len(numbers))

    def batch(self, numbers: range, device: torch.device) -> Batch:
        """On its own, keeping no view."""
        groups, make = self.draw(numbers)
        return make(ViewStore(self.rows, sum(map(len, groups)), device).request(groups)())

    def __getitem__(self, number: int) -> Example:
        batch = self.batch(range(number, number + 1), torch.device("cpu"))
        return {name: values[0].contiguous().numpy() for name, values in batch.items()}


def batches(examples: Examples, numbers: Iterable[range], store: ViewStore) -> Iterator[Batch]:
    waiting = collections.deque[tuple[Callable[[Shots], Batch], Callable[[], Shots]]]()
    for groups, make in map(examples.draw, numbers):
        waiting.append((make, store.request(groups)))
        if len(waiting) > AHEAD:
            make, collect = waiting.popleft()
            yield make(collect())
    yield from (make(collect()) for make, collect in waiting)
