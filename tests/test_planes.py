import numpy as np
import pytest
from helpers import rays_of, room_pair

from sccm.geometry import rigid
from sccm.geometry.planes import ROWS, planar_warp
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import degrees_between, unit
from sccm.geometry.warp import Warp, blurred


@pytest.mark.parametrize("seed", range(6))
def test_planes_fill_in_a_room_of_which_half_is_lost(seed):
    rng = np.random.default_rng(seed)
    truth, motion = room_pair(rng, ROWS)
    lost = np.kron(rng.random((ROWS // 4, ROWS // 2)) < 0.5, np.ones((4, 4), bool))
    noise = np.where(lost[..., None], 0.3, 0.002) * rng.normal(size=truth.shape)
    given = Warp(unit(truth + noise).astype("f4"), np.where(lost, 0.05, 0.9).astype("f4"))
    errors = degrees_between(planar_warp(given, motion).rays, truth)[lost]
    assert np.median(errors) < 0.2 and (errors < 1).mean() > 0.85


def test_there_are_no_planes_without_certainty_or_parallax():
    truth, motion = room_pair(np.random.default_rng(0), ROWS)
    sure = np.ones(truth.shape[:2], "f4")
    assert planar_warp(Warp(truth, 0 * sure), motion) is None
    assert planar_warp(Warp(truth, sure), Motion(motion.rotation, None)) is None


def test_a_scene_at_infinity_only_turns():
    motion = Motion(rigid.yaw(40), np.array([1.0, 0, 0]))
    turned = Warp.of_rotation(motion.rotation, ROWS)
    assert degrees_between(planar_warp(turned, motion).rays, rays_of(ROWS) @ motion.rotation.T).max() < 0.01


def test_of_two_warps_a_certain_one_off_its_epipolar_lines_loses():
    truth, motion = room_pair(np.random.default_rng(0), ROWS)
    right = Warp(truth, np.full(truth.shape[:2], 0.6, "f4"))
    wrong = Warp(truth @ rigid.about(motion.translation, 10).T.astype("f4"), right.certainty + 0.3)
    assert (right.or_else(wrong).rays == wrong.rays).all()
    assert (wrong.or_else(right, motion).rays == truth).all(-1).mean() > 0.95


@pytest.mark.parametrize("seed", range(4))
def test_holding_to_a_motion_mends_a_small_slip_and_leaves_what_moved(seed):
    truth, motion = room_pair(np.random.default_rng(seed), ROWS)
    sure, aside = np.ones(truth.shape[:2], "f4"), np.abs(truth @ motion.translation) < 0.7
    aside &= np.abs(rays_of(ROWS) @ motion.rotation.T @ motion.translation) < 0.99
    slipped, moved = (truth @ rigid.about(motion.translation, turn).T.astype("f4") for turn in (0.5, 15))
    assert degrees_between(Warp(slipped, sure).held_to(motion, 1.5).rays, truth)[aside].max() < 0.01
    assert degrees_between(Warp(moved, sure).held_to(motion, 1.5).rays, moved)[aside].max() < 0.01
    assert degrees_between(Warp(truth, sure).held_to(motion, 1.5).rays, truth).max() < 0.01


def test_blurring_crosses_the_seam():
    values = np.random.default_rng(0).random((8, 16, 1), np.float32)
    np.testing.assert_allclose(
        blurred(np.roll(values, 5, 1), 1.5), np.roll(blurred(values, 1.5), 5, 1), atol=1e-6
    )
