"""Fitting the `pose_confidence` of pairs with an ordinary photograph, on photographs cut from posed panoramas."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from sccm.base.errors import InputError
from sccm.base.fitted import ConfidenceModel
from sccm.base.progress import track
from sccm.base.spec import Backend
from sccm.geometry.rigid import Pose, rotation_degrees
from sccm.geometry.sphere import Array, length, look, resize
from sccm.runtime.blas import one_blas_thread
from sccm.runtime.matching.photographs import match_photographs
from sccm.runtime.matching.views import View
from sccm.runtime.options import Options
from sccm.runtime.reading.panorama import Panorama
from sccm.runtime.reading.photograph import read_photograph
from sccm.runtime.reading.reader import read_panorama
from sccm.runtime.timing import Stopwatch
from sccm.trainer.calibration import Example, fit
from sccm.trainer.evaluation.measures import FAILED, pose_error
from sccm.trainer.scenes import PosedScene, read_scenes

SIZES, FOV_DEGREES = ((800, 600), (600, 800), (848, 480)), (42, 92)
SAME_SPOT, UNRELATED, GIVEN, SWAPPED = 0.14, 0.05, 0.2, 0.15  # shares of the pairs
LEAST_OVERLAP, DECAY = 0.2, 0.004


@dataclass(frozen=True)
class PhotographCase:
    a: Panorama
    b: Panorama
    truth: Pose | None  # None: the two show nothing in common


def _photograph(rng: Generator, pixels: Array, turn: Array, fov: float) -> Array:
    """With another exposure, some noise, and a little of a lens's distortion."""
    width, height = SIZES[rng.integers(len(SIZES))]
    flat = (
        np.moveaxis(np.indices((height, width), np.float32)[::-1], 0, -1) + 0.5 - (width / 2, height / 2)
    ) / width
    flat *= 2 * np.tan(np.radians(fov) / 2) * (1 + rng.normal(0, 0.008) * (flat**2).sum(-1, keepdims=True))
    seen = look(pixels, (np.dstack([flat, np.ones_like(flat[..., 0])]) @ turn).astype(np.float32))
    tones = 255 * (np.arange(256) / 255) ** rng.uniform(0.8, 1.25)
    noise = rng.standard_normal((height, width, 1), np.float32) * rng.uniform(0, 5)
    return np.asarray((cv2.LUT(seen, tones.astype(np.float32)) + noise).clip(0, 255), np.uint8)


def case_of(scenes: list[PosedScene], rows: int, number: int) -> PhotographCase:
    """The photograph faces what has some detail, as people's do."""
    rng = np.random.default_rng(number)
    pairs = [(scene, pair) for scene in scenes for *pair, share in scene.pairs if not share < LEAST_OVERLAP]
    if not pairs:
        raise InputError(f"No pair of these scenes overlaps by {LEAST_OVERLAP}. Give others.")
    scene, pair = pairs[rng.integers(len(pairs))]
    source, target = (scene.views[int(view)] for view in rng.permutation(pair))
    elsewhere, kind = scenes[rng.integers(len(scenes))], rng.random()
    is_unrelated = kind > 1 - UNRELATED and elsewhere.is_unrelated_to(scene)
    target = source if kind < SAME_SPOT else elsewhere.views[0] if is_unrelated else target
    whole = read_panorama(source.image, rows=rows, detail=True)
    band = resize(whole.pixels, 128)[44:90].mean(-1)
    detail = np.abs(np.diff(band, axis=0)).mean(0) + np.abs(band - np.roll(band, 1, 1)).mean(0) + 1e-3
    heading = (rng.choice(256, p=detail / detail.sum()) / 128 - 1) * np.pi
    turn = Rotation.from_euler("YXZ", [heading, rng.normal(0, 0.15), rng.normal(0, 0.06)]).as_matrix().T
    fov = rng.uniform(*FOV_DEGREES)
    cut = _photograph(rng, whole.pixels if whole.detail is None else whole.detail, turn, fov)
    a = read_photograph(cut, rows=rows, fov=fov if rng.random() < GIVEN else None)
    b = whole if target is source else read_panorama(target.image, target.mask, rows=rows, detail=True)
    truth = None if is_unrelated else target.pose.relative_to(source.pose.turned(turn))
    return (
        PhotographCase(b, a, truth and truth.inverse())
        if rng.random() < SWAPPED
        else PhotographCase(a, b, truth)
    )


@one_blas_thread()
def examples_of(backend: Backend, case: PhotographCase) -> Iterator[Example]:
    found = match_photographs(
        View(backend, case.a), View(backend, case.b), Options(dense=False), Stopwatch()
    )[2]
    for motion, evidence in found.weighed:
        is_same_spot = case.truth is not None and length(case.truth.translation) < 1e-6
        if case.truth is None or is_same_spot != (motion.translation is None):
            yield Example(evidence, FAILED, 1)
        else:
            turned = rotation_degrees(motion.rotation, case.truth.rotation)
            yield Example(evidence, turned if is_same_spot else pose_error(motion, case.truth), 1)


def calibrate_photographs(backend: Backend, folders: list[Path], pairs: int) -> ConfidenceModel:
    scenes = list(itertools.chain.from_iterable(map(read_scenes, folders)))
    cases = (case_of(scenes, backend.spec.picture_rows, number) for number in range(pairs))
    examples = [
        each for case in track(cases, "Matching photographs", pairs) for each in examples_of(backend, case)
    ]
    if not examples:
        raise InputError(
            "The model matched none of the photographs, so there is nothing to fit. Check the model."
        )
    return fit(examples, decay=DECAY)
