"""Tiles, quick resampling, and matches sharpened on a picture's own pixels."""

import cv2
import numpy as np
import pytest
from helpers import encoded, rays_of, room_pair, sample

from sccm.compat.matching import sharpen
from sccm.geometry import rigid
from sccm.geometry.pose import Motion, fit_translation, looseness, refine_motion
from sccm.geometry.sphere import degrees_between, quick_uv, rotate, to_rays, unit
from sccm.geometry.tiles import Tile
from sccm.geometry.verticals import edge_normals, heading_of
from sccm.geometry.warp import Warp
from sccm.geometry.zoom import Lens
from sccm.runtime.reading.reader import read_panorama


def test_quick_coordinates_are_within_a_hundredth_of_a_degree_or_so():
    rays = unit(np.random.default_rng(0).normal(size=(100, 100, 3)))
    assert degrees_between(to_rays(quick_uv(rays).astype(float)), rays).max() < 0.015


@pytest.mark.parametrize("left", [0, 20, 60])
def test_a_tile_goes_where_the_need_is_and_is_pasted_back_across_the_seam(left):
    need = np.zeros((32, 64), "f4")
    need[5:13, np.arange(left, left + 16) % 64] = 1
    tile = Tile.over(need, 256, 64, 128)
    assert (tile.top, tile.left) == (40, 8 * left)
    assert degrees_between(tile.rays(2), np.roll(rays_of(128), -4 * left, 1)[20:52, :64]).max() < 1e-3
    pasted = np.zeros_like(need)
    tile.paste(pasted, tile.cut(need))
    assert np.array_equal(pasted, need)
    inner = tile.inner(8)
    assert np.array_equal(inner.rays(2), tile.rays(2)[inner.within(tile, 128)])


@pytest.mark.parametrize("height", [0.3, 300])
def test_a_few_rays_are_carried_alike_across_the_seam_and_at_the_poles(height):
    turn, rays = rigid.tilt(25, 30), unit(np.random.default_rng(0).normal(size=(2000, 3)) * [1, height, 1])
    found, certainty = Warp.of_rotation(turn, 64, 0.5).at(rays)
    assert degrees_between(found, rays @ turn.T).max() < 0.1 and certainty == pytest.approx(0.5)


def test_a_lens_magnifies_around_its_axis_and_can_be_undone():
    lens, rays = Lens(rigid.tilt(20, 50), np.array([0, 0, 1.0]), 2.0), rays_of(90).astype("f4")
    stored = lens.to_stored(rays)
    assert degrees_between(stored[45, 89], stored[45, 90]) == pytest.approx(1, abs=0.01)
    assert degrees_between(lens.to_shown(stored), rays).max() < 1e-3


def test_patches_find_a_turned_copy_to_a_fraction_of_a_pixel():
    rng, turn = np.random.default_rng(0), rigid.tilt(25, 30) @ rigid.yaw(170)
    grey = cv2.normalize(
        cv2.GaussianBlur(rng.random((1024, 2048), "f4"), (0, 0), 1.8),
        None,
        0,
        255,
        cv2.NORM_MINMAX,
        cv2.CV_8U,
    )
    rays = unit(rng.normal(size=(2500, 3)) * [1, 0.3, 1]).astype("f4")
    warp = Warp.of_rotation(rigid.yaw(0.25) @ turn, 64)
    start = warp.at(rays)[0]
    found = sharpen([(grey, rotate(grey, turn) // 2)], warp, rays, start)
    assert np.median(degrees_between(start, rays @ turn.T)) > 0.2
    assert np.quantile(degrees_between(found, rays @ turn.T), 0.8) < 0.2 * 180 / 1024
    unrelated = sharpen([(grey, grey[::-1].copy())], warp, rays, start)
    assert (unrelated == start).all(1).mean() > 0.8  # patches this small sometimes fit by chance


@pytest.mark.parametrize(("width", "rows"), [(1000, None), (3000, 1500), (4096, 2048), (5376, 1344)])
def test_detail_is_the_upload_s_own_up_to_the_cap(width, rows):
    detail = read_panorama(encoded(sample().resize((width, width // 2), 0)), detail=True).detail
    assert (detail is None) if rows is None else detail.shape == (rows, 2 * rows, 3)


@pytest.mark.parametrize("seed", range(4))
def test_a_known_rotation_gives_the_direction_and_refinement_the_rest(seed):
    rng = np.random.default_rng(seed)
    targets, truth = room_pair(rng, 16)
    order = rng.permutation(512)
    rays_a, rays_b = rays_of(16).reshape(-1, 3)[order], targets.reshape(-1, 3)[order].astype(float)
    rays_b[::2] = unit(rng.normal(size=(256, 3)))
    rough = rigid.about(rng.normal(size=3), 0.8) @ truth.rotation
    start = fit_translation([rigid.yaw(90) @ rough, rough, rigid.yaw(180) @ rough], rays_a, rays_b)
    assert start.rotation is rough and degrees_between(start.translation, truth.translation) < 5
    found = refine_motion(start, rays_a, rays_b, [2, 1, 0.5, 0.3, 0.3])
    assert rigid.rotation_degrees(found.rotation, truth.rotation) < 0.02
    assert degrees_between(found.translation, truth.translation) < 0.05


def test_looseness_is_the_scatter_of_poses_under_noise():
    rng = np.random.default_rng(0)
    targets, truth = room_pair(rng, 8)
    rays_a, rays_b = rays_of(8).reshape(-1, 3), targets.reshape(-1, 3).astype(float)
    noisy = (unit(rays_b + rng.normal(0, np.radians(0.3), rays_b.shape)) for _ in range(60))
    found = [refine_motion(truth, rays_a, each, [30, 30], 128) for each in noisy]
    scatter = np.sqrt(np.mean([degrees_between(each.translation, truth.translation) ** 2 for each in found]))
    assert 0.6 < scatter / looseness(truth, rays_a, rays_b, 30, 128) < 1.7
    assert looseness(Motion(truth.rotation, None), rays_a, rays_b, 1, 128) == 0


@pytest.mark.parametrize("yaw", [10, 52])
def test_level_edges_give_the_walls_heading(yaw):
    rays = rays_of(256) @ rigid.yaw(yaw)
    points = rays * (np.array([4, 1.5, 3]) / np.abs(rays)).min(-1, keepdims=True)
    chequer = (np.floor(points * 1.3 + 0.37).sum(-1) % 2 * 180 + 30).astype(np.uint8)
    assert heading_of(edge_normals(np.dstack([chequer] * 3), None)) == pytest.approx(yaw, abs=1)
