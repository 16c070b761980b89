"""The trainer's functions for one pair at a time in NumPy, served by those for batches."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.random import Generator

from sccm.geometry.rigid import Pose, yaw
from sccm.geometry.sphere import Array, ray_grid, resize
from sccm.trainer import occluders, stripes
from sccm.trainer.augment import Shot, as_group, first_group
from sccm.trainer.batches import Batch, Example
from sccm.trainer.config import AugmentConfig
from sccm.trainer.loop import Run
from sccm.trainer.objectives.base import Objective
from sccm.trainer.objectives.framing import frame_pairs
from sccm.trainer.objectives.paper import frame_upright
from sccm.trainer.shots import Shots

_MIRROR = np.diag([-1.0, 1, 1])


def mirrored(shot: Shot) -> Shot:
    pose = Pose(_MIRROR @ shot.pose.rotation @ _MIRROR, _MIRROR @ shot.pose.translation)
    return Shot(cv2.flip(shot.image, 1), cv2.flip(shot.depth, 1), pose)


def rolled(shot: Shot, share: float) -> Shot:
    """Turned to the right by about `share` of a circle, in whole pixels of the picture."""
    steps, depth = shot.image.shape[1], shot.depth
    if depth.shape[1] % steps:
        depth = cv2.resize(depth, shot.image.shape[1::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    step = int(share * steps)
    image, depth = (np.roll(part, step * part.shape[1] // steps, 1) for part in (shot.image, depth))
    return Shot(image, depth, shot.pose.turned(yaw(360 * step / steps)))


def _apply(paint: Callable[[Generator, Shots, Array], None], rng: Generator, shots: list[Shot]) -> None:
    paint(rng, group := as_group(shots), np.array([0]))
    for shot, painted in zip(shots, first_group(group), strict=True):
        shot.image, shot.depth = painted.image, painted.depth


def add_operator(rng: Generator, shots: list[Shot]) -> None:
    _apply(occluders.add_operators, rng, shots)


def mask_sky(rng: Generator, shots: list[Shot]) -> None:
    _apply(occluders.mask_skies, rng, shots)


def add_stripes(rng: Generator, shots: list[Shot]) -> None:
    _apply(stripes.paint_stripes, rng, shots)


def add_accidents(rng: Generator, shot: Shot) -> None:
    _apply(occluders.add_mishaps, rng, [shot])


def add_tripod(rng: Generator, shot: Shot) -> None:
    depth = shot.depth
    _apply(occluders.add_tripods, rng, [shot])
    shot.depth = depth


def _example(batch: Batch) -> Example:
    """With pictures as bytes."""
    arrays = {name: values[0].contiguous().numpy() for name, values in batch.items()}
    pictures = (name for name in arrays if name.startswith(("images", "source", "window")))
    return arrays | {name: arrays[name].round().astype(np.uint8) for name in pictures}


def prepare_compact(
    rng: Generator, a: Shot, b: Shot, related: bool, rows: int, shares: AugmentConfig
) -> Example:
    shots = [Shot(resize(shot.image, 2 * rows), shot.depth, shot.pose) for shot in (a, b)]
    return _example(frame_pairs(rng, as_group(shots), np.array([related]), shares))


def prepare_paper(rng: Generator, a: Shot, b: Shot, related: bool) -> Example:
    return _example(frame_upright(as_group([a, b])))


def prepare_for(objective: Objective, rng: Generator, a: Shot, b: Shot, related: bool) -> Example:
    return _example(objective.frame(rng, as_group([a, b]), np.array([related])))


def accumulate(run: Run, batch: Batch) -> dict[str, float]:
    count = len(next(iter(batch.values())))
    size = run.config.micro_batch or count
    passes = [range(start, min(start + size, count)) for start in range(0, count, size)]
    parts = ({name: values[at.start : at.stop] for name, values in batch.items()} for at in passes)
    return {name: float(loss) for name, loss in run.add_gradients(passes, parts).items()}


@dataclass(frozen=True)
class Layers:
    """Parallel slabs that fill a share of space. A surface that cuts through them is striped."""

    frequency: Array  # slabs for each unit of length along the world's axes
    shift: float
    share: float

    def seen_from(self, shot: Shot, depth: Array) -> Array:
        """The share of each pixel that lies in a slab."""
        along = ray_grid(*depth.shape) @ (shot.pose.rotation @ self.frequency).astype(np.float32)
        phase = depth * along + np.float32(shot.pose.centre @ self.frequency + self.shift)
        slopes = (cv2.Sobel(phase, -1, dx, 1 - dx, ksize=1) for dx in (0, 1))
        reach = 0.3 * cv2.magnitude(*slopes) + 1e-3
        return np.asarray((self._up_to(phase + reach) - self._up_to(phase - reach)) / (2 * reach))

    def _up_to(self, phase: Array) -> Array:
        whole = np.floor(phase)
        return np.asarray(whole * self.share + np.minimum(phase - whole, self.share))
