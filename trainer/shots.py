"""A batch of posed panoramas on the training device, and the random numbers that vary it.

Which views, how they are turned and what happens to them are a few numbers that the host draws. Only the
device touches pixels, and nothing is ever read back from it.
"""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from scipy.spatial.transform import Rotation
from torch import Tensor

from sccm.geometry.sphere import Array, ray_grid

UNMATCHABLE = -1.0  # a depth: unlike 0, which is unknown, this is known to have no match


def upload(values: Array, device: torch.device) -> Tensor:
    """With floats as float32. From pinned memory, a copy to a GPU does not wait for the work before it."""
    tensor = torch.from_numpy(np.array(values, np.float32 if values.dtype.kind == "f" else None, order="C"))
    return (tensor.pin_memory() if device.type == "cuda" else tensor).to(device, non_blocking=True)


@functools.lru_cache(maxsize=16)
def rays_on(device: torch.device, rows: int) -> Tensor:
    """(1, 3, rows, 2 rows): the ray through each cell's centre. It is shared, so never write to it."""
    return upload(ray_grid(rows, 2 * rows).transpose(2, 0, 1)[None], device)


def write(maps: Tensor, numbers: Array, values: Tensor) -> None:
    """`maps[numbers] = values`."""
    if maps.is_cpu:  # where indexed writes go element by element
        torch._foreach_copy_([maps[number] for number in numbers], values.unbind())
    else:
        maps.index_copy_(0, upload(numbers, maps.device), values)


def halved(maps: Tensor) -> Tensor:
    """As `resampling.shrunk` by 2, which takes a CPU eight times as long."""
    rows = maps[:, :, ::2] + maps[:, :, 1::2]
    return (rows[..., ::2] + rows[..., 1::2]).mul_(0.25)


def chosen(rng: Generator, share: float, count: int) -> Array:
    """The numbers of about `share` of `count` things."""
    return np.flatnonzero(rng.random(count) < share)


def tilts(rng: Generator, degrees: Array) -> Array:
    """(N, 3, 3) rotations by these angles, about random horizontal axes."""
    heading = rng.uniform(0, 2 * np.pi, len(degrees))
    axes = np.column_stack([np.sin(heading), 0 * heading, np.cos(heading)])
    return np.asarray(Rotation.from_rotvec(axes * degrees[:, None], degrees=True).as_matrix())


def slips(rng: Generator, degrees: Array) -> Array:
    """(N, 3, 3) rotations about random axes, by angles of these standard deviations."""
    axes = rng.normal(size=(len(degrees), 3))
    axes *= (rng.normal(0, degrees) / np.linalg.norm(axes, axis=1))[:, None]
    return np.asarray(Rotation.from_rotvec(axes, degrees=True).as_matrix())


def yaws(radians: Array) -> Array:
    """(..., 3, 3) rotations that roll panoramas to the right."""
    turns = Rotation.from_rotvec(np.outer(radians, [0, 1, 0]))
    return np.asarray(turns.as_matrix()).reshape(*radians.shape, 3, 3)


def quantile(values: Tensor, share: Tensor | float, valid: Tensor | None = None) -> Tensor:
    """(N, 1): of each row of (N, M) values, counting only the valid ones. Infinite for a row with none."""
    valid = torch.ones_like(values, dtype=torch.bool) if valid is None else valid
    ranks = ((valid.sum(1, keepdim=True) - 1).clamp_min(0) * share).round().long()
    return values.masked_fill(~valid, torch.inf).sort(1).values.gather(1, ranks)


@dataclass
class Shots:
    """G groups of V views. A group was taken with one camera, and a training pair is a group of two."""

    pictures: Tensor  # (G, V, 3, H, W) uint8
    depths: Tensor  # (G, V, 1, H, W): 0 is unknown, and FAR the sky
    rotations: Array  # (G, V, 3, 3), from the world to each camera
    centres: Array  # (G, V, 3)

    def put(self, values: Array) -> Tensor:
        return upload(values, self.pictures.device)

    def motions(self) -> Array:
        """(G, 2, 4, 3) for pairs: a matrix over a shift, which take points of each view to the other's frame."""
        other = self.rotations[:, ::-1].mT
        shifts = (self.centres - self.centres[:, ::-1])[:, :, None] @ other
        return np.concatenate([self.rotations @ other, shifts], 2)

    def turn(self, mirrored: Array, columns: Array) -> None:
        """Mirror the (G,) flagged groups, and roll each view to the right by its (G, V) whole columns."""
        width, sign = self.pictures.shape[-1], np.where(mirrored, -1, 1)[:, None]
        first = np.where(mirrored[:, None], columns - 1, -columns)
        steps = torch.arange(width, device=self.pictures.device)
        sources = (self.put(first)[..., None] + self.put(sign)[..., None] * steps) % width
        self.pictures, self.depths = (
            maps.gather(4, sources[:, :, None, None].expand_as(maps)) for maps in (self.pictures, self.depths)
        )
        signs = np.where(np.arange(3) == 0, sign, 1)[:, None]
        self.rotations = yaws(2 * np.pi * columns / width) @ (
            signs[..., None] * self.rotations * signs[:, :, None]
        )
        self.centres = self.centres * signs
