"""Long walks: GPS fixes against drift, and parts that only they join."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from gps_files import degrees_of

from sccm.geometry import rigid
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import length, unit
from sccm.runtime.reading.gps import Fix
from sccm.sfm.adjusting import alignment, drift, gps_joins
from sccm.sfm.adjusting.groups import with_gps_priors
from sccm.sfm.adjusting.models import model_of_poses
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.results.report import Report
from sccm.sfm.view_graph import ViewGraph
from sccm.sfm.workspace import Workspace

ORIGIN = (60.0, 25.0)


def walk(count, step):
    """Nearly straight, to the north-east and uphill."""
    wobble = np.random.default_rng(0).normal(0, 0.1, (count, 3))
    return (np.arange(count) - count / 2)[:, None] * step * np.array([0.6, -0.02, 0.8]) + wobble


def drifted(true, growth=0.25, degrees=2.0):
    """Poses that look east, in a world of their own, whose scale and heading change along the way."""
    shares = np.linspace(0, 1, len(true))
    turns = np.array([rigid.yaw(70 + degrees * share) for share in shares])
    steps = np.einsum("nij,nj->ni", turns, np.diff(true, axis=0, prepend=true[:1]))
    centres = np.cumsum(steps * (1 + growth * shares[:, None]), 0) / 7
    return {view: Pose.at(centres[view], rigid.yaw(-90) @ turns[view].T) for view in range(len(true))}


def noisy(true, far=0.05):
    rng = np.random.default_rng(1)
    return (
        true
        + rng.normal(0, 3, true.shape)
        + (rng.random((len(true), 1)) < far) * rng.normal(0, 100, true.shape)
    )


def images_at(places, accuracies=np.nan, keypoints=None, folder=None):
    rows = np.c_[
        degrees_of(places[:, ::2], ORIGIN), 50 - places[:, 1], np.broadcast_to(accuracies, len(places))
    ]
    rays = np.zeros((len(places), 0, 3)) if keypoints is None else keypoints
    features = [
        SimpleNamespace(
            gps=row[:2],
            fix=Fix(*row),
            sphere_size=(1024, 512),
            keypoints=seen,
            colours=np.zeros(seen.shape, np.uint8),
        )
        for row, seen in zip(rows, rays, strict=True)
    ]
    names = list(map(str, range(len(places))))
    files, workspace = [SimpleNamespace(name=name) for name in names], folder and Workspace(folder, folder)
    return SimpleNamespace(features=features, names=names, keys=names, files=files, workspace=workspace)


def group_of(images, poses):
    edges = {(a, b): 1.0 for a in poses for b in (a + 1, a + 2) if b in poses}
    return Reconstruction(images, model_of_poses(poses, images.names, images.features), edges)


def misses_of(group, true):
    """In metres, on the ground and in height, by the positions that are delivered."""
    found = np.array([fix[:3] for fix, _ in alignment.on_earth(group).values()])
    ground = (found[:, :2] - degrees_of(true[:, ::2], ORIGIN)) * [111_400, 55_800]
    return length(ground), np.abs(found[:, 2] - (50 - true[:, 1]))


def straightened(images, poses):
    return alignment.by_gps(group_of(images, alignment.without_drift(group_of(images, poses))[0]))


def test_the_adjustment_with_priors_takes_out_drift_and_keeps_a_straight_street_upright(tmp_path):
    true, rng = walk(80, 5), np.random.default_rng(2)
    points = true.repeat(12, 0) + rng.uniform(-1, 1, (960, 3)) * [15, 6, 15]
    rays = unit(unit(points - true[:, None]) @ rigid.yaw(-90).T + rng.normal(0, 5e-4, (80, 960, 3)))
    near = [np.arange(12 * max(a - 1, 0), 12 * min(a + 3, 80)) for a in range(79)]
    pairs = [
        (a, a + 1, SimpleNamespace(matches=np.c_[seen, seen], inliers=np.ones(len(seen), bool)))
        for a, seen in enumerate(near)
    ]
    images = images_at(noisy(true), keypoints=rays, folder=tmp_path)
    before = replace(group_of(images, drifted(true)), camera_height=2.25 / 7)
    group = alignment.by_gps(with_gps_priors(before, images.features, pairs))
    assert max(np.median(part) for part in misses_of(group, true)) < 1
    assert np.abs(length(np.diff(group.centres, axis=0)) / length(np.diff(true, axis=0)) - 1).max() < 0.02
    assert all(rigid.rotation_degrees(pose.rotation, rigid.yaw(-90)) < 0.7 for pose in group.poses.values())
    assert group.model.num_points3D() > 800 and group.camera_height == pytest.approx(2, rel=0.02)
    assert np.median(misses_of(alignment.by_gps(group_of(images, drifted(true))), true)[0]) > 2.5


@pytest.mark.parametrize("way", [(0.6, 0, 0.8), (0.8, 0, -0.6)], ids=["along", "across"])
def test_a_run_of_bad_fixes_does_not_bend_the_street_and_is_reported(way):
    true = walk(400, 2)
    places = noisy(true, far=0)
    places[170:230] += 25 * np.array(way)
    group = straightened(images_at(places), drifted(true))
    assert misses_of(group, true)[0][150:250].max() < 1.5
    assert set(range(170, 230)) <= set(far := alignment.far_fixes(group)) and len(far) < 65


def test_stated_accuracies_and_altitudes_count():
    true = walk(200, 3)
    is_poor = np.arange(200) % 3 > 0
    places = (
        true + is_poor[:, None] * np.array([4, 0, -3]) + np.random.default_rng(3).normal(0, 0.3, true.shape)
    )
    leaning = {
        view: pose.after(Pose(rigid.tilt(0.7, 17), np.zeros(3))) for view, pose in drifted(true, 0.1).items()
    }
    ground, height = misses_of(straightened(images_at(places, np.where(is_poor, 10, 0.5)), leaning), true)
    assert np.median(ground) < 0.5 and np.median(height) < 0.5
    assert np.median(misses_of(straightened(images_at(places), leaning), true)[0]) > 2


def test_fixes_of_another_way_bend_nothing_and_place_nothing():
    true, angles = walk(200, 3), np.linspace(0, 30, 200)
    group = group_of(images_at(60 * np.c_[np.cos(angles), 0 * angles, np.sin(angles)]), drifted(true))
    assert alignment.without_drift(group) is None and alignment.by_gps(group) is None


def test_new_fixes_move_a_placed_group_and_keep_its_origin_and_only_a_long_one_loses_its_known_scale():
    for step, scale in ((1, "camera_height"), (5, "gps")):
        true = walk(40, step)
        group = alignment.by_gps(group_of(images_at(true), drifted(true, 0, 0)))
        group = group.moved(1.02, np.eye(3), np.zeros(3), scale="camera_height")
        assert (alignment.by_gps(group) is group) == (step == 1)
        moved = alignment.by_gps(replace(group, images=images_at(true + np.array([30, 0, 0]))))
        assert (moved.origin, moved.scale) == (group.origin, scale)
        assert misses_of(moved, true + np.array([30, 0, 0]))[0].max() < 0.5


def test_parts_near_each_other_are_joined_by_their_fixes_and_marked():
    true = walk(150, 3)
    images, poses = images_at(true), drifted(true, 0, 0)

    def parts():
        spans = range(50), range(55, 90), range(130, 150)
        return [alignment.by_gps(group_of(images, {view: poses[view] for view in span})) for span in spans]

    joined, far = gps_joins.join_by_gps(parts(), set())
    assert (len(joined.poses), len(far.poses), joined.gps_joins) == (85, 20, ((49, 55),))
    assert all(part.max() < 0.5 for part in misses_of(joined, true[list(joined.poses)]))
    assert all(heading == pytest.approx(90, abs=0.05) for _, heading in alignment.on_earth(joined).values())
    (report := Report()).note_graph(ViewGraph(gps_joins.graph_edges([joined], images.names)))
    assert "Joined by GPS alone: 49 - 55" in report.describe() and not report.unverified_joins
    assert len(gps_joins.join_by_gps(parts(), {(49, 55)})) == 3


def test_a_long_stop_counts_as_few_fixes():
    places = np.r_[np.zeros((100, 3)), [[100, 0, 0]]]
    assert drift.sharing(places)[[0, -1]].tolist() == [10, 1]
