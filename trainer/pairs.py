"""Drawing training pairs, and augmenting them."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch.utils.data import Dataset

from sccm.base.errors import InputError
from sccm.geometry.sphere import Array
from sccm.trainer import occluders
from sccm.trainer.augment import Shot, as_group, first_group
from sccm.trainer.batches import Batch, Draw, Examples
from sccm.trainer.batches import Example as Example
from sccm.trainer.config import AugmentConfig, DataConfig
from sccm.trainer.photometry import photographed
from sccm.trainer.scenes import PosedScene, View, is_within, pairs_within, read_scenes
from sccm.trainer.shots import UNMATCHABLE, Shots, chosen, write
from sccm.trainer.stripes import paint_stripes
from sccm.trainer.view_store import read_shot as read_shot

VALIDATION_SHARE = 0.1
SKY_MASKED_SHARE = 0.35
APART = 0.002  # an overlap that counts as none


def read_splits(folder: Path) -> tuple[list[PosedScene], list[PosedScene]]:
    """Training and validation scenes: `train/` and `val/`, or else a tenth of the scenes held out."""
    scenes = read_scenes(folder / "train" if (folder / "train").is_dir() else folder)
    if (folder / "val").is_dir():
        return scenes, read_scenes(folder / "val")
    if len(scenes) < 2:
        raise InputError(f"{folder} has one scene. Validation needs another that is never trained on.")
    held_out = max(1, round(VALIDATION_SHARE * len(scenes)))
    return scenes[:-held_out], scenes[-held_out:]


class PairSampler:
    def __init__(self, scenes: list[PosedScene], data: DataConfig, shares: AugmentConfig) -> None:
        pairs = pairs_within(scenes, data.overlap)
        if not any(scene.views[a].depth or scene.views[a].ties for scene, a, _ in pairs):
            raise InputError(
                f"The views in {scenes[0].folder.parent} have neither depth nor tie points, and poses alone cannot "
                "teach. Run 'sccm reconstruct' on the pictures, and import that project."
            )
        self._apart = pairs_within(scenes, (0, APART), or_unknown=False) if shares.look_alike else []
        self._data, self._shares = data, shares
        self._pairs, self._cumulative = list[tuple[PosedScene, int, int]](), np.zeros(1)
        self.add(scenes)

    def add(self, scenes: list[PosedScene]) -> None:
        weights = list[float]()
        for scene in scenes:
            if pairs := [
                (scene, a, b) for a, b, share in scene.pairs if is_within(share, self._data.overlap)
            ]:
                self._pairs += pairs
                weights += [len(pairs) ** -self._data.scene_balance] * len(pairs)
        self._cumulative = np.append(self._cumulative, self._cumulative[-1] + np.cumsum(weights))

    def _any(self, rng: Generator) -> tuple[PosedScene, int, int]:
        return self._pairs[int(self._cumulative[1:].searchsorted(rng.random() * self._cumulative[-1]))]

    def draw(self, rng: Generator) -> tuple[list[View], bool]:
        """Two views, and whether they show one place."""
        (scene, *order), shares = self._any(rng), self._shares
        a, b = (scene.views[index] for index in (rng.permutation(order) if shares.swap else order))
        if rng.random() < shares.same_place:
            return [a, a], True
        if rng.random() < shares.unrelated and (other := self._any(rng))[0].is_unrelated_to(scene):
            return [a, other[0].views[other[1]]], False
        if rng.random() < shares.look_alike:
            scene, first, second = self._apart[rng.integers(len(self._apart))]
            return [scene.views[first], scene.views[second]], False
        return [a, b], True


def augment_pairs(rng: Generator, shots: Shots, related: Array, shares: AugmentConfig) -> None:
    count = len(related)
    paint_stripes(rng, shots, chosen(rng, shares.striped, count))
    if (groups := chosen(rng, shares.photometric, count)).size:
        write(shots.pictures, groups, photographed(rng, shots.pictures.index_select(0, shots.put(groups))))
    occluders.add_operators(rng, shots, chosen(rng, shares.operator, count))
    groups = chosen(rng, shares.accidents, count)
    occluders.mask_skies(rng, shots, groups[chosen(rng, SKY_MASKED_SHARE, len(groups))])
    occluders.add_mishaps(rng, shots, occluders.views_of(shots, groups))
    columns = rng.integers(shots.pictures.shape[-1], size=(count, 2)) * (rng.random((count, 1)) < shares.yaw)
    shots.turn(rng.random(count) < shares.flip, columns)
    if not related.all():
        shots.depths.index_fill_(0, shots.put(np.flatnonzero(~related)), UNMATCHABLE)


class PairExamples(Examples):
    """`frame` turns augmented pairs into what a preset's loss takes."""

    def __init__(
        self,
        scenes: list[PosedScene],
        data: DataConfig,
        shares: AugmentConfig,
        rows: int,
        frame: Callable[[Generator, Shots, Array], Batch],
        seed: int,
    ) -> None:
        self.rows, self.seed = rows, seed
        self._sampler, self._shares, self._frame = PairSampler(scenes, data, shares), shares, frame

    def add(self, scenes: list[PosedScene]) -> None:
        self._sampler.add(scenes)

    def _draw(self, rng: Generator, count: int) -> Draw:
        groups, related = zip(*(self._sampler.draw(rng) for _ in range(count)), strict=True)

        @torch.no_grad()
        def make(shots: Shots) -> Batch:
            augment_pairs(rng, shots, np.array(related), self._shares)
            return self._frame(rng, shots, np.array(related))

        return Draw(list(groups), make)


class TrainingPairs(Dataset[Example]):
    """The same pairs one at a time in NumPy, for work that is not a training step."""

    def __init__(
        self,
        scenes: list[PosedScene],
        data: DataConfig,
        shares: AugmentConfig,
        rows: int,
        prepare: Callable[[Generator, Shot, Shot, bool], Example],
        seed: int,
    ) -> None:
        self._sampler = PairSampler(scenes, data, shares)
        self._shares, self._rows, self._prepare, self._seed = shares, rows, prepare, seed

    def __getitem__(self, number: int) -> Example:
        rng = np.random.default_rng([self._seed, number])
        views, related = self._sampler.draw(rng)
        shots = as_group([read_shot(view, self._rows) for view in views])
        augment_pairs(rng, shots, np.array([related]), self._shares)
        a, b = first_group(shots)
        return self._prepare(rng, a, b, related)
