"""Joints, slats and stripes painted onto a scene's surfaces, alike in both pictures.

Buildings are full of fine repeated lines. An aligner that has not met them locks onto the neighbouring one.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.random import Generator

from sccm.geometry.depth import FAR
from sccm.geometry.sphere import Array, ray_grid, resize, unit
from sccm.trainer.augment import Shot

PERIOD_DEGREES = (1.2, 8.0)  # on the farther surfaces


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


def _direction(rng: Generator, down: Array) -> Array:
    anywhere = unit(rng.normal(size=3))
    return np.asarray(rng.choice([unit(np.cross(down, anywhere)), down, anywhere], p=[0.65, 0.15, 0.2]))


def add_stripes(rng: Generator, shots: list[Shot]) -> None:
    """Fine stripes within broad bands, so that they have ends."""
    depths = [np.where((shot.depth > 0) & (shot.depth < FAR), shot.depth, 0) for shot in shots]
    if not (known := depths[0][::8, ::8][depths[0][::8, ::8] > 0]).size:
        return
    period = np.quantile(known, rng.uniform(0.6, 0.97)) * np.radians(
        np.exp(rng.uniform(*np.log(PERIOD_DEGREES)))
    )
    down = shots[0].pose.rotation[1]
    stripes = Layers(_direction(rng, down) / period, rng.random(), float(rng.uniform(0.1, 0.5)))
    across = down if rng.random() < 0.6 else _direction(rng, down)
    bands = Layers(across / (period * rng.uniform(3, 15)), rng.random(), float(rng.uniform(0.3, 1)))
    contrast, paint = rng.uniform(0.45, 0.95) ** 2, rng.uniform(0, 255) * (rng.random() < 0.35)
    for shot, depth in zip(shots, depths, strict=True):
        # Relief looks stronger from one side than from another.
        strength = float(contrast * rng.uniform(0.7, 1))
        cover = stripes.seen_from(shot, depth) * bands.seen_from(shot, depth) * (depth > 0) * strength
        cover = resize(cover.clip(0, 1).astype(np.float32), len(shot.image))
        shot.image = cv2.blendLinear(np.full_like(shot.image, int(paint)), shot.image, cover, 1 - cover)
