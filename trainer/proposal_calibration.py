"""Fitting the `medium` model's confidence: the odds of the matches' pose and of the proposed one."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sccm.base.errors import InputError
from sccm.base.fitted import ConfidenceModel
from sccm.base.progress import track
from sccm.base.spec import Backend
from sccm.geometry.rigid import Pose
from sccm.runtime.matching.correspondence import correspond
from sccm.runtime.matching.effort import Effort
from sccm.runtime.matching.views import View
from sccm.runtime.matching.wide_baseline.proposal_check import proposal_of, weighed_poses
from sccm.runtime.options import Options
from sccm.runtime.reading.panorama import Panorama
from sccm.runtime.timing import Stopwatch
from sccm.trainer import augment
from sccm.trainer.calibration import Example, fit
from sccm.trainer.evaluation.measures import FAILED, pose_error
from sccm.trainer.pairs import read_shot
from sccm.trainer.scenes import PosedScene, read_scenes

MOST_VIEWS, FURTHEST = 7, 3  # of a scene, and how far apart in its order the two of a pair are
STRANGERS = 2  # pairs with the scene before


def _photographed(backend: Backend, scene: PosedScene, seed: int) -> list[View]:
    """As one camera would have taken them. Each is embedded once, which costs as much as a pair does."""
    rows = backend.spec.picture_rows
    shots = [read_shot(view, rows) for view in scene.views[:MOST_VIEWS]]
    augment.photograph(np.random.default_rng(seed), shots)
    return [View(backend, Panorama(shot.image, None, (2 * rows, rows))) for shot in shots]


def _examples(a: View, b: View, truth: Pose | None) -> list[Example]:
    found = correspond(a, b, Options(dense=False), Stopwatch(), False, effort=Effort(least_score=0))
    return [
        Example(evidence, pose_error(pose, truth) if truth else FAILED, 1.0)
        for proposal in filter(None, [proposal_of(found)])
        for pose, evidence in weighed_poses(found, proposal)
    ]


def _pairs(backend: Backend, scenes: list[PosedScene]) -> Iterator[tuple[View, View, Pose | None]]:
    before = list[View]()
    for seed, scene in enumerate(scenes):
        views = _photographed(backend, scene, seed)
        for a, b in itertools.combinations(range(len(views)), 2):
            if b - a <= FURTHEST:
                yield views[a], views[b], scene.views[b].pose.relative_to(scene.views[a].pose)
        yield from ((view, other, None) for view, other in zip(views[:STRANGERS], before, strict=False))
        before = views


def gather(backend: Backend, folders: list[Path], counts: list[int]) -> Iterator[list[Example]]:
    for folder, count in zip(folders, itertools.cycle(counts)):
        pairs = itertools.islice(_pairs(backend, read_scenes(folder)), count)
        yield from itertools.starmap(_examples, track(pairs, f"Matching {folder}", count))


def calibrate_proposals(backend: Backend, folders: list[Path], counts: list[int]) -> ConfidenceModel:
    """`counts` has one for each folder, or one for all."""
    if not backend.spec.proposes:
        raise InputError("Only a medium model proposes poses. Choose another --part.")
    return fit([example for pair in gather(backend, folders, counts) for example in pair], decay=3e-3)
