"""The search along epipolar lines, in a painted room with a thin post, whose true warp is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import box_room, rays_of

from sccm.geometry import rigid
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import degrees_between, unit
from sccm.geometry.warp import Warp
from sccm.runtime.host.line_search import at_disparity, search_lines
from sccm.runtime.host.stereo import rematched, rematched_points

ROWS = 128
POST, POST_RADIUS = np.array([0.2, 2.0]), 0.2  # x and z
EVERYWHERE = np.ones((ROWS, 2 * ROWS), bool)


def surface(pose, rows):
    """The points that a camera sees, and which of them are on the post."""
    depth, rays = box_room(pose, rows)[0], rays_of(rows) @ pose.rotation
    flat, to_post = rays[..., ::2], POST - pose.centre[::2]
    square, along = (flat * flat).sum(-1), flat @ to_post
    reach = along**2 - square * (to_post @ to_post - POST_RADIUS**2)
    distance = (along - np.sqrt(reach.clip(0))) / square
    on_post = (reach > 0) & (along > 0) & (distance < depth)
    return pose.centre + rays * np.where(on_post, distance, depth)[..., None], on_post


def painted(points, seed=0):
    rng = np.random.default_rng(seed)
    phases = points.astype("f4") @ rng.normal(0, 16, (3, 40)).astype("f4") + rng.uniform(0, 7, 40).astype(
        "f4"
    )
    return 128 + 8 * np.sin(phases).sum(-1)


@pytest.fixture(scope="module", params=[0, 180])
def room(request):
    """At a heading of 180 degrees, the post stands on A's seam."""
    a = rigid.Pose.at(np.array([0.0, 0, 0]), rigid.yaw(request.param))
    b = rigid.Pose.at(np.array([0.9, 0.1, 0.2]), rigid.tilt(15, 40) @ rigid.yaw(110))
    step, (points, on_post) = b.relative_to(a), surface(a, ROWS)
    truth, without_post = (
        unit(part @ b.rotation.T + b.translation).astype("f4") for part in (points, box_room(a, ROWS)[1])
    )
    return SimpleNamespace(
        greys=(painted(surface(a, 2 * ROWS)[0]), 0.7 * painted(surface(b, 2 * ROWS)[0])),
        motion=Motion(step.rotation, unit(step.translation)),
        truth=truth,
        without_post=without_post,
        on_post=on_post & (np.abs(points[..., 1]) < 1),
    )


def mended(room, rays, certainty=0.5, greys=None, wanted=EVERYWHERE):
    start = Warp(rays, np.full(EVERYWHERE.shape, certainty, "f4"))
    return rematched(greys or room.greys, start, room.motion, wanted)


def test_a_disparity_is_the_gain_in_mercator_height():
    """The point (1, 0, 0) is square to a step back along z, and then 45 degrees from it."""
    found = at_disparity(np.eye(3)[:1], np.log([np.tan(3 * np.pi / 8)]), Motion(np.eye(3), np.eye(3)[2]))
    assert found[0] == pytest.approx([0.5**0.5, 0, 0.5**0.5])


def test_a_start_that_has_slipped_along_its_line_is_put_back(room):
    rays, truth = (part[40:90:5].reshape(-1, 3).astype("f4") for part in (rays_of(ROWS), room.truth))
    slipped = unit(truth + 0.1 * room.motion.translation).astype("f4")
    disparities = search_lines(room.greys, room.motion, rays, slipped, np.zeros(len(rays), "f4"))
    found = ~np.isnan(disparities)
    misses = degrees_between(at_disparity(rays[found], disparities[found], room.motion), truth[found])
    assert found.mean() > 0.5 and np.quantile(misses, 0.9) < 0.35  # half a pixel


def test_a_post_that_the_warp_missed_is_found(room):
    assert degrees_between(room.without_post, room.truth)[room.on_post].min() > 3
    found = mended(room, room.without_post)
    assert (degrees_between(found.rays, room.truth)[room.on_post] < 1).mean() > 0.6


def test_points_on_the_post_are_found_each_by_itself(room):
    rays, start, truth = (part[room.on_post] for part in (rays_of(ROWS), room.without_post, room.truth))
    certainty = np.full(len(rays), 0.8, "f4")
    found, after = rematched_points(room.greys, rays.astype("f4"), start, certainty, room.motion)
    assert (degrees_between(found, truth) < 1).mean() > 0.4
    moved = degrees_between(found, start) > 1
    assert after[moved].max() < 0.8 and (found != start).any(1)[after != certainty].all()


def test_what_has_moved_is_no_longer_certain(room):
    found = mended(room, room.without_post, certainty=0.95)
    moved = degrees_between(found.rays, room.without_post) > 1
    assert moved.any() and found.certainty[moved].max() < 0.8


@pytest.mark.parametrize("shown", ["the room", "another room", "nothing"])
def test_a_true_warp_is_left_alone(room, shown):
    others = {"another room": painted(3 * rays_of(2 * ROWS), seed=1), "nothing": np.zeros_like(room.greys[1])}
    found = mended(room, room.truth, 0.9, (room.greys[0], others.get(shown, room.greys[1])))
    assert (degrees_between(found.rays, room.truth) > 1).mean() < 0.02


def test_nothing_is_searched_where_nothing_is_wanted(room):
    assert mended(room, room.without_post, wanted=~EVERYWHERE).rays is room.without_post
