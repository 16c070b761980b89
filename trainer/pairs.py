"""Drawing training pairs. Pair number n of a seed is always the same, which makes resuming exact."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.random import Generator
from torch.utils.data import Dataset

from sccm.base.errors import InputError
from sccm.geometry.sphere import Array
from sccm.runtime.reading.reader import read_panorama
from sccm.trainer import augment
from sccm.trainer.augment import Shot
from sccm.trainer.config import AugmentConfig, DataConfig
from sccm.trainer.scenes import PosedScene, View, pairs_within, read_scenes
from sccm.trainer.stripes import add_stripes

Example = dict[str, Array]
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


def read_shot(view: View, rows: int) -> Shot:
    panorama = read_panorama(view.image, view.mask, rows=rows, full_sphere=True)
    shot = Shot(panorama.pixels, view.read_depth(), view.pose)
    if panorama.valid is not None:
        shot.mask((~panorama.valid).astype(np.uint8))
    return shot


class TrainingPairs(Dataset[Example]):
    def __init__(
        self,
        scenes: list[PosedScene],
        data: DataConfig,
        shares: AugmentConfig,
        rows: int,
        prepare: Callable[[Generator, Shot, Shot, bool], Example],
        seed: int,
    ) -> None:
        self._pairs = pairs_within(scenes, data.overlap)
        self._apart = pairs_within(scenes, (0, APART)) if shares.look_alike else []
        self._shares, self._rows, self._prepare, self._seed = shares, rows, prepare, seed
        _, owner, counts = np.unique([str(pair[0].folder) for pair in self._pairs], False, True, True)
        self._cumulative = np.cumsum(counts[owner] ** -data.scene_balance)

    def _draw(self, rng: Generator) -> tuple[PosedScene, int, int]:
        return self._pairs[int(np.searchsorted(self._cumulative, rng.random() * self._cumulative[-1]))]

    def __getitem__(self, number: int) -> Example:
        rng, shares = np.random.default_rng([self._seed, number]), self._shares
        scene, first, second = self._draw(rng)
        order = rng.permutation([first, second]) if shares.swap else (first, second)
        views, related = [scene.views[index] for index in order], True
        if rng.random() < shares.same_place:
            views[1] = views[0]
        elif rng.random() < shares.unrelated and (other := self._draw(rng))[0] is not scene:
            views[1], related = other[0].views[other[1]], False
        elif shares.look_alike and rng.random() < shares.look_alike:
            scene, first, second = self._apart[rng.integers(len(self._apart))]
            views, related = [scene.views[first], scene.views[second]], False
        shots = [read_shot(view, self._rows) for view in views]
        if rng.random() < shares.flip:
            shots = [shot.mirrored() for shot in shots]
        if shares.striped and rng.random() < shares.striped:
            add_stripes(rng, shots)
        if rng.random() < shares.photometric:
            augment.photograph(rng, shots)
        if rng.random() < shares.operator:
            augment.add_operator(rng, shots)
        if rng.random() < shares.accidents:
            if rng.random() < SKY_MASKED_SHARE:
                augment.mask_sky(rng, shots)
            for shot in shots:
                augment.add_accidents(rng, shot)
        if rng.random() < shares.yaw:
            shots = [shot.rolled(rng.random()) for shot in shots]
        if not related:
            for shot in shots:
                shot.depth[:] = augment.UNMATCHABLE
        return self._prepare(rng, shots[0], shots[1], related)
