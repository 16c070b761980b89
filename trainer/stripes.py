"""Joints, slats and stripes painted onto a scene's surfaces, alike in all pictures of a group.

Buildings are full of fine repeated lines. An aligner that has not met them locks onto the neighbouring one.
"""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from sccm.geometry.sphere import Array, unit
from sccm.model.resampling import dot, shifted
from sccm.trainer.occluders import SKY
from sccm.trainer.photometry import to_bytes
from sccm.trainer.shots import Shots, quantile, rays_on, write

PERIOD_DEGREES = (1.2, 8.0)  # on the farther surfaces


def _directions(rng: Generator, down: Array) -> Array:
    anywhere = unit(rng.normal(size=down.shape))
    kinds = rng.choice(3, (len(down), 1), p=[0.65, 0.15, 0.2])
    return np.asarray(np.choose(kinds, [unit(np.cross(down, anywhere)), down, anywhere]))


def _in_slabs(phase: Tensor, share: Tensor) -> Tensor:
    """The part of each pixel that lies in parallel slabs, which fill `share` of each whole number of `phase`."""

    def up_to(phase: Tensor) -> Tensor:
        whole = phase.floor()
        return whole * share + torch.minimum(phase - whole, share)

    (above, _, below), (left, _, right) = (shifted(phase, 1, axis) for axis in (2, 3))
    reach = 0.3 * torch.hypot(below - above, right - left) + 1e-3
    return (up_to(phase + reach) - up_to(phase - reach)) / (2 * reach)


def paint_stripes(rng: Generator, shots: Shots, groups: Array) -> None:
    """Fine stripes within broad bands, so that they have ends."""
    if not (count := len(groups)):
        return
    at, views = shots.put(groups), shots.pictures.shape[1]
    rotations, centres = shots.rotations[groups], shots.centres[groups] - shots.centres[groups, :1]

    def each(values: Array) -> Tensor:
        return shots.put(values.repeat(views).reshape(-1, 1, 1, 1))

    depths = shots.depths.index_select(0, at)
    depths = depths * ((depths > 0) & (depths < SKY))
    few = depths[:, 0, 0, ::8, ::8].flatten(1)
    far = quantile(few, shots.put(rng.uniform(0.6, 0.97, (count, 1))), few > 0)
    far, depths = far.expand(-1, views).reshape(-1, 1, 1, 1), depths.flatten(0, 1)

    def slabs(frequency: Array, shares: Array) -> Tensor:
        """`frequency` is in slabs for each `far` along the world's axes."""
        seen = shots.put((rotations @ frequency[:, None, :, None]).reshape(-1, 3, 1, 1))
        start = shots.put((centres @ frequency[..., None]).reshape(-1, 1, 1, 1))
        phase = (depths * dot(rays_on(depths.device, depths.shape[2]), seen) + start) / far
        return _in_slabs(phase + each(rng.random(count)), each(shares))

    low, high = PERIOD_DEGREES
    period, down = np.radians(low * (high / low) ** rng.random((count, 1))), rotations[:, 0, 1]
    stripes = slabs(_directions(rng, down) / period, rng.uniform(0.1, 0.5, count))
    across = np.where(rng.random((count, 1)) < 0.6, down, _directions(rng, down))
    bands = slabs(across / (period * rng.uniform(3, 15, (count, 1))), rng.uniform(0.3, 1, count))
    # Relief looks stronger from one side than from another.
    strength = rng.uniform(0.45, 0.95, (count, 1)) ** 2 * rng.uniform(0.7, 1, (count, views))
    cover = (stripes * bands * (depths > 0) * shots.put(strength.reshape(-1, 1, 1, 1))).clamp(0, 1)
    paint = each(rng.uniform(0, 255, count) * (rng.random(count) < 0.35))
    painted = shots.pictures.index_select(0, at).flatten(0, 1).float().lerp_(paint, cover)
    write(shots.pictures, groups, to_bytes(painted).unflatten(0, (count, views)))
