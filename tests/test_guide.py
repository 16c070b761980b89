import numpy as np
import pytest
from helpers import rays_of, room_pair

from sccm import samples
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import degrees_between, unit
from sccm.geometry.warp import Warp
from sccm.runtime.host.guide import guide_of, sight_lines
from sccm.runtime.matching import stages
from sccm.runtime.reading.reader import read_panorama

ROWS = 64
CELL = np.pi / ROWS


def guide_for(start, motion):
    return guide_of(start, *sight_lines(rays_of(ROWS), motion), CELL)[8:-8]


@pytest.mark.parametrize("seed", range(6))
def test_the_true_flow_lies_on_the_guide_s_line(seed):
    truth, motion = room_pair(np.random.default_rng(seed), ROWS)
    flow = [(2, 1), (-1, 1), (1, -2)][seed % 3]
    guide = guide_for(np.roll(truth, flow, (1, 0)), motion)
    assert np.median(np.abs(guide[..., :2] @ flow + guide[..., 2])) < 0.1
    assert np.median(np.abs(guide[..., 2])) > 0.5
    assert np.median(np.hypot(guide[..., 0], guide[..., 1])) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_the_guide_s_parallax_is_the_angle_from_infinity(seed):
    truth, motion = room_pair(np.random.default_rng(seed), ROWS)
    parallax = np.radians(degrees_between(truth, rays_of(ROWS) @ motion.rotation.T))[8:-8]
    found = np.sinh(2 * guide_for(truth, motion)[..., -1]) / 2 * CELL
    assert np.median(found / parallax) == pytest.approx(1, abs=0.05)


def test_without_a_baseline_the_guide_is_empty_and_at_an_epipole_it_is_finite():
    truth, motion = room_pair(np.random.default_rng(0), ROWS)
    assert not guide_for(truth, Motion(motion.rotation, None)).any() and not guide_for(truth, None).any()
    guide = guide_for(rays_of(ROWS), Motion(np.eye(3), rays_of(ROWS)[30, 40]))
    assert np.isfinite(guide).all() and np.abs(guide[22, 40]).max() < 1e-6


def test_a_guide_brings_the_shipped_aligner_nearer_to_the_epipolar_lines(matcher):
    backend, pose = matcher.pipeline.backend, samples.true_motion()
    motion = Motion(pose.rotation, unit(pose.translation))
    a, b = (read_panorama(path, rows=512).pixels for path in (samples.A, samples.B))
    found = stages.single_pass(backend, a, b)
    start = Warp(np.roll(found.rays, 6, 0), found.certainty)
    plain, guided = (
        np.median(motion.errors(rays_of(128), stages.align(backend, a, b, start, 256, False, given).rays))
        for given in (None, motion)
    )
    assert guided < 0.9 * plain
