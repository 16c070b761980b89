"""Supervising the layout of single views, which are levelled, turned and stretched at random first."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.nn import functional

from sccm.geometry import layout
from sccm.geometry.sphere import Array, length, row_areas
from sccm.model import resampling
from sccm.model.chart import channels_last, constant
from sccm.model.compact.network import CompactNetwork
from sccm.trainer.batches import Draw, Example, Examples
from sccm.trainer.floor_plan import FloorPlan, read_floor_plan
from sccm.trainer.objectives.base import Batch, weighted_mean
from sccm.trainer.occluders import SKY, add_tripods
from sccm.trainer.photometry import photographed, to_bytes, tone_mapped
from sccm.trainer.render.cameras import UPRIGHT
from sccm.trainer.scenes import PosedScene, View
from sccm.trainer.shots import Shots, chosen, rays_on, tilts, yaws
from sccm.trainer.truth import nearest_along

SCORES = ("depth_within_10%", "walls_within_5%", "walls_within_10%", "kinds")
UNKNOWN = -100  # the kind that cross entropy ignores
ON_A_STAIR = (1.01, 1.05, 0.3)  # in the units of `FloorPlan.to_flight`
STAIR_WEIGHT = 6.0  # since few cells show one
_KINDS = {
    "door": layout.OPENING,
    "archway": layout.OPENING,
    "shut door": layout.SHUT_DOOR,
    "glazed door": layout.SHUT_DOOR,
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


def _stretches(rng: Generator, count: int) -> Array:
    """Of the world: other proportions, a mirror image, and now and then walls that are not square."""
    scales = np.ones((count, 3))
    scales[:, :2] = np.exp(rng.normal(0, 0.16, (count, 2)) + rng.normal(0, 0.08, (count, 1)))
    scales[:, 0] *= rng.choice([1, -1], count)
    matrices = scales[:, None] * np.eye(3)
    matrices[:, 0, 1] = rng.normal(0, 0.25, count) * (rng.random(count) < 0.08)
    long = chosen(rng, 0.15, count)  # few rendered corridors and halls are as long as real ones
    matrices[long, rng.integers(2, size=long.size)] *= rng.uniform(1.3, 2, (long.size, 1))
    return matrices


@dataclass(frozen=True)
class _Stand:
    view: View
    plan: FloorPlan | None
    room: int | None

    @property
    def is_by_a_stair(self) -> bool:
        plan, room = self.plan, self.room
        return bool(plan and plan.stairs and room is not None and plan.rooms[room].kind == "hall")

    def to_flight(self) -> Array:
        """`FloorPlan.to_flight` from the camera's frame. Without a plan it is zero: there may be stairs anywhere."""
        pose = self.view.pose
        to_world = np.block([[pose.rotation.T, pose.centre[:, None]], [np.zeros(3), 1]])
        return self.plan.to_flight() @ to_world if self.plan else np.zeros((3, 4))

    def columns(self, to_camera: Array, count: int) -> Example:
        """With the camera's height, in which depth is measured."""
        centre = self.view.pose.centre
        if self.plan and self.room is not None:
            height = centre[2] - self.plan.rooms[self.room].floor
            return true_columns(self.plan, self.room, centre, to_camera, count) | {"height": np.array(height)}
        # Under a balcony's roof the sky does not tell that it is outdoors.
        floor = self.plan.balcony_floor(centre) if self.plan else None
        pair, kinds = (
            np.zeros((count, 2), np.float32),
            np.full(count, UNKNOWN if floor is None else layout.OUTDOORS),
        )
        blank = {"walls": pair, "directions": pair, "corners": pair[:, 0], "kinds": kinds}
        on_stair = self.plan.height_over_stair(centre) if self.plan else None
        return blank | {"height": np.array(on_stair or max(centre[2] - (floor or 0), 0.3))}


class SingleViews(Examples):
    """Scenes without a floor plan teach depth alone, and must have their ground at z = 0."""

    def __init__(self, scenes: list[PosedScene], rows: int, seed: int, augmented: bool = True) -> None:
        self.rows, self.seed, self._shown_rows, self._augmented = rows * 6 // 5, seed, rows, augmented
        self._stands = list[_Stand]()
        self.add(scenes)

    def add(self, scenes: list[PosedScene]) -> None:
        stands = [
            _Stand(view, plan, plan.view_rooms[number] if plan else None)
            for scene in scenes
            for plan in [read_floor_plan(scene.folder)]
            for number, view in enumerate(scene.views)
        ]
        self._stands += stands + [it for it in stands if it.is_by_a_stair] * 2 * self._augmented

    def _draw(self, rng: Generator, count: int) -> Draw:
        stands = [self._stands[at] for at in rng.integers(len(self._stands), size=count)]
        return Draw([[stand.view] for stand in stands], functools.partial(self._make, rng, stands))

    def _make(self, rng: Generator, stands: list[_Stand], shots: Shots) -> Batch:
        count, rows, device = len(stands), self._shown_rows, shots.pictures.device
        to_camera = yaws(rng.uniform(0, 2 * np.pi, count)) @ UPRIGHT
        if self._augmented:
            to_camera = to_camera @ _stretches(rng, count)
        to_stored = (shots.rotations[:, 0] @ np.linalg.inv(to_camera)).mT
        leaning = tilts(rng, rng.normal(0, 0.5, count) * self._augmented) @ to_stored
        pixels = resampling.turned(rays_on(device, rows), shots.put(leaning))
        pictures = to_bytes(resampling.look(shots.pictures[:, 0].float(), pixels))[:, None]
        rays = resampling.turned(rays_on(device, rows // 4), shots.put(to_stored))
        stored = nearest_along(shots.depths[:, 0], *resampling.chart_of(rays))

        columns = [stand.columns(matrix, rows) for stand, matrix in zip(stands, to_camera, strict=True)]
        batch = {name: shots.put(np.stack([each[name] for each in columns])) for name in columns[0]}
        sees_sky = (stored[:, :, : rows // 12] > SKY).float().mean((2, 3)) > 0.3
        batch["kinds"] = batch["kinds"].masked_fill((batch["kinds"] == UNKNOWN) & sees_sky, layout.OUTDOORS)
        depth = (stored / resampling.length(rays))[:, 0] / batch.pop("height")[:, None, None]
        to_flight = shots.put(
            np.stack([stand.to_flight() for stand in stands]) / np.array(ON_A_STAIR)[:, None]
        )
        points = channels_last(torch.cat([stored * resampling.unit(rays), torch.ones_like(stored)], 1))
        is_stair = ((points @ to_flight.mT[:, None]).abs() < 1).all(-1)
        batch["stairs"] = torch.where(to_flight.any(2).any(1)[:, None, None], is_stair.long(), UNKNOWN)
        if self._augmented:
            pictures = tone_mapped(rng, photographed(rng, pictures))
            # The floor's depth behind a tripod stays known, so the map that is painted is a spare one.
            spare = torch.empty_like(pictures[:, :, :1], dtype=torch.float32)
            add_tripods(rng, replace(shots, pictures=pictures, depths=spare), chosen(rng, 0.5, count))
        return batch | {"picture": channels_last(pictures[:, 0]), "depth": depth}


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

    def _stairs(self, depth: Tensor, truth: Tensor, weights: Tensor) -> dict[str, Tensor]:
        if depth.shape[-1] <= layout.STAIR:
            return {}
        misfit = functional.binary_cross_entropy_with_logits(
            depth[..., layout.STAIR], (truth == 1).float(), reduction="none"
        )
        return {"stairs": STAIR_WEIGHT * weighted_mean(misfit, weights * (truth != UNKNOWN))}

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
        return self._stairs(found.depth, batch["stairs"], weights) | {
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
