"""Resampling in torch, against the sphere's own formulas and OpenCV."""

import numpy as np
import pytest
import torch

from sccm.geometry import rigid, sphere
from sccm.geometry.pose import Motion
from sccm.geometry.warp import Warp, blurred, enlarge
from sccm.geometry.zoom import Lens
from sccm.model import resampling
from sccm.runtime.host.guide import guide_of, sight_lines

MOTION = Motion(rigid.tilt(20, 50), sphere.unit(np.array([1.0, 0.2, -0.5])))


def planar(values):
    return torch.tensor(np.asarray(values, "f4")).permute(2, 0, 1)[None]


def plain(maps):
    return maps[0].permute(1, 2, 0).numpy()


def start(rows):
    rays = sphere.ray_grid(rows, 2 * rows)
    return sphere.unit(rays @ MOTION.rotation.T + 0.3 * MOTION.translation + 0.02 * np.sin(5 * rays)).astype(
        "f4"
    )


def test_the_chart_is_that_of_the_contract_at_the_seam_and_the_poles_too():
    rays = np.random.default_rng(0).normal(size=(40, 50, 3))
    rays[0, :4] = [[0, 1, 0], [0, -2, 0], [1e-7, 0, -1], [-1e-7, 0, -1]]
    uv = plain(torch.cat(resampling.chart_of(planar(rays)), 1))
    np.testing.assert_allclose(uv, sphere.to_uv(rays), atol=1e-6)
    back = resampling.rays_at(*planar(uv).split(1, 1))
    np.testing.assert_allclose(plain(back), sphere.unit(rays), atol=5e-6)


@pytest.mark.parametrize("zoom", [1, 2.2])
def test_a_lens_shows_a_picture_of_rays_as_the_rays_that_it_maps_to(zoom):
    lens = Lens(MOTION.rotation, MOTION.translation, zoom)
    seen = resampling.shown(
        resampling.ray_map(128, 256), torch.tensor(lens.affine())[None], resampling.ray_map(64, 128)
    )
    misses = sphere.degrees_between(plain(seen), lens.to_stored(sphere.ray_grid(64, 128)))
    assert np.quantile(misses, 0.99) < 0.02 and misses.max() < 1


def test_maps_are_enlarged_and_blurred_as_opencv_does_across_the_seam():
    values = np.random.default_rng(0).random((16, 32, 2), "f4")
    np.testing.assert_allclose(
        plain(resampling.enlarged(planar(values), 4, 2)), enlarge(values, 4, 2), atol=1e-5
    )
    np.testing.assert_allclose(
        plain(resampling.blurred(planar(values), 1, 4))[4:-4], blurred(values, 1)[4:-4], atol=1e-5
    )


@pytest.mark.parametrize("motion", [MOTION, Motion(MOTION.rotation, None)])
def test_the_guide_and_the_hold_are_those_that_the_aligner_was_trained_with(motion):
    rays = start(32)
    at_infinity, epipole = sight_lines(sphere.ray_grid(32, 64), motion)
    given = planar(rays), planar(at_infinity), torch.tensor(epipole)[None]
    expected = guide_of(rays, at_infinity, epipole, 0.1)
    np.testing.assert_allclose(resampling.guide(*given, 0.1)[0], expected, atol=2e-4)
    held = Warp(rays, np.ones((32, 64), "f4")).held_to(motion, 1.5).rays
    np.testing.assert_allclose(plain(resampling.held_to(*given, 1.5)), held, atol=1e-5)
