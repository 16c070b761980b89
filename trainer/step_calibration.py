"""Fitting what rests on the single-panorama graphs: the odds of steps, of their poses, and of being upright."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from sccm.base.errors import InputError
from sccm.base.fitted import ConfidenceModel
from sccm.base.progress import track
from sccm.base.spec import Backend
from sccm.geometry.layout import KIND, Layout
from sccm.geometry.rigid import Pose, levelling
from sccm.geometry.sphere import resize, rotate
from sccm.runtime.matching.correspondence import correspond
from sccm.runtime.matching.effort import Effort
from sccm.runtime.matching.views import View
from sccm.runtime.matching.wide_baseline.proposals import RIGHT_DEGREES, Step, weighed_steps
from sccm.runtime.matching.wide_baseline.rooms import SHARP_ROWS, RoomView, describe_room
from sccm.runtime.matching.wide_baseline.second_opinion import verified_step
from sccm.runtime.matching.wide_baseline.upright import upright_evidence
from sccm.runtime.options import Options
from sccm.runtime.reading.panorama import Panorama
from sccm.runtime.timing import Stopwatch
from sccm.trainer import augment
from sccm.trainer.calibration import Example, fit
from sccm.trainer.evaluation.measures import FAILED, pose_error
from sccm.trainer.floor_plan import read_floor_plan
from sccm.trainer.pairs import read_shot
from sccm.trainer.scenes import PosedScene, Spot, choose_pairs, read_scenes, unrelated_pairs

SCALE_ERROR, SHAPE_ERROR = 0.04, 0.06  # added to the layouts, which are better on renders than on photographs
MOST_OVERLAP = 0.8
STRANGERS = 6  # pairs with the home before
UNRELATED_SHARE = 0.6  # unrelated pairs for each related one. Most have no step that is worth a pass.


def _spoilt(rng: Generator, layout: Layout) -> Layout:
    def smooth(count: int, width: float) -> np.ndarray:
        noise = gaussian_filter1d(rng.normal(size=count), width, mode="wrap")
        return np.asarray(noise / noise.std())

    columns, log_depth, strength = layout.columns.copy(), layout.log_depth.copy(), rng.uniform(0.3, 1.5)
    error = strength * (SCALE_ERROR * rng.normal() + SHAPE_ERROR * smooth(len(columns), 12))
    columns[:, :2] += error[:, None]
    columns[:, KIND.start] += 2 * strength * smooth(len(columns), 10)  # doors are missed, and invented
    log_depth[..., 0] += error[:: len(columns) // log_depth.shape[1]]
    return replace(layout, log_depth=log_depth, columns=columns)


def photographed_rooms(backend: Backend, scene: PosedScene, seed: int) -> list[RoomView]:
    """As one camera would have taken them."""
    rng, shots = np.random.default_rng(seed), [read_shot(view, SHARP_ROWS) for view in scene.views]
    augment.photograph(rng, shots)
    rooms = []
    for shot in shots:
        augment.tone_map(np.random.default_rng([seed, 1]), shot)
        panorama = Panorama(shot.image, None, (2 * SHARP_ROWS, SHARP_ROWS))
        room = describe_room(backend, panorama, -shot.pose.rotation[:, 2])
        rooms.append(replace(room, layout=_spoilt(rng, room.layout)))
    return rooms


def true_steps(scene: PosedScene, layouts: list[Layout]) -> list[Step]:
    """From the first view to each."""
    plan = read_floor_plan(scene.folder)
    upright = [view.pose.turned(it.level) for view, it in zip(scene.views, layouts, strict=True)]
    if plan is None:
        raise InputError(f"{scene.folder} is not a home. Render scenes with --kind home --rows {SHARP_ROWS}.")
    stands = zip(scene.views, plan.view_rooms, strict=True)
    height = np.median(
        [view.pose.centre[2] - plan.rooms[room].floor for view, room in stands if room is not None]
    )
    relative = (pose.relative_to(upright[0]) for pose in upright)
    return [Step.of(Pose(pose.rotation, pose.translation / height)) for pose in relative]


def degrees_off(step: Step, truth: Step) -> float:
    """A short step is judged by where it lands, and a long one by its bearings."""
    miss, turn = abs(step.shift - truth.shift), abs(float(np.angle(step.turn / truth.turn, deg=True)))
    if abs(truth.drop) > 0.5 or miss > 0.25 + 0.35 * abs(truth.shift):
        return FAILED
    return turn if miss < 0.25 else step.degrees_from(truth)


def step_examples(rooms: list[RoomView], truth: list[Step], strangers: list[RoomView]) -> Iterator[Example]:
    for a, b in itertools.combinations(range(len(rooms)), 2):
        for step, evidence in weighed_steps(rooms[a], rooms[b]):
            yield Example(evidence, degrees_off(step, truth[a].inverse().then(truth[b])), 1.0)
    for room, stranger in zip(rooms[:STRANGERS], strangers, strict=False):
        yield from (Example(evidence, FAILED, 1.0) for _, evidence in weighed_steps(room, stranger))


def calibrate_steps(backend: Backend, folders: list[Path]) -> ConfidenceModel:
    scenes = [scene for folder in folders for scene in read_scenes(folder)]
    examples = list[Example]()
    before = list[RoomView]()
    for seed, scene in enumerate(track(scenes, "Voting", len(scenes))):
        rooms = photographed_rooms(backend, scene, seed)
        examples += step_examples(rooms, true_steps(scene, [room.layout for room in rooms]), before)
        before = rooms
    return fit(examples, RIGHT_DEGREES, decay=4e-4)


def pose_pairs(scenes: list[PosedScene], count: int) -> list[tuple[Spot, Spot]]:
    """Pairs that share little, then pairs of different scenes, whose doors and windows can meet by chance."""
    pairs = [((scene, a), (scene, b)) for scene, a, b in choose_pairs(scenes, (0, MOST_OVERLAP), count)]
    return pairs + unrelated_pairs(scenes, round(UNRELATED_SHARE * len(pairs)) if len(scenes) > 1 else 0)


def pose_examples(backend: Backend, pair: tuple[Spot, Spot], seed: int) -> list[Example]:
    """None for a pair that the first search settles, or for which no step is worth a pass."""
    rng, shots = np.random.default_rng(seed), [read_shot(scene.views[at], SHARP_ROWS) for scene, at in pair]
    augment.photograph(rng, shots)
    size, rows = (2 * SHARP_ROWS, SHARP_ROWS), backend.spec.picture_rows
    a, b = (
        View(backend, Panorama(resize(shot.image, rows), None, size, detail=shot.image)) for shot in shots
    )
    first = correspond(a, b, Options(dense=False), Stopwatch(), False, effort=Effort(least_score=0))
    verified, truth = verified_step(a, b, first, Stopwatch()), shots[1].pose.relative_to(shots[0].pose)
    is_related = pair[0][0] is pair[1][0]
    return [
        Example(evidence, pose_error(pose, truth) if is_related else FAILED, 1.0)
        for pose, evidence in (verified.poses if verified else [])
    ]


def calibrate_poses(backend: Backend, folders: list[Path], counts: list[int]) -> ConfidenceModel:
    """`counts` has one for each folder, or one for all. Some folders must hold look-alikes. Fit the steps first."""
    examples = list[Example]()
    for folder, count in zip(folders, itertools.cycle(counts)):
        pairs = pose_pairs(read_scenes(folder), count)
        for seed, pair in enumerate(track(pairs, f"Matching {folder}", len(pairs))):
            examples += pose_examples(backend, pair, seed)
    return fit(examples, decay=3e-3)


def calibrate_upright(backend: Backend, folders: list[Path], count: int) -> ConfidenceModel:
    views = [view for folder in folders for scene in read_scenes(folder) for view in scene.views]
    rng, examples = np.random.default_rng(0), list[Example]()
    for at in track(rng.permutation(len(views))[:count], "Describing", min(count, len(views))):
        augment.photograph(rng, [shot := read_shot(views[at], 384)])
        augment.tone_map(rng, shot)
        evidence = upright_evidence(backend, rotate(shot.image, levelling(-shot.pose.rotation[:, 2])))
        examples += [
            Example(evidence, 0, 1.0),
            Example({name: -value for name, value in evidence.items()}, FAILED, 1.0),
        ]
    return fit(examples, decay=0.02)
