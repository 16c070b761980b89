"""Reconstructing rendered homes, and scoring the joins, the floor plans and the filled depth against their truth."""

import itertools
import json
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy.optimize import linear_sum_assignment

from sccm.base.errors import InputError
from sccm.base.progress import say
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, degrees_between, resize
from sccm.products.plan.model import polygon_of
from sccm.project import Project, open_project
from sccm.reconstruction import reconstruct
from sccm.trainer.floor_plan import FloorPlan, read_floor_plan
from sccm.trainer.scenes import PosedScene, read_scenes

RIGHT_DEGREES, WRONG_DEGREES = 15, 45
DOOR_METRES = 0.6
# The metres by which the middle of each may miss.
KINDS = {"door": DOOR_METRES, "window": DOOR_METRES, "stair": 1.0}
Scores = Iterator[tuple[str, float]]


def _link_scores(scene: PosedScene, truth: FloorPlan, project: Project) -> Scores:
    for pair in truth.links:
        views = [scene.views[view] for view in pair]
        found = [project.views.get(view.image.name) for view in views]
        if (
            len({truth.rooms[room].storey for view in pair if (room := truth.view_rooms[view]) is not None})
            > 1
        ):
            continue
        miss = np.nan
        if found[0] and found[1] and found[0].group == found[1].group:
            ours, theirs = found[1].pose.relative_to(found[0].pose), views[1].pose.relative_to(views[0].pose)
            miss = float(
                degrees_between(
                    np.array([ours.centre, ours.translation]), np.array([theirs.centre, theirs.translation])
                ).mean()
            )
        yield from (("links right", miss < RIGHT_DEGREES), ("links wrong", miss > WRONG_DEGREES))
    yield from (
        ("in the largest group", view.image.name in next(iter(project.groups), [])) for view in scene.views
    )


def _to_truth(found: list[Pose], true: list[Pose]) -> tuple[complex, complex]:
    """The turn and the shift from the plan's x + iz to the scene's x + iy. Nothing is scaled."""
    turns = np.array(
        [(right.rotation.T @ pose.rotation)[:2, 0] @ [1, 1j] for pose, right in zip(found, true, strict=True)]
    )
    usual = turns[np.abs(turns[:, None] - turns).sum(1).argmin()]
    turn = turns[np.abs(turns - usual) < 0.1].mean()
    shifts = np.array(
        [
            right.centre[:2] @ [1, 1j] - turn * (pose.centre[::2] @ [1, 1j])
            for pose, right in zip(found, true, strict=True)
        ]
    )
    return complex(turn), complex(np.median(shifts.real), np.median(shifts.imag))


def _plan_scores(scene: PosedScene, truth: FloorPlan, project: Project) -> Scores:
    """Each true room that holds a view is compared with the drawn room of that view. One that is not drawn scores 0."""
    numbers = {view.image.name: at for at, view in enumerate(scene.views)}
    drawn = dict[int, shapely.Polygon]()
    middles = defaultdict[tuple[str, int], list[complex]](list)  # of doors, windows and stairs, by storey
    on_balconies = {
        view.image.name for view in scene.views if truth.balcony_floor(view.pose.centre) is not None
    }
    plan = json.loads((project.path / "plan.json").read_bytes())
    for floor in plan["floors"] + plan["unplaced"]:
        is_placed = floor["group"] is not None
        names = floor["views"] if is_placed else floor["views"][:1]
        turn, shift = _to_truth(
            [project.views[name].pose if is_placed else Pose(np.eye(3), np.zeros(3)) for name in names],
            [scene.views[numbers[name]].pose for name in names],
        )
        stands = [room for name in floor["views"] if (room := truth.view_rooms[numbers[name]]) is not None]
        storey = statistics.mode([truth.rooms[room].storey for room in stands] or [0])
        counted = {name for room in floor["rooms"] if not room["outdoors"] for name in room["views"]}
        yield from (
            ("balconies not counted", name not in counted) for name in on_balconies & set(floor["views"])
        )
        for room in floor["rooms"]:
            for true_room in {truth.view_rooms[numbers[name]] for name in room["views"]} - {None}:
                drawn[true_room or 0] = max(
                    polygon_of(shift + turn * (np.array(room["polygon"]) @ [1, 1j])),
                    drawn.get(true_room or 0, shapely.Polygon()),
                    key=shapely.area,
                )
        for kind in KINDS:
            middles[kind, storey] += [
                shift + turn * (np.mean(opening["ends"], 0) @ [1, 1j]) for opening in floor[f"{kind}s"]
            ]
    shot = {room for room in truth.view_rooms if room is not None}
    for number in shot:
        ours, theirs = drawn.get(number, shapely.Polygon()), shapely.Polygon(truth.rooms[number].polygon)
        yield "room IoU", ours.intersection(theirs).area / ours.union(theirs).area
        yield "room area error", abs(ours.area / theirs.area - 1)
    for kind, storey in itertools.product(KINDS, {truth.rooms[number].storey for number in shot}):
        openings = [
            it.ends
            for it in truth.openings
            if (it.kind == "window") == (kind == "window")
            and shot & set(it.rooms)
            and truth.rooms[it.rooms[0]].storey == storey
        ]
        true = [np.mean(ends, 0) @ [1, 1j] for ends in (truth.stairs if kind == "stair" else openings)]
        apart = np.abs(np.subtract.outer(middles[kind, storey], true)).clip(0, 2 * KINDS[kind])
        hits = int((apart[linear_sum_assignment(apart)] < KINDS[kind]).sum())
        yield from ((f"{kind} F1", float(at < 2 * hits)) for at in range(sum(apart.shape)))


def _depth_scores(scene: PosedScene, project: Project) -> Scores:
    for view in (view for view in scene.views if view.image.name in project.views):
        matched, filled = (project.depth(view.image.name, filled) for filled in (False, True))
        true: Array = resize(view.read_depth().clip(0, 1e3), len(filled))
        yield "filled depth error", float(np.median(np.abs(filled / true.clip(0.01) - 1)[matched == 0]))


def measure(folder: Path, out: Path, dense: bool, model: Path | None = None) -> dict[str, dict[str, Any]]:
    """The homes are given their true camera height."""
    scores, views, start = defaultdict[str, list[float]](list), 0, time.process_time()
    for scene in read_scenes(folder):
        if (truth := read_floor_plan(scene.folder)) is None:
            raise InputError(f"{scene.folder} is not a home. Render scenes with --kind home --rows 1024.")
        say(f"Reconstructing {scene.folder.name}")
        stands = zip(scene.views, truth.view_rooms, strict=True)
        height = float(
            np.median(
                [view.pose.centre[2] - truth.rooms[room].floor for view, room in stands if room is not None]
            )
        )
        reconstruct(
            scene.folder, out / scene.folder.name, plan=True, dense=dense, camera_height=height, model=model
        )
        project, views = open_project(out / scene.folder.name), views + len(scene.views)
        found = [
            *_link_scores(scene, truth, project),
            *_plan_scores(scene, truth, project),
            *(_depth_scores(scene, project) if dense else ()),
        ]
        for name, value in found:
            scores[name].append(value)
    rows = {
        name: {"value": float((np.median if "error" in name else np.mean)(values)), "of": len(values)}
        for name, values in scores.items()
    }
    return rows | {"CPU s a view": {"value": (time.process_time() - start) / views, "of": views}}
