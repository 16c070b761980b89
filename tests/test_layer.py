import numpy as np
import pytest
from helpers import rays_of

from sccm.compat.layer import far_layer
from sccm.geometry import rigid
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import degrees_between, unit
from sccm.geometry.warp import Warp
from sccm.trainer.augment import Shot
from sccm.trainer.objectives.aligning import choose_windows

ROWS = 32


def seen(depth, motion):
    return unit(rays_of(ROWS) * depth @ motion.rotation.T + motion.translation).astype(np.float32)


def any_motion(rng):
    return Motion(rigid.about(rng.normal(size=3), rng.uniform(0, 180)), unit(rng.normal(size=3)))


@pytest.mark.parametrize("seed", range(4))
def test_the_far_layer_is_the_background_behind_clutter_whatever_doubtful_cells_say(seed):
    rng = np.random.default_rng(seed)
    motion, background = any_motion(rng), rng.uniform(6, 12)
    kind = rng.random((ROWS, 2 * ROWS))
    depth = np.select([kind < 0.4, kind < 0.7], [rng.uniform(2, 4, kind.shape), background], 1000)
    layer = far_layer(Warp(seen(depth[..., None], motion), np.where(kind < 0.7, 0.9, 0.1)), motion)
    assert degrees_between(layer.rays, seen(background, motion)).max() < 0.05


def test_without_certain_matches_the_far_layer_is_at_infinity():
    motion = any_motion(np.random.default_rng(0))
    layer = far_layer(Warp(seen(3, motion), np.zeros((ROWS, 2 * ROWS))), motion)
    assert degrees_between(layer.rays, rays_of(ROWS) @ motion.rotation.T).max() < 0.05


def test_in_a_round_room_a_training_layer_starts_near_its_window_s_truth():
    picture, radius = np.zeros((256, 512, 3), np.uint8), 5
    a = Shot(picture, np.full((256, 512), radius, np.float32), rigid.Pose.at(np.zeros(3), np.eye(3)))
    b = Shot(picture, a.depth, rigid.Pose.at(np.array([1.0, 0, 0.5]), rigid.yaw(70)))
    levels = picture[::2, ::2], picture
    windows = [choose_windows(np.random.default_rng(n), levels, levels, a, b, layered=1) for n in range(12)]
    misses = [
        degrees_between(window["layer"][1:-1, 1:-1, :3], window["fine_truth1"][::2, ::2, :3])
        for window in windows
        if window["epipole1"].any()
    ]
    assert len(misses) > 6 and np.median(misses) < 2  # the parallax is up to 13 degrees
    assert not choose_windows(np.random.default_rng(0), levels, levels, a, b)["layer"].any()
