"""What is fixed to the camera, with the shipped model and no mask."""

import numpy as np
import pytest
from helpers import rays_of, sample

from sccm import samples
from sccm.geometry import rigid
from sccm.geometry.sphere import degrees_between, rotate, share_of
from sccm.runtime.matching.correspondence import correspond
from sccm.runtime.options import Options
from sccm.runtime.timing import Stopwatch
from sccm.runtime.writing.report import describe
from sccm.trainer.render import vehicles
from sccm.trainer.render.dataset import Recipe, stage
from sccm.trainer.render.library import Library

A, B, TRUTH = np.asarray(sample("a")), np.asarray(sample("b")), samples.true_motion()
ROOF = 340  # a quarter of the sphere lies below this row


def with_roof(picture):
    return np.vstack([picture[:ROOF], A[130 : 130 + 512 - ROOF, ::-1, ::-1]])


def degrees_off(result, truth):
    assert result.status == "ok"
    return max(
        rigid.rotation_degrees(result.rotation, truth.rotation),
        degrees_between(result.translation, truth.translation),
    )


@pytest.fixture(scope="module")
def street():
    """Two views, two metres apart and dead ahead."""
    tracer, (pose, _) = stage(Recipe(views=2, kind="drive"), "test", 1)
    poses = pose, rigid.Pose.at(pose.centre + np.array([2, 0, 0]), pose.rotation)
    return [tracer.photograph(each, 512) for each in poses], poses[1].relative_to(poses[0])


@pytest.fixture(scope="module")
def furnished_room():
    tracer, poses = stage(Recipe(kind="home"), "test", 7)
    return tracer, poses[2], tracer.photograph(poses[2], 512)[0]


@pytest.mark.parametrize(("quality", "yaw"), [("standard", 0), ("fast", 0), ("fast", 100)])
def test_a_roof_is_left_out_however_it_is_turned(matcher, quality, yaw):
    result = matcher.match(with_roof(A), rotate(with_roof(B), rigid.yaw(yaw)), quality=quality)
    assert degrees_off(result, TRUTH.turned(rigid.yaw(yaw))) < 3 and result.warnings == ("fixed_region",)
    assert max(result.pixels_a[:, 1].max(), result.pixels_b[:, 1].max()) < ROOF + 8
    assert not result.certainty[len(result.certainty) * (ROOF + 8) // 512 :].any()
    assert "moves with the camera" in describe(result)


def test_two_places_under_one_roof_do_not_overlap(matcher, street):
    result = matcher.match(with_roof(A), with_roof(street[0][0][0]))
    assert result.status == "no_overlap" and result.warnings == ("fixed_region",)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_vehicle_that_goes_straight_keeps_its_far_scenery(matcher, street, seed):
    rng, (views, truth) = np.random.default_rng(seed), street
    vehicle = vehicles.build(rng, Library(None), 512)
    (a, depth), (b, _) = (vehicle.carrying(rng, *view) for view in views)
    result = matcher.match(a, b)
    assert degrees_off(result, truth) < 2 and result.warnings == ("fixed_region",)
    assert (result.certainty[depth < views[0][1]] == 0).mean() > 0.9
    assert (result.certainty[(depth > 30) & np.isfinite(depth)] > 0.3).mean() > 0.6


def test_a_lens_cap_is_left_out(matcher):
    capped = (rays_of(512)[..., 2:] > -0.3).astype(np.uint8)
    result = matcher.match(A * capped, B * capped, quality="fast")
    assert degrees_off(result, TRUTH) < 4 and "fixed_region" in result.warnings
    assert min(result.rays_a[:, 2].min(), result.rays_b[:, 2].min()) > -0.33


@pytest.mark.parametrize("changed", [np.s_[200:380, 450:520], np.s_[:150]], ids=["a passer-by", "the sky"])
def test_a_tripod_that_has_not_moved_is_a_rotation(matcher, changed):
    later = with_roof(A)
    later[changed] = B[::-1, ::-1][changed]
    result = matcher.match(with_roof(A), later, quality="fast")
    assert result.status == "rotation_only" and not result.warnings and result.certainty[200:].mean() > 0.5


def test_ignore_below_needs_no_warning(matcher):
    result = matcher.match(with_roof(A), with_roof(B), ignore_below=28, quality="fast")
    assert degrees_off(result, TRUTH) < 3 and not result.warnings and result.rays_a[:, 1].max() < 0.48


@pytest.mark.parametrize(("metres", "has_tripod"), [(0.05, False), (0.2, True), (0.4, True)])
def test_after_a_short_step_the_floor_and_the_furniture_are_scenery(
    matcher, furnished_room, metres, has_tripod
):
    tracer, pose, first = furnished_room
    moved = rigid.Pose.at(pose.centre + metres * np.array([0.6, 0.8, 0]), rigid.yaw(0.5) @ pose.rotation)
    pictures = [first.copy(), tracer.photograph(moved, 512)[0]]
    for picture in pictures if has_tripod else ():
        picture[450:] = A[200:262]
    a, b = matcher.pipeline.read_pair(pictures, (None, None), Options())
    kept = (correspond(a, b, Options(dense=False), Stopwatch()).unfixed or [a])[0].valid(128)
    assert share_of(~kept & (np.arange(128) < 108)[:, None]) < 0.01
    assert metres < 0.3 or kept[116:].mean() < 0.2


@pytest.mark.parametrize(("view", "metres", "yaw"), [(1, 0.3, 2.5), (2, 0.3, 0)])
def test_what_lies_along_a_straight_step_keeps_its_certainty(matcher, view, metres, yaw):
    """It hardly moves. A small turn undoes the parallax at one side too."""
    tracer, poses = stage(Recipe(kind="close"), "val", 2)
    pose = poses[view]
    moved = rigid.Pose.at(pose.centre + metres * pose.rotation[2] * [1, 1, 0], rigid.yaw(yaw) @ pose.rotation)
    pictures = [tracer.photograph(each, 256)[0] for each in (pose, moved)]
    for picture in pictures:
        picture[225:] = A[200:262:2, ::2]
    a, b = matcher.pipeline.read_pair(pictures, (None, None), Options())
    kept = (correspond(a, b, Options(dense=False), Stopwatch()).unfixed or [a])[0].valid(128)
    assert kept[:80].all()
