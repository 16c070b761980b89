import subprocess
import sys

import numpy as np
import pytest
from helpers import box_room, rays_of, sample
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from sccm.geometry import colmap, rigid, sphere
from sccm.geometry.depth import overlap, true_warp
from sccm.geometry.pose import Motion, estimate_motion
from sccm.geometry.rigid import Pose
from sccm.geometry.triangulation import triangulate
from sccm.geometry.verticals import find_down
from sccm.geometry.warp import Warp, enlarge
from sccm.geometry.zoom import zoom_factors, zoomed

seeds = st.integers(0, 2**32 - 1)


def two_views(seed, count=600, baseline=1.0, noise=0.05, outliers=0.3):
    rng = np.random.default_rng(seed)
    points = sphere.unit(rng.normal(size=(count, 3))) * rng.uniform(2, 8, (count, 1))
    motion = Pose(Rotation.random(rng=rng).as_matrix(), sphere.unit(rng.normal(size=3)) * baseline)
    b = sphere.unit(points @ motion.rotation.T + motion.translation) + rng.normal(
        0, np.radians(noise), (count, 3)
    )
    wrong = rng.random(count) < outliers
    b[wrong] = rng.normal(size=(wrong.sum(), 3))
    return points, sphere.unit(b), motion


def test_the_frame_is_x_right_y_down_z_forward():
    rays = sphere.to_rays(np.array([[0, 0], [0.5, 0], [0, 1], [-1, 0.0]]))
    np.testing.assert_allclose(rays, [[0, 0, 1], [1, 0, 0], [0, 1, 0], [0, 0, -1]], atol=1e-12)


@given(seeds)
def test_rays_agree_with_colmap_and_round_trip(seed):
    pixels = np.random.default_rng(seed).uniform([0, 0], [2000, 1000], (20, 2))
    rays = sphere.to_rays(pixels / [1000, 500] - 1)
    np.testing.assert_allclose(rays, colmap.camera(2000, 1000).cam_ray_from_img(pixels), atol=1e-9)
    np.testing.assert_allclose(colmap.pixels_of(rays, 2000, 1000), pixels, atol=1e-6)


def test_a_yaw_is_a_roll_to_the_right():
    image = np.random.default_rng(0).random((32, 64, 3), np.float32)
    np.testing.assert_allclose(sphere.rotate(image, rigid.yaw(90)), np.roll(image, 16, 1), atol=1e-3)


@pytest.mark.parametrize("shape", [(0,), (1,), (70_000,), (3, 5, 7)])
def test_sampling_takes_any_number_of_points(shape):
    rays = sphere.unit(np.random.default_rng(0).normal(size=(*shape, 3)))
    found = sphere.look(rays_of(256).astype(np.float32), rays)
    assert found.shape == rays.shape
    assert (sphere.degrees_between(found, rays) < 0.4).all()


def test_a_warp_interpolates_across_the_seam_and_the_poles():
    turn = rigid.tilt(40, 20) @ rigid.yaw(123)
    coarse, truth = Warp.of_rotation(turn, 16), rays_of(128) @ turn.T
    assert sphere.degrees_between(coarse.resized(128).rays, truth).max() < 0.3
    assert sphere.degrees_between(enlarge(coarse.rays, 8), truth).max() < 0.3


def test_unturning_gives_the_warp_between_the_originals():
    motion, turn_a, turn_b = Rotation.random(3, rng=1).as_matrix()
    between_turned = Warp.of_rotation(turn_b @ motion @ turn_a.T, 32)
    assert (
        sphere.degrees_between(between_turned.unturned(turn_a, turn_b).rays, rays_of(32) @ motion.T).max()
        < 0.2
    )


def test_only_a_consistent_way_back_keeps_certainty():
    forward = Warp.of_rotation(rigid.yaw(30), 16)
    assert forward.checked_by(Warp.of_rotation(rigid.yaw(-30), 16), 5).certainty.min() > 0.99
    assert forward.checked_by(Warp.of_rotation(rigid.yaw(0), 16), 5).certainty[8].max() < 0.01


def test_ground_truth_in_a_box_is_the_analytic_one():
    a = Pose.at(np.array([1, 0.2, -1]), rigid.yaw(40))
    b = Pose.at(np.array([-1, -0.3, 0.5]), rigid.tilt(20, 70))
    (depth_a, points), (depth_b, _) = box_room(a, 128), box_room(b, 128)
    rays, covisible = true_warp(depth_a, depth_b, b.relative_to(a))
    assert sphere.degrees_between(rays, (points - b.centre) @ b.rotation.T).max() < 1e-3
    assert covisible.mean() > 0.995
    assert overlap(depth_a, depth_b, b.relative_to(a)) > 0.995


def test_ground_truth_knows_occlusion_holes_and_sky():
    a, b = Pose.at(np.zeros(3), np.eye(3)), Pose.at(np.array([1.0, 0, 0]), np.eye(3))
    depth_a, depth_b = box_room(a, 64)[0], box_room(b, 64)[0]
    depth_b[20:44, 40:88] = 0.5  # a screen in front of B
    depth_a[:8] = depth_b[:8] = np.inf
    depth_a[50] = 0
    rays, covisible = true_warp(depth_a, depth_b, b.relative_to(a))
    assert not covisible[28:36, 60:70].any() and covisible[28:36, :10].all()
    assert not covisible[50].any() and covisible[:7].all()
    assert sphere.degrees_between(rays[:8], rays_of(64)[:8]).max() < 1e-3


@pytest.mark.parametrize("seed", range(5))
def test_pose_is_recovered_among_outliers(seed):
    points, b, truth = two_views(seed)
    found = estimate_motion(sphere.unit(points), b)
    assert rigid.rotation_degrees(found.rotation, truth.rotation) < 0.05
    assert sphere.degrees_between(found.translation, truth.translation) < 0.3


def test_pose_is_recovered_from_behind_the_camera():
    points, b, truth = two_views(7, count=1500)
    behind = points[:, 2] < 0
    found = estimate_motion(sphere.unit(points[behind]), b[behind])
    assert sphere.degrees_between(found.translation, truth.translation) < 0.5


@pytest.mark.parametrize("outliers", [0, 0.4])
def test_no_parallax_is_a_rotation(outliers):
    points, b, truth = two_views(3, baseline=0, outliers=outliers)
    found = estimate_motion(sphere.unit(points), b)
    assert found.translation is None
    assert rigid.rotation_degrees(found.rotation, truth.rotation) < 0.02


@given(seeds, st.floats(0.4, 2.5))
def test_a_zoom_scales_half_angles_and_keeps_epipolar_planes(seed, factor):
    axis, *rays = sphere.unit(np.random.default_rng(seed).normal(size=(9, 3)))
    rays = np.array(rays)
    moved = zoomed(rays, axis, factor)
    before, after = (np.tan(np.arccos(each @ axis) / 2) for each in (rays, moved))
    np.testing.assert_allclose(before / after, factor, rtol=1e-6)
    np.testing.assert_allclose(
        sphere.unit(np.cross(axis, moved)), sphere.unit(np.cross(axis, rays)), atol=1e-9
    )
    assert np.median(zoom_factors(rays, moved, axis)) == pytest.approx(factor, rel=1e-3)


def test_too_few_matches_give_no_motion():
    points, b, _ = two_views(0, count=10)
    assert estimate_motion(sphere.unit(points), b) is None


def test_a_match_behind_the_cameras_is_no_inlier():
    motion, ahead = Motion(np.eye(3), np.array([1.0, 0, 0])), np.array([[0, 0, 1.0]] * 2)
    errors = motion.errors(ahead, sphere.unit(np.array([[0.2, 0, 1], [-0.2, 0, 1]])))
    assert errors[0] < 1e-6 and errors[1] > 10


@given(seeds)
def test_triangulation_returns_the_points(seed):
    points, b, motion = two_views(seed, count=30, noise=0, outliers=0)
    found, sound = triangulate(sphere.unit(points), b, motion, min_degrees=0.5)
    assert sound.mean() > 0.7
    np.testing.assert_allclose(found[sound], points[sound], atol=1e-6)
    assert not triangulate(-sphere.unit(points), -b, motion)[1].any()


@pytest.mark.parametrize(("lean", "heading"), [(0, 0), (15, 200), (30, 40), (35, 290)])
def test_verticals_give_gravity(lean, heading):
    turn = rigid.tilt(lean, heading)
    assert sphere.degrees_between(find_down(sphere.rotate(np.asarray(sample()), turn)), turn[:, 1]) < 2.5


def test_a_blank_picture_has_no_verticals():
    assert find_down(np.full((256, 512, 3), 90, np.uint8)) is None


def test_pillow_can_save_a_png_after_pycolmap_is_imported():
    code = (
        "import sccm.geometry.colmap, io, PIL.Image; PIL.Image.new('RGB', (99, 99)).save(io.BytesIO(), 'PNG')"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=60, check=False).returncode == 0
