"""A house of two storeys whose layouts are exact, taken from its components to its plan as a run would.

Lengths here are in camera heights of 1.5 m. Each storey is a hall, a large room beside it, and a small room behind it.
"""

import functools
import itertools
from types import SimpleNamespace

import numpy as np

from sccm.geometry import rigid
from sccm.geometry.layout import Layout
from sccm.geometry.rigid import Pose
from sccm.products.plan.model import stored_plan
from sccm.products.plan.writing import make_plan
from sccm.runtime.matching.wide_baseline.proposals import Step
from sccm.sfm.adjusting.frames import in_final_frames
from sccm.sfm.adjusting.groups import joined
from sccm.sfm.adjusting.models import model_of_poses
from sccm.sfm.pipeline import Result
from sccm.sfm.reading.corrections import corrections_of
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.results.project import ProjectView
from sccm.sfm.rooms.room_merging import RoomMerger
from sccm.sfm.rooms.room_pairs import Candidate
from sccm.sfm.rooms.stair_joins import Statements
from sccm.sfm.view_graph import ViewGraph
from sccm.sfm.workers import WorkerPool
from sccm.trainer.floor_plan import FloorPlan, Opening, Room
from sccm.trainer.objectives.layout import true_columns
from sccm.trainer.render.cameras import UPRIGHT

METRES, RISE = 1.5, 1.9
BOXES = [(0, 0, 3, 2), (3.09, 0, 7, 4), (0, 2.09, 3, 4)]
AREAS = [(right - left) * (far - near) * METRES**2 for left, near, right, far in BOXES]
TRUTH = FloorPlan(
    [Room("hall", 0, [(a, b), (c, b), (c, d), (a, d)], 0, 1.7) for a, b, c, d in BOXES],
    [
        Opening("door", (0, 1), ((3.045, 0.7), (3.045, 1.3)), 0, 1.4),
        Opening("window", (1, None), ((7.045, 1), (7.045, 2)), 0.6, 1.4),
    ],
    0.09,
)
# Each view's room, x, z, height and turn.
VIEWS = {
    "1-hall.jpg": (0, 1.5, 1, 0, 10),
    "2-lounge.jpg": (1, 4.5, 1, 0, 80),
    "3-dining.jpg": (1, 5.5, 3, 0, 170),
    "4-kitchen.jpg": (2, 1.5, 3, 0, -60),
    "5-stair.jpg": (0, 0.5, 0.4, RISE / 2, 0),
    "6-landing.jpg": (0, 2.4, 1.5, RISE, 45),
    "7-bedroom.jpg": (1, 4.5, 1.2, RISE, -120),
    "8-bedroom.jpg": (1, 5.5, 3, RISE, 30),
    "9-bath.jpg": (2, 1.5, 3, RISE, 100),
}
NAMES = list(VIEWS)
POSES = [Pose.at(np.array([x, -up, z]), rigid.yaw(turn)) for _, x, z, up, turn in VIEWS.values()]
COMPONENTS = [[0, 1, 2], [3], [4, 5, 6, 7, 8]]


def layout_of(plan, room, spot, degrees):
    truth = true_columns(plan, room, np.array([*spot, 1]), rigid.yaw(degrees) @ UPRIGHT, 320)
    kinds = 8 * np.eye(5)[truth["kinds"]]
    columns = np.c_[truth["walls"], np.zeros(320), truth["directions"], 8 * truth["corners"] - 4, kinds]
    return Layout(np.zeros((80, 160, 2), "f4"), columns)


@functools.cache
def layouts():
    return [layout_of(TRUTH, room, (x, z), turn) for room, x, z, _, turn in VIEWS.values()]


def link(a, b, **more):
    """With its true bearing."""
    x, _, z = POSES[b].relative_to(POSES[a]).centre
    return {"from": NAMES[a], "to": NAMES[b], "yaw": float(np.degrees(np.arctan2(x, z)))} | more


def _images(names):
    features = SimpleNamespace(sphere_size=(64, 32), keypoints=np.zeros((0, 3)), gps=np.zeros(0), grey=None)
    files = [SimpleNamespace(name=name, sha256=name) for name in names]
    return SimpleNamespace(names=names, files=files, features=[features] * len(names))


def _component(images, views):
    """In its first view's frame, with a unit of its own."""
    size = 1 + views[0] / 10
    poses = {view: POSES[view].relative_to(POSES[views[0]]) for view in views}
    poses = {view: Pose(pose.rotation, size * pose.translation) for view, pose in poses.items()}
    model, edges = (
        model_of_poses(poses, images.names, images.features),
        dict.fromkeys(itertools.pairwise(views), 1.0),
    )
    return Reconstruction(
        images, model, edges, camera_height=size, layouts={it: layouts()[it] for it in views}
    )


class House:
    """Each plan is laid over the one before. As in a real run, a link gives only a level step, which nothing confirms."""

    def __init__(self, names=NAMES, components=COMPONENTS):
        self.images, self.components, self.earlier = _images(names), components, None

    def _parts(self, corrections, links):
        parts, names = [_component(self.images, views) for views in self.components], self.images.names
        pairs = sorted(
            {tuple(sorted(map(names.index, (it.source, it.target)))) for it in links if not it.forbid}
        )
        steps = [Step.of(POSES[b].relative_to(POSES[a])) for a, b in pairs]
        candidates = [
            Candidate(*pair, Step(it.turn, it.shift, -6), "user")
            for pair, it in zip(pairs, steps, strict=True)
        ]
        said = Statements.of(corrections.storeys_among(names), links, names)
        merger = RoomMerger(
            [it.steps for it in parts], dict(enumerate(layouts())), candidates, [], pairs, said
        )
        return sorted((joined(parts, cluster) for cluster in merger.run()), key=lambda it: -len(it.poses))

    def plan(self, **content):
        """As plan.json has it."""
        self.corrections = corrections = corrections_of(content, names := self.images.names)
        parts = self._parts(corrections, links := corrections.links_among(names))
        metres = corrections.length.camera_metres if corrections.length else METRES
        groups = in_final_frames([it for it in parts if it.has_extent], self.earlier, metres, "camera_height")
        views = {
            names[view]: ProjectView(names[view], number, pose.rotation, pose.translation, (64, 32))
            for number, group in enumerate(groups)
            for view, pose in group.poses.items()
        }
        worlds = [{"scale": it.scale, "origin": None, "camera_height": it.camera_height} for it in groups]
        self.earlier = SimpleNamespace(views=views, about={"groups": worlds, "camera_metres": metres})
        self.result = Result(
            self.images, groups, [it for it in parts if not it.has_extent], ViewGraph(), metres, links
        )
        self.drawn = make_plan(self.result, corrections, None, WorkerPool(1, 1))
        return stored_plan([*self.drawn.floors, *self.drawn.unplaced], names, self.drawn.unapplied)


def floor_of(plan, view):
    return next(
        it
        for it in plan["floors"] + plan["unplaced"]
        if any(name.endswith(NAMES[view]) for name in it["views"])
    )


def room_of(plan, view):
    return next((room for room in floor_of(plan, view)["rooms"] if NAMES[view] in room["views"]), None)


def point(plan, view, x, z):
    """Where a true place lies on the plan, by the place and the heading that it gives a view."""
    anchor = anchor_of(plan, view)
    right, _, ahead = POSES[view].rotation @ ([x, 0, z] - POSES[view].centre)
    way = complex(ahead, right) * np.exp(1j * np.radians(anchor["yaw"])) * anchor["camera_height"]
    return [anchor["spot"][0] + way.imag, anchor["spot"][1] + way.real]


def anchor_of(plan, view):
    return next(it for it in floor_of(plan, view)["anchors"] if it["view"] == NAMES[view])


def edit(plan, view, do, **fields):
    """Its points are given as true places."""

    def placed(value):
        if isinstance(value, tuple):
            return point(plan, view, *value)
        return list(map(placed, value)) if isinstance(value, list) else value

    return {"do": do, "anchor": anchor_of(plan, view)} | {key: placed(value) for key, value in fields.items()}
