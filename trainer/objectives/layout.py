"""Supervising the layout of single views, which are levelled, turned and stretched at random first."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import Dataset

from sccm.geometry import layout
from sccm.geometry.rigid import tilt, yaw
from sccm.geometry.sphere import Array, length, quick_look, ray_grid, resize, row_areas, turned
from sccm.model.chart import constant
from sccm.model.compact.network import CompactNetwork
from sccm.trainer import augment
from sccm.trainer.floor_plan import FloorPlan, read_floor_plan
from sccm.trainer.objectives.base import Batch, weighted_mean
from sccm.trainer.pairs import Example, read_shot
from sccm.trainer.render.cameras import UPRIGHT
from sccm.trainer.scenes import PosedScene, View

SCORES = ("depth_within_10%", "walls_within_5%", "walls_within_10%", "kinds")
UNKNOWN = -100  # the kind that cross entropy ignores
_KINDS = {
    "door": layout.OPENING,
    "archway": layout.OPENING,
    "shut door": layout.SHUT_DOOR,
    "window": layout.WINDOW,
}


def true_columns(plan: FloorPlan, room_number: int, centre: Array, to_camera: Array, count: int) -> Example:
    """`to_camera` takes steps in the world to the level camera's frame, and may stretch them."""
    room = plan.rooms[room_number]
    height = (centre[2] - room.floor) * -to_camera[1, 2]

    def on_floor(points: Array) -> Array:
        return np.asarray((points - centre[:2]) @ to_camera[::2, :2].T @ [1j, 1] / height)

    ways, walls = layout.bearings(count), on_floor(room.walls)
    distances = layout.distances_to(walls, ways)
    nearest, distance = distances.argmin(1), distances.min(1).clip(0.05, layout.FARTHEST)
    kinds = np.full(count, layout.WALL)
    for opening in (opening for opening in plan.openings if room_number in opening.rooms):
        ends = np.array(opening.ends)
        sideways = (ends[1] - ends[0])[::-1] * [1, -1] / length(ends[1] - ends[0]) * plan.wall_thickness / 2
        faces = layout.distances_to(on_floor(np.stack([ends + sideways, ends - sideways])), ways)
        kinds[(np.abs(faces / distance[:, None] - 1) < 0.01).any(1)] = _KINDS[opening.kind]
    normals = (1j * (walls[:, 1] - walls[:, 0])[nearest] / ways) ** 2
    turns = nearest != np.roll(nearest, 1)
    headroom = (room.ceiling - centre[2]) / (centre[2] - room.floor)
    return {
        "walls": np.log(np.column_stack([distance, distance / headroom]), dtype=np.float32),
        "directions": (np.column_stack([normals.real, normals.imag]) / np.abs(normals)[:, None]).astype("f4"),
        "corners": (turns | np.roll(turns, -1)).astype(np.float32),
        "kinds": kinds,
    }


def _stretch(rng: Generator) -> Array:
    """Of the world: other proportions, a mirror image, and now and then walls that are not square."""
    matrix = np.diag([*np.exp(rng.normal(0, 0.16, 2) + rng.normal(0, 0.08)) * [rng.choice([1, -1]), 1], 1])
    matrix[0, 1] = rng.normal(0, 0.25) * (rng.random() < 0.08)
    if rng.random() < 0.15:  # few rendered corridors and halls are as long as real ones
        matrix[rng.integers(2)] *= rng.uniform(1.3, 2)
    return matrix


@dataclass(frozen=True)
class _Stand:
    view: View
    plan: FloorPlan | None
    room: int | None


class SingleViews(Dataset[Example]):
    """Scenes without a floor plan teach depth alone, and must have their ground at z = 0."""

    def __init__(self, scenes: list[PosedScene], rows: int, seed: int, augmented: bool = True) -> None:
        self._rows, self._seed, self._augmented = rows, seed, augmented
        self._stands = [
            _Stand(view, plan, plan.view_rooms[number] if plan else None)
            for scene in scenes
            for plan in [read_floor_plan(scene.folder)]
            for number, view in enumerate(scene.views)
        ]

    def __getitem__(self, number: int) -> Example:
        rng, rows = np.random.default_rng([self._seed, number]), self._rows
        stand = self._stands[rng.integers(len(self._stands))]
        shot, centre = read_shot(stand.view, rows * 6 // 5), stand.view.pose.centre
        to_camera = yaw(rng.uniform(0, 360)) @ UPRIGHT @ (_stretch(rng) if self._augmented else np.eye(3))
        to_stored = (stand.view.pose.rotation @ np.linalg.inv(to_camera)).T
        lean = tilt(rng.normal(0, 0.5) * self._augmented, rng.uniform(0, 360))
        picture = quick_look(shot.image, turned(ray_grid(rows, 2 * rows), lean @ to_stored))
        rays = turned(ray_grid(rows // 4, rows // 2), to_stored)
        depth = quick_look(shot.depth, rays, nearest=True) / length(rays)
        sees_sky = np.isinf(depth[: rows // 12]).mean() > 0.3
        if stand.plan and stand.room is not None:
            truth = true_columns(stand.plan, stand.room, centre, to_camera, rows)
            depth /= centre[2] - stand.plan.rooms[stand.room].floor
        else:
            pair = np.zeros((rows, 2), np.float32)
            kinds = np.full(rows, layout.OUTDOORS if sees_sky else UNKNOWN)
            truth = {"walls": pair, "directions": pair, "corners": pair[:, 0], "kinds": kinds}
            depth /= max(centre[2], 0.3)
        if self._augmented:
            shot = augment.Shot(picture, depth, shot.pose)
            augment.photograph(rng, [shot])
            augment.tone_map(rng, shot)
            if rng.random() < 0.5:
                augment.add_tripod(rng, shot)
            picture, depth = shot.image, shot.depth
        return truth | {"picture": resize(picture, rows), "depth": depth.astype(np.float32)}


def _laplace(error: Tensor, log_scale: Tensor) -> Tensor:
    """Fits the expected error, and leaves the estimate alone."""
    return error.detach() * (-log_scale).exp() + log_scale


class LayoutObjective(nn.Module):
    def __init__(self, network: CompactNetwork, rows: int) -> None:
        super().__init__()
        self.network = network
        self.areas = constant(torch.tensor(row_areas(rows // 4))[:, None] ** 2)

    def _depth(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The log of the true depth, and each cell's weight. What lies far beyond a window counts for little."""
        depth = batch["depth"]
        weights = self.areas * (depth > 0) * torch.where(depth < layout.FARTHEST / 2, 1, 0.2)
        return depth.clamp(0.05, layout.FARTHEST).log(), weights

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        found, kinds = self.network.lay_out(batch["picture"]), batch["kinds"]
        truth, weights = self._depth(batch)
        miss, walled = found.depth[..., 0] - truth, ((kinds >= 0) & (kinds != layout.OUTDOORS)).float()
        slopes = sum(
            weighted_mean(miss.diff(dim=axis).abs(), weights.narrow(axis, 1, miss.shape[axis] - 1))
            for axis in (1, 2)
        )
        columns, half = found.columns, found.edges.shape[1]
        wall_miss = (columns[..., :2] - batch["walls"]).abs()
        true_rows = (-batch["walls"].unflatten(1, (-1, 2)).mean(2)).exp().atan() * (2 * half / torch.pi) - 0.5
        shares = (
            1 - (torch.arange(half, device=miss.device)[:, None, None] - true_rows[:, None]).abs()
        ).clamp_min(0)
        corners = functional.binary_cross_entropy_with_logits(
            columns[..., layout.CORNER], batch["corners"], reduction="none"
        )
        confusion = functional.cross_entropy(columns[..., layout.KIND].mT, kinds, reduction="none")
        turn = (columns[..., layout.DIRECTION] - batch["directions"]).square().sum(-1).add(0.01).sqrt()
        return {
            "depth": 3 * weighted_mean(miss.abs(), weights) + 2 * slopes,
            "depth_error": 0.05 * weighted_mean(_laplace(miss.abs(), found.depth[..., 1] - 2.5), weights),
            "walls": 2 * weighted_mean(wall_miss[..., 0] + wall_miss[..., 1] / 2, walled),
            "wall_error": 0.05
            * weighted_mean(_laplace(wall_miss[..., 0], columns[..., layout.ERROR] - 3), walled),
            "edges": 0.15 * weighted_mean(-(shares * found.edges.log_softmax(1)).sum((1, 3)), walled[:, ::2]),
            "directions": 0.4 * weighted_mean(turn, walled),
            "corners": weighted_mean(corners, walled),
            "kinds": weighted_mean(confusion, (kinds >= 0).float()),
        }

    def scores(self, batch: Batch) -> Tensor:
        """Each of `SCORES`, for the batch as a whole."""
        found, kinds = self.network.lay_out(batch["picture"]), batch["kinds"]
        (truth, weights), walled = self._depth(batch), ((kinds >= 0) & (kinds != layout.OUTDOORS)).float()
        wall_miss = (found.columns[..., 0] - batch["walls"][..., 0]).abs()
        return torch.stack(
            [
                weighted_mean(((found.depth[..., 0] - truth).abs() < 0.1).float(), weights),
                *(weighted_mean((wall_miss < share).float(), walled) for share in (0.05, 0.1)),
                weighted_mean((found.columns[..., layout.KIND].argmax(-1) == kinds).float(), walled),
            ]
        )
