"""`pose_confidence`: what lowers it, how it is fitted, and how it is scored."""

import dataclasses
import io

import numpy as np
import pytest
from helpers import rays_of, sample

from sccm import samples
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import look, unit
from sccm.runtime.matching.confidence import ConfidenceModel, shipped_confidence
from sccm.runtime.matching.evidence import NOTHING
from sccm.runtime.matching.wide_baseline.verification import discounted, pose_model
from sccm.runtime.pipeline import Options, correspond
from sccm.runtime.reading.reader import read_panorama
from sccm.runtime.timing import Stopwatch
from sccm.runtime.writing.report import describe
from sccm.trainer import calibration
from sccm.trainer.evaluation import trust
from sccm.trainer.evaluation.measures import pose_error
from sccm.trainer.render.dataset import Recipe, stage
from sccm.trainer.scenes import read_scenes
from sccm.trainer.step_calibration import pose_pairs

A, B = np.asarray(sample("a")), np.asarray(sample("b"))


@pytest.fixture(scope="module")
def sound(matcher):
    return matcher.match(A, B, dense=False)


def degrees_off(found, truth):
    return pose_error(Motion(found.rotation, found.translation), truth)


def test_a_rival_is_found_and_counts_against_the_pose(matcher, sound):
    """Half of B shows A as from another spot, as a look-alike would."""
    truth = samples.true_motion()
    other = Motion(truth.rotation, unit(np.cross(truth.translation, [0, 1, 0])))
    torn = np.hstack(
        [look(A, (rays_of(512) - 0.25 * other.translation) @ other.rotation)[:, :512], B[:, 512:]]
    )
    options = Options(dense=False)
    found = correspond(*matcher.pipeline.read_pair((A, torn), (None, None), options), options, Stopwatch())
    for pose in (truth, other):
        assert min(degrees_off(motion, pose) for motion, _ in found.weighed) < 5
    assert sound.pose_confidence > 0.9 and not sound.warnings and (found.confidence or 0) < 0.7


def test_a_hall_that_looks_the_same_half_a_turn_away_is_right_or_doubted(matcher):
    tracer, poses = stage(Recipe(views=5, kind="bays"), "test", 2)
    result = matcher.match(*(tracer.photograph(poses[at], 512)[0] for at in (0, 4)), dense=False)
    assert result.status != "no_overlap"
    assert degrees_off(result, poses[4].relative_to(poses[0])) < 5 or "doubtful_pose" in result.warnings


def test_warnings_are_put_in_words_and_in_both_encodings(sound):
    doubted = dataclasses.replace(sound, pose_confidence=0.2, warnings=("doubtful_pose",))
    assert "more likely wrong than right" in describe(doubted) and "wrong" not in describe(sound)
    for found in (sound, doubted):
        stored = np.load(io.BytesIO(found.to_npz()), allow_pickle=False)
        assert stored["warnings"].tolist() == found.to_json()["warnings"] == list(found.warnings)
        assert stored["pose_confidence"] == found.pose_confidence


def test_fitting_recovers_known_chances_and_survives_its_file(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(4000, 2))
    chances = 1 / (1 + np.exp(1.5 * np.abs(values[:, 1]) - 1.5 * values[:, 0] - 1))
    examples = [
        calibration.Example({"for": 10 * x + 3, "against": y}, 1 if right else 90, 1)
        for (x, y), right in zip(values, rng.random(4000) < chances, strict=True)
    ]
    calibration.fit(examples).write(tmp_path / "fitted.json")
    confidence_model = ConfidenceModel.read(tmp_path / "fitted.json")
    found = np.array([confidence_model(example.evidence) for example in examples[:500]])
    assert np.abs(found - chances[:500]).mean() < 0.06


def test_gathering_labels_poses_by_the_truth_and_gives_the_shipped_evidence(matcher):
    a, b, backend = read_panorama(A), read_panorama(B), matcher.pipeline.backend
    *_, answer = calibration.examples_of(backend, calibration.Case(a, b, samples.true_motion()), "fast")
    assert answer.degrees < 3 and list(answer.evidence) == shipped_confidence().names


def test_calibration_cases_mix_related_and_unrelated_pairs(small_dataset):
    cases = list(calibration.cases(small_dataset / "val", 64, range(60)))
    assert 0 < sum(case.truth is None for case in cases) < 15
    assert any(case.a.valid is not None for case in cases)


def test_outcomes_by_overlap_and_by_confidence():
    rows = [
        {"overlap": overlap, "pose": degrees, "pose_confidence": confidence, "refused": confidence is None}
        for overlap, degrees, confidence in [
            (1, 1, 1.0),
            (0.7, 9, 0.92),
            (0.7, 1, 0.4),
            (0.6, 180, None),
            (0, 180, None),
        ]
    ]
    none, much = trust.by_overlap(rows)
    assert none == {"from": 0, "to": 0.03, "pairs": 1, "right": 0, "doubted": 0, "refused": 1, "wrong": 0}
    assert [much[name] for name in ("right", "doubted", "refused", "wrong")] == [0.25] * 4
    low, high = trust.calibration(rows)
    assert (low["within_5_degrees"], high["within_5_degrees"]) == (1, 0.5)
    assert high["mean_confidence"] == pytest.approx(0.96)


def test_voted_poses_are_fitted_on_different_scenes_too(small_dataset):
    scenes = [dataclasses.replace(scene, pairs=[(0, 1, 0.2)]) for scene in read_scenes(small_dataset / "val")]
    kinds = [a is b for (a, _), (b, _) in pose_pairs(scenes, 5)]
    assert True in kinds and False in kinds
    assert all(a is b for (a, _), (b, _) in pose_pairs(scenes[:1], 5))


def test_one_stray_match_does_not_make_a_voted_pose_sure():
    weak_step = {"step": -2.0, "rival_step": -5.0, "baseline": 1.0, "first_support": np.log(0.01)}
    alone = {"rival": 0, "regions_of_rivals": 0, "is_voted": 1, "is_first": 0, "first_agrees": 0}
    agreeing = weak_step | alone | {"purity": 1.0, "tightness": 0.4, "from_the_others": 0.7, "symmetry": 0.2}
    stray = agreeing | {"support": np.log(NOTHING + 0.0001), "looseness": 2.5, "dense": -3}
    doorway = agreeing | {"support": np.log(NOTHING + 0.05), "looseness": 0, "dense": 2}
    assert pose_model()(discounted(stray)) < 0.5 < pose_model()(discounted(doorway))
