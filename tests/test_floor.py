import cv2
import numpy as np
import pytest
from helpers import rays_of

from sccm.compat.floor import find_floor
from sccm.geometry import rigid
from sccm.geometry.planes import planar_warp
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import degrees_between, unit
from sccm.geometry.warp import Warp

NO_MASKS = (None, None)


def gravel(rng):
    return sum(cv2.GaussianBlur(rng.normal(size=(600, 600)), (0, 0), size) * size for size in (1.5, 4))


def picture(pose, texture):
    """A camera over the plane y = 0, whose texture has 10 texels a metre."""
    rays = rays_of(512) @ pose.rotation
    points = pose.centre + rays * (-pose.centre[1] / rays[..., 1:2].clip(1e-3))
    grey = cv2.remap(texture, (points[..., ::2] * 10 + 300).astype("f4"), None, cv2.INTER_LINEAR)
    return np.dstack([(128 + 60 * grey).clip(0, 255).astype(np.uint8)] * 3)


def standing_apart(rng, metres):
    a, b = (
        rigid.Pose.at(
            np.array([side * metres / 2, -rng.uniform(1.5, 2), 0]),
            rigid.about(rng.normal(size=3), rng.uniform(0, 180)),
        )
        for side in (-1, 1)
    )
    pose = b.relative_to(a)
    return a, b, Motion(pose.rotation, unit(pose.translation))


@pytest.mark.parametrize("metres", [2, 5, 10, 18])
def test_the_floor_is_found_between_cameras_of_any_attitude(metres):
    rng = np.random.default_rng(metres)
    (a, b, motion), texture = standing_apart(rng, metres), gravel(rng)
    down = a.rotation[:, 1]
    rough_down = rigid.about(rng.normal(size=3), 5) @ down
    floor = find_floor((picture(a, texture), picture(b, texture)), NO_MASKS, motion, rough_down)
    assert degrees_between(floor, down) < 0.5
    assert np.linalg.norm(floor) == pytest.approx(
        np.linalg.norm(a.centre - b.centre) / -a.centre[1], rel=0.02
    )

    lost = Warp.of_rotation(motion.rotation, 32, certainty=0)
    between = rng.uniform([-metres / 4, 0, -3], [metres / 4, 0, 3], (100, 3))
    rays_a, rays_b = (unit(between @ pose.rotation.T + pose.translation).astype("f4") for pose in (a, b))
    assert np.median(degrees_between(planar_warp(lost, motion, floor, 128).at(rays_a)[0], rays_b)) < 1


def test_no_floor_is_made_up():
    rng = np.random.default_rng(0)
    (a, b, motion), texture = standing_apart(rng, 6), gravel(rng)
    pictures, down = (picture(a, texture), picture(b, texture)), a.rotation[:, 1]
    assert find_floor(pictures, NO_MASKS, motion, down) is not None
    assert find_floor((pictures[0], picture(b, gravel(rng))), NO_MASKS, motion, down) is None
    assert find_floor((pictures[0], 0 * pictures[1] + 99), NO_MASKS, motion, down) is None
    assert find_floor(pictures, (np.zeros((512, 1024), bool), None), motion, down) is None
    assert find_floor(pictures, NO_MASKS, Motion(motion.rotation, None), down) is None
    assert find_floor(pictures, NO_MASKS, Motion(motion.rotation, motion.rotation @ down), down) is None
