"""Supervising the descriptors: two views of one spot, each cut at the scale that makes the spot about one size."""

import functools

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import Dataset

from sccm.base.errors import InputError
from sccm.geometry import cylinder
from sccm.geometry.depth import depth_along, reproject
from sccm.geometry.sphere import Array, length, ray_grid, unit
from sccm.model.compact.network import CompactNetwork
from sccm.trainer import augment
from sccm.trainer.augment import Shot
from sccm.trainer.objectives.base import Batch, weighted_mean
from sccm.trainer.pairs import Example, read_shot
from sccm.trainer.scenes import PosedScene, pairs_within

SCORES = ("nearest_within_a_cell",)
SHAPE = (12, 12)  # cells of a piece
PIECES = 4  # from each pair, since reading it costs more than they do
SHARPNESS, ROWS, LEAST_OVERLAP = 20.0, 1024, 0.004


def _on_cylinder(rays: Array) -> tuple[Array, Array]:
    return np.arctan2(rays[..., 0], rays[..., 2]), rays[..., 1] / np.hypot(rays[..., 0], rays[..., 2])


class DoorwayPieces(Dataset[Example]):
    """The views must be upright."""

    def __init__(self, scenes: list[PosedScene], seed: int) -> None:
        self._pairs, self._seed = pairs_within(scenes, (LEAST_OVERLAP, 1)), seed

    def __getitem__(self, number: int) -> Example:
        rng = np.random.default_rng([self._seed, number])
        for _ in range(50):
            scene, *views = self._pairs[rng.integers(len(self._pairs))]
            a, b = (read_shot(scene.views[view], ROWS) for view in rng.permutation(views))
            rays = ray_grid(48, 96)[15:33].reshape(-1, 3)
            depth = depth_along(a.depth, rays)
            seen, covisible = reproject(rays, depth, b.depth, b.pose.relative_to(a.pose))
            if (spots := np.flatnonzero(covisible & (depth < 30))).size:
                break
        else:
            raise InputError("The linked views of these scenes share nothing near the horizon.")
        pieces = []
        for spot in rng.choice(spots, PIECES):
            point = a.pose.centre + depth[spot] * rays[spot] @ a.pose.rotation
            ratio = float(length(point - b.pose.centre) / depth[spot]) * 2 ** rng.uniform(-0.5, 0.5)
            sizes = np.array([1, np.clip(ratio, 0.25, 4)])
            sizes *= 48 / sizes.min() * (4 * sizes.min() / sizes.max()) ** rng.random()
            pieces.append(self._piece(rng, (a, b), sizes, (rays[spot], seen[spot])))
        return {name: np.stack([piece[name] for piece in pieces]) for name in pieces[0]}

    def _piece(
        self, rng: np.random.Generator, shots: tuple[Shot, Shot], sizes: Array, spots: tuple[Array, Array]
    ) -> Example:
        places, cut = [], []
        for shot, size, spot in zip(shots, sizes, spots, strict=True):
            longitude, drop = np.array(_on_cylinder(spot)) + rng.uniform(-3, 3, 2) * 2 * np.pi / size
            shape = SHAPE[0] * cylinder.CELL, SHAPE[1] * cylinder.CELL + 2 * cylinder.MARGIN
            places.append((size, longitude, drop))
            cut.append(cylinder.unroll(shot.image, size, longitude, shape, drop))
        # The camera's augmentations take 2:1 pictures.
        wide = [
            Shot(np.pad(part, ((0, 0), (0, 2 * len(part) - part.shape[1]), (0, 0))), part, shots[0].pose)
            for part in cut
        ]
        augment.photograph(rng, wide)
        (a, b), (size, longitude, drop) = shots, places[0]
        rays = unit(cylinder.cell_rays(size, longitude, SHAPE, drop).reshape(-1, 3))
        seen, covisible = reproject(rays, depth_along(a.depth, rays), b.depth, b.pose.relative_to(a.pose))
        (across, down), (size, longitude, drop) = _on_cylinder(seen), places[1]
        offsets = np.column_stack([down - drop, (across - longitude + np.pi) % (2 * np.pi) - np.pi])
        cells = offsets * size / (2 * np.pi) + np.array(SHAPE) / 2 - 0.5
        inside = covisible & ((cells > -0.5) & (cells < np.array(SHAPE) - 0.5)).all(1)
        pictures = np.stack([shot.image[:, : cut[0].shape[1]] for shot in wide])
        return {"pictures": pictures, "cells": np.nan_to_num(cells).astype(np.float32), "inside": inside}


@functools.cache
def _cell_grid() -> Tensor:
    return torch.tensor(np.indices(SHAPE).reshape(2, -1).T).float()


class DescriptorObjective(nn.Module):
    def __init__(self, network: CompactNetwork) -> None:
        super().__init__()
        self.network = network

    def _compared(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """For each cell of A: its likeness to all cells of its pair's pieces of B, how far those are off, its weight."""
        pictures = batch["pictures"]
        found = (
            self.network.describe_strip(pictures.flatten(0, 2)).flatten(1, 2).unflatten(0, pictures.shape[:3])
        )
        with torch.autocast(found.device.type, enabled=False):
            a, b = found.unbind(2)
            own = a @ b.mT
            # Other pieces of one pair may show the same spot, so strangers come from the next pair.
            strangers = a @ b.roll(1, 0).flatten(1, 2)[:, None].mT
            apart = (batch["cells"][..., None, :] - _cell_grid().to(found.device)).abs().amax(-1)
        return (
            torch.cat([own, strangers], -1),
            functional.pad(apart, (0, strangers.shape[-1]), value=99),
            batch["inside"],
        )

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        likeness, apart, inside = self._compared(batch)
        shares = (SHARPNESS * likeness).softmax(-1)
        right = (shares * (1.3 - apart).clamp(0, 1)).sum(-1)
        return {"descriptor": weighted_mean(-(right + 1e-4).log(), inside.float())}

    def scores(self, batch: Batch) -> Tensor:
        likeness, apart, inside = self._compared(batch)
        return weighted_mean(
            (apart.gather(-1, likeness.argmax(-1, True))[..., 0] < 1).float(), inside.float()
        )[None]
