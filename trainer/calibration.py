"""Fitting `pose_confidence` to the poses that a model finds in scenes with known cameras."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from numpy.random import Generator

from sccm.base.errors import InputError
from sccm.base.fitted import ConfidenceModel
from sccm.base.progress import track
from sccm.base.spec import Backend
from sccm.geometry import rigid
from sccm.geometry.pose import Motion
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, length, rotate
from sccm.runtime.matching.confidence import RIGHT_DEGREES
from sccm.runtime.matching.correspondence import correspond
from sccm.runtime.matching.effort import Effort
from sccm.runtime.matching.evidence import Evidence
from sccm.runtime.matching.views import View
from sccm.runtime.options import Options, Quality
from sccm.runtime.reading.panorama import MASK_GREY, Panorama
from sccm.runtime.timing import Stopwatch
from sccm.trainer.augment import Shot
from sccm.trainer.config import AugmentConfig, DataConfig
from sccm.trainer.evaluation.measures import FAILED, pose_error
from sccm.trainer.pairs import APART, TrainingPairs
from sccm.trainer.scenes import read_scenes

SHARES = AugmentConfig(operator=0.3, accidents=0.5, unrelated=0.06, look_alike=0.05, same_place=0.03)
LEAST_OVERLAP, SAME_SPOT_METRES = 0.03, 0.1
HIDDEN, MEMBERS, DECAY = 6, 4, 0.0012
ANSWER_WEIGHT = 2.0  # a pair's answer against all the poses weighed on the way to it
TILTED_SHARE, MAX_TILT = 0.15, 35


@dataclass(frozen=True)
class Case:
    a: Panorama
    b: Panorama
    truth: Pose | None  # None: the two show nothing in common


def _panorama(image: Array) -> Panorama:
    """What augmentation painted grey is masked, as an upload's mask would be."""
    grey = cv2.morphologyEx(
        (image == MASK_GREY).all(-1).view(np.uint8), cv2.MORPH_OPEN, np.ones((7, 7), np.uint8)
    )
    return Panorama(image, grey == 0 if grey.any() else None, (image.shape[1], image.shape[0]))


def _case(rng: Generator, a: Shot, b: Shot, related: bool) -> Any:
    lean = rigid.tilt(rng.uniform(0, MAX_TILT) * (rng.random() < TILTED_SHARE), rng.uniform(0, 360))
    picture = b.image if np.allclose(lean, np.eye(3)) else rotate(b.image, lean)
    return Case(
        _panorama(a.image), _panorama(picture), b.pose.turned(lean).relative_to(a.pose) if related else None
    )


def cases(folder: Path, rows: int, numbers: range) -> Iterator[Case]:
    """Pairs as cameras would have taken them, with some that are unrelated or only look alike."""
    scenes = read_scenes(folder)
    has_apart = any(share <= APART for scene in scenes for *_, share in scene.pairs)
    shares = SHARES if has_apart else SHARES.model_copy(update={"look_alike": 0})
    pairs: Any = TrainingPairs(scenes, DataConfig(overlap=(LEAST_OVERLAP, 1)), shares, rows, _case, seed=0)
    return (pairs[number] for number in numbers)


@dataclass(frozen=True)
class Example:
    evidence: Evidence
    degrees: float  # by which the pose is off
    weight: float


def _degrees_off(motion: Motion, truth: Pose | None) -> float:
    if truth is None:
        return FAILED
    if motion.translation is None and length(truth.translation) < SAME_SPOT_METRES:
        return rigid.rotation_degrees(motion.rotation, truth.rotation)
    return pose_error(motion, truth)


def examples_of(backend: Backend, case: Case, quality: Quality) -> list[Example]:
    """Every pose that was weighed for one pair. The answer is the last."""
    views = View(backend, case.a), View(backend, case.b)
    weighed = correspond(
        *views, Options(quality=quality, dense=False), Stopwatch(), False, effort=Effort()
    ).weighed
    return [
        Example(
            evidence,
            _degrees_off(motion, case.truth),
            ANSWER_WEIGHT if evidence["is_final"] else 1 / len(weighed),
        )
        for motion, evidence in weighed
    ]


def _fit_member(
    inputs: torch.Tensor, truth: torch.Tensor, weights: torch.Tensor, decay: float
) -> tuple[Array, Array]:
    hidden = (0.1 * torch.randn(inputs.shape[1], HIDDEN, dtype=inputs.dtype)).requires_grad_()
    output = torch.zeros(inputs.shape[1] + HIDDEN, dtype=inputs.dtype, requires_grad=True)
    solver = torch.optim.LBFGS([hidden, output], max_iter=150, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        solver.zero_grad()
        logits = torch.cat([inputs, (inputs @ hidden).tanh()], 1) @ output
        misfit = torch.nn.functional.binary_cross_entropy_with_logits(logits, truth, reduction="none")
        total = misfit @ weights / weights.sum() + decay * (hidden.square().sum() + output.square().sum())
        total.backward()
        return total

    solver.step(loss)
    return hidden.detach().numpy(), output.detach().numpy()


def fit(
    examples: list[Example], right_degrees: float = RIGHT_DEGREES, decay: float = DECAY
) -> ConfidenceModel:
    """The mean of a few networks' logits, written as one network."""
    torch.manual_seed(0)
    rows = [example.evidence for example in examples]
    values = np.array([list(row.values()) for row in rows])
    confidence_model = ConfidenceModel(
        list(rows[0]), values.mean(0), values.std(0) + 1e-3, np.zeros(0), np.zeros(0)
    )
    inputs = torch.tensor(confidence_model.inputs(rows))
    truth = inputs.new_tensor([example.degrees < right_degrees for example in examples])
    weights = inputs.new_tensor([example.weight for example in examples])
    hidden, outputs = zip(*(_fit_member(inputs, truth, weights, decay) for _ in range(MEMBERS)), strict=True)
    direct = sum(output[:-HIDDEN] for output in outputs)
    output = np.concatenate([direct, *(output[-HIDDEN:] for output in outputs)]) / MEMBERS
    return dataclasses.replace(confidence_model, hidden=np.hstack(hidden), output=output)


def gather(backend: Backend, folder: Path, numbers: range) -> Iterator[list[Example]]:
    """Every pair is matched at `standard`, and every second one at `fast` too."""
    found = track(cases(folder, backend.spec.picture_rows, numbers), f"Matching {folder}", len(numbers))
    for number, case in enumerate(found):
        yield examples_of(backend, case, "standard") + (
            examples_of(backend, case, "fast") if number % 2 else []
        )


def calibrate(backend: Backend, folders: list[Path], pairs: list[int]) -> ConfidenceModel:
    """`pairs` has a count for each folder, or one for all."""
    if len(pairs) not in (1, len(folders)):
        raise InputError(f"Give --pairs once, or once for each of the {len(folders)} folders.")
    gathered = (
        gather(backend, folder, range(count)) for folder, count in zip(folders, itertools.cycle(pairs))
    )
    if not (examples := [each for folder in gathered for pair in folder for each in pair]):
        raise InputError(
            "The model found no pose in these scenes, so there is nothing to fit. Check the model."
        )
    return fit(examples)
