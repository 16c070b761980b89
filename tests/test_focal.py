"""Poses with an unknown focal length, against known geometry."""

import numpy as np
import pytest

from sccm.geometry import rigid
from sccm.geometry.pose import Motion, degrees_apart
from sccm.geometry.sphere import length, unit
from sccm.runtime.matching.focal_fit import fit_focal
from sccm.runtime.reading.panorama import Panorama, Pinhole
from sccm.sfm.absolute_pose import solve_pose

TURN, SIZE, NOTHING = rigid.tilt(8, 30) @ rigid.yaw(50), (1200, 900), np.zeros((2, 4, 3), np.uint8)


def scene(seed, depths, half_width=0.5):
    """Points before a camera, and the noise of their matches. A fifth of those are false."""
    rng = np.random.default_rng(seed)
    points = np.c_[rng.uniform(-half_width, half_width, (300, 2)), np.ones(300)] * rng.uniform(
        *depths, (300, 1)
    )
    return points, rng.normal(0, 0.0007, (300, 3)) + rng.normal(0, 0.05, (300, 3)) * (
        rng.random((300, 1)) < 0.2
    )


def fitted(points, noise, step, factor):
    a, b = unit(points / [1, 1, factor]), unit(unit(points @ TURN.T + step) + noise)

    def rays_at(factors):
        return np.array([unit(a * [1, 1, k]) for k in factors]), np.array([b] * len(factors)), factors**0

    return fit_focal(rays_at, lambda factors: -((np.log(factors) / 0.3) ** 2) / 2, None)


@pytest.mark.parametrize("factor", [0.7, 1.0, 1.5])
def test_a_step_and_a_pure_rotation_are_each_found_with_their_focal_length(factor):
    step = np.array([0.6, 0.1, -0.5])
    fit = fitted(*scene(0, (2, 7)), step, factor)
    assert degrees_apart(fit.motion, Motion(TURN, unit(step))) < 2 and fit.spread < 3
    assert fit.factor == pytest.approx(factor, rel=0.04)
    fit = fitted(*scene(1, (2, 7)), 0, factor)
    assert degrees_apart(fit.motion, Motion(TURN, None)) < 0.1 and fit.factor == pytest.approx(
        factor, rel=0.01
    )


def test_a_flat_wall_leaves_the_direction_open():
    fit = fitted(*scene(2, (3, 3)), TURN @ [0.5, 0, -0.8], 1.2)
    assert fit.motion.translation is not None and fit.spread > 5


def located(points, noise, focal, tagged=(), is_sweep=False, size=SIZE):
    x, y, z = (unit(points) + noise).T
    flat = np.c_[np.arctan2(x, z), y / np.hypot(x, z)] if is_sweep else np.c_[x / z, y / z]
    picture = Panorama(NOTHING, None, size, pinhole=Pinhole(900, False, NOTHING, None, tagged))
    return solve_pose(picture, focal * flat + np.divide(size, 2), points @ TURN)


def test_a_stale_tag_is_overruled_and_a_tag_settles_what_a_wall_leaves_open():
    found = located(*scene(3, (2, 7), 0.3), 1500, tagged=(900,))
    assert found.lens.focal == pytest.approx(1500, rel=0.02) and length(found.pose.centre) < 0.1
    wall = scene(4, (3, 3))
    found = located(*wall, 900, tagged=(900,))
    assert length(found.pose.centre) < 0.1 and found.focal_spread < 0.1 < located(*wall, 900).focal_spread


def test_a_short_sweep_is_told_from_a_wide_photograph():
    points, noise = scene(5, (2, 7))
    for is_sweep in (True, False):
        found = located(points * [2, 1, 1], noise, 800, is_sweep=is_sweep, size=(1600, 900))
        assert found.lens.is_sweep == is_sweep and length(found.pose.centre) < 0.05
