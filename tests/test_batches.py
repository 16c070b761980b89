"""Batched truth, lenses and augmentation, against the NumPy geometry and a room whose every point is known."""

import functools
import importlib
import io

import numpy as np
import pytest
import torch
from helpers import box_room, sample
from PIL import Image

from sccm.geometry import corners, rigid
from sccm.geometry.depth import FAR, depth_along, reproject
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import degrees_between, look, ray_grid, resize, unit
from sccm.geometry.zoom import Lens
from sccm.model import resampling
from sccm.runtime.reading.panorama import MASK_GREY
from sccm.trainer import occluders, photometry, scenes, view_store
from sccm.trainer.augment import Shot, as_group, first_group
from sccm.trainer.config import AugmentConfig
from sccm.trainer.objectives.framing import frame_pairs
from sccm.trainer.objectives.lenses import choose_lenses
from sccm.trainer.objectives.windows import cornerness
from sccm.trainer.pairs import augment_pairs, read_shot
from sccm.trainer.shots import UNMATCHABLE, Shots, rays_on
from sccm.trainer.stripes import paint_stripes
from sccm.trainer.truth import true_matches

CPU, ONE = torch.device("cpu"), np.array([0])


def room(rows=128, apart=1.0):
    """Two views of a box, each point of which is coloured by where it is."""
    poses = (
        rigid.Pose.at(np.array([x, 0, 0.5]), rigid.tilt(9, 80 * x) @ rigid.yaw(99 * x))
        for x in (-apart, apart)
    )
    return [
        Shot((128 + 30 * points).astype(np.uint8), depth, pose)
        for pose in poses
        for depth, points in [box_room(pose, rows)]
    ]


def copies(shots, count):
    maps = vars(as_group(shots)).values()
    return Shots(
        *(
            part.repeat_interleave(count, 0) if torch.is_tensor(part) else part.repeat(count, 0)
            for part in maps
        )
    )


def framed(count, shots=None, **shares):
    pairs = copies(shots or room(), count)
    batch = frame_pairs(np.random.default_rng(0), pairs, np.ones(count, bool), AugmentConfig(**shares))
    return [{name: values[at].contiguous().numpy() for name, values in batch.items()} for at in range(count)]


def matches_of(shots, rows):
    rays = rays_on(CPU, rows).expand(len(shots.pictures), -1, -1, -1)
    return (
        true_matches(rays, shots.depths.unbind(1), shots.put(shots.motions()[:, 0]))
        .permute(0, 2, 3, 1)
        .numpy()
    )


def test_batched_truth_is_that_of_the_depth_module(small_dataset):
    """With holes, sky and masks, at cells that fall between the depth's pixels."""
    found = scenes.read_scenes(small_dataset / "train") + scenes.read_scenes(small_dataset / "val")
    pairs = [[read_shot(view, 128) for view in scene.views[:2]] for scene in found]
    for a, b in pairs:
        a.depth[:15], a.depth[60:70, :40], a.depth[90:, 100:130] = np.inf, 0, UNMATCHABLE
        b.depth[:25], b.depth[50:80, 200:], b.depth[90:, :30] = np.inf, 0, UNMATCHABLE
    parts = zip(*(vars(as_group(pair)).values() for pair in pairs), strict=True)
    shots = Shots(*(torch.cat(part) if torch.is_tensor(part[0]) else np.concatenate(part) for part in parts))
    for (a, b), truth in zip(pairs, matches_of(shots, 47), strict=True):
        depth = depth_along(a.depth, ray_grid(47, 94))
        rays, covisible = reproject(ray_grid(47, 94), depth, b.depth, b.pose.relative_to(a.pose))
        assert covisible.mean() > 0.1 and (covisible != truth[..., 3]).mean() < 0.005
        assert ((depth > 0) != truth[..., 4]).mean() < 0.005
        assert np.quantile(degrees_between(rays, truth[..., :3])[covisible], 0.99) < 0.02
        known = (depth < 0) | ((depth > 0) & (look(b.depth, rays, nearest=True) != 0))
        assert (known != truth[..., 5]).mean() < 0.005


def test_truth_carries_colours_after_flips_and_rolls_and_avoids_what_is_painted_over():
    shots, related = copies(room(), 12), np.arange(12) > 0
    shares = AugmentConfig(photometric=0, operator=0.7)
    augment_pairs(np.random.default_rng(0), shots, related, shares)
    unrelated, *truths = matches_of(shots, 128)
    assert not unrelated[..., 3].any() and unrelated[..., 5].all()
    for (a, b), truth in zip(
        shots.pictures[1:].permute(0, 1, 3, 4, 2).contiguous().numpy(), truths, strict=True
    ):
        misses = np.abs(look(b, truth[..., :3]).astype(int) - a).max(-1)[truth[..., 3] > 0]
        assert misses.size > 1000 and np.quantile(misses, 0.98) <= 3
    assert 0.4 < np.mean([truth[..., 3].mean() for truth in truths]) < 0.9


def test_lenses_and_what_they_show_are_those_of_inference():
    shots, rays = copies(room(), 8), ray_grid(64, 128)
    shots.pictures[:] = torch.tensor(np.array(sample(size=(256, 128)))).permute(2, 0, 1)
    arguments = shots, np.ones(8, bool), AugmentConfig(guided=1, zoomed=1)
    lenses = choose_lenses(np.random.default_rng(0), *arguments)
    for stored, shown, axis in zip(*(part.numpy() for part in lenses[:3]), strict=True):
        zoom = np.exp(np.arcsinh(np.linalg.norm(stored[0, 3])))
        turn = np.linalg.solve(Lens(np.eye(3), axis, zoom).affine()[:3], stored[1, :3])
        assert rigid.is_rotation(turn)
        for side, lens in enumerate((Lens(np.eye(3), -axis, zoom), Lens(turn, axis, zoom))):
            np.testing.assert_allclose(stored[side], lens.affine(), atol=1e-4)
            assert degrees_between(rays @ shown[side, :3] + shown[side, 3], lens.to_shown(rays)).max() < 0.01
    images = frame_pairs(np.random.default_rng(0), *arguments)["images"][:, 1].permute(0, 3, 1, 2)
    exported = resampling.shown(shots.pictures[:, 1].float(), lenses.to_stored[:, 1], rays_on(CPU, 64))
    assert lenses.to_stored[:, 0, 3].any() and (images - exported).abs().mean() < 0.1


def test_a_guided_pair_s_truth_lies_on_its_epipolar_arcs():
    rays, misses = ray_grid(8, 16), []
    for example in (each for each in framed(15, guided=1, zoomed=0) if each["epipole"].any()):
        for truth, sign in zip(example["truth8"], (1, -1), strict=True):
            normals = np.cross(sign * example["epipole"], rays)
            misses.append(np.median(np.abs(degrees_between(normals, truth[..., :3]) - 90)))
            assert np.median((truth[..., :3] - rays) @ example["epipole"]) * sign > 0
    assert np.median(misses) < 2


def test_a_framed_pair_s_truth_carries_colours_and_leads_back_to_the_stored_picture():
    rays, examples = ray_grid(8, 16), framed(10, guided=0.7, zoomed=0.8, tilted=0.5, extra_windows=1)
    assert 3 <= sum(example["to_stored"][3].any() for example in examples) < 10
    for example in examples:
        images, truth, affine = example["images"], example["truth8"][..., :3], example["to_stored"]
        for side in (0, 1):
            assert np.abs(look(images[1 - side], truth[side]) - look(images[side], rays)).mean() < 1.5
        stored = look(example["source1"], truth[0] @ affine[:3] + affine[3])
        assert np.abs(stored - look(images[0], rays)).mean() < 1.5
        for at, (top, left) in enumerate(8 * example["corner0"]):
            assert np.abs(example["window0"][at] - images[0, top : top + 32, left : left + 64]).max() < 0.01
            top, left = 8 * example["corner1"][at]
            inner = example["window0"][at, top : top + 16, left : left + 32]
            assert np.abs(resize(example["window1"][at], 16) - inner).mean() < 1
            for level in "01":
                laid_over = look(example[f"source{level}"], example[f"fine_truth{level}"][at, ..., :3])
                assert np.abs(laid_over - resize(example[f"window{level}"][at], 16)).mean() < 1.5


def test_without_depth_the_normals_give_the_planes_that_the_true_matches_lie_in():
    a, b = room()
    bare = [Shot(shot.image, 0 * shot.depth, shot.pose) for shot in (a, b)]
    shares = {"guided": 0.7, "zoomed": 0}
    for full, example in zip(framed(4, **shares), framed(4, bare, **shares), strict=True):
        for name in ("fine_{}0", "fine_{}1"):
            normals, rays = example[name.format("normals")], full[name.format("truth")][..., :3]
            assert not full[name.format("normals")].any() and normals.any(-1).mean() > 0.9
            assert np.abs((normals * rays).sum(-1)).max() < 1e-4


def test_the_aligner_s_windows_come_with_a_nearly_true_pose_also_when_zoomed():
    misses = [
        np.median(np.abs(degrees_between(np.cross(at_infinity, epipole), resize(truth[..., :3], 4)) - 90))
        for example in framed(4, guided=1, zoomed=1, extra_windows=3)
        for level in "01"
        for truth, at_infinity, epipole in zip(
            *(example[name + level] for name in ("fine_truth", "at_infinity", "epipole")), strict=True
        )
        if epipole.any()
    ]
    assert 20 < len(misses) < 32 and 0.05 < np.median(misses) < 0.7


def test_planar_starts_lie_near_the_walls_or_are_wrong_along_the_epipolar_lines_only():
    a, b = shots = room(apart=0.7)
    pose, rays = b.pose.relative_to(a.pose), ray_grid(8, 16)
    truth = reproject(rays, depth_along(a.depth, rays), b.depth, pose)[0]
    right, misplaced = (
        np.concatenate([each["planar"] for each in framed(5, shots, guided=0, planar=1, misplaced=share)])
        for share in (0, 1)
    )
    assert np.median(degrees_between(right[..., :3], truth)) < 1 and (right[..., 3] > 0).all()
    assert np.median(degrees_between(misplaced[..., :3], truth)) > 1.5
    assert np.median(Motion(pose.rotation, unit(pose.translation)).errors(rays, misplaced[..., :3])) < 0.3
    assert not framed(1, [a, a], planar=1)[0]["planar"].any()


def test_corners_are_those_that_matches_are_drawn_at():
    picture = np.array(sample(size=(128, 64)))
    found = cornerness(torch.tensor(picture).permute(2, 0, 1)[None].float())[0, 0].numpy()
    assert np.abs(found - corners.cornerness(picture, 1e-5)).mean() < 0.01


def test_compression_loses_about_what_jpeg_does():
    picture = sample(size=(256, 128)).convert("L")
    picture.save(file := io.BytesIO(), "JPEG", quality=50)
    grey = np.array(picture, np.float32)
    ours = (
        photometry._compressed(torch.tensor(grey).repeat(1, 3, 1, 1), np.array([50.0]))[0, 0].numpy() - grey
    )
    theirs = np.array(Image.open(file)) - grey
    assert 0.8 < ours.std() / theirs.std() < 1.25 and np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.5


def test_a_group_shares_a_camera_and_keeps_its_content():
    picture = torch.tensor(np.array(sample(size=(128, 64)))).permute(2, 0, 1)
    taken = photometry.photographed(np.random.default_rng(0), picture.repeat(40, 2, 1, 1, 1)).float()
    a, b = taken.mean((2, 3, 4)).T
    assert (a - b).std() < 0.7 * (a - b.roll(1)).std() and (a != b).all()
    greys = torch.cat([picture[None].float(), taken[:, 0]]).mean(1).flatten(1)
    assert torch.corrcoef(greys)[0].median() > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_stripes_lie_on_the_surfaces_and_spare_the_sky(seed):
    shots = as_group(room(512, apart=0.3))
    shots.pictures[:], shots.depths[0, 0, 0, :20] = 250, FAR
    paint_stripes(np.random.default_rng(seed), shots, ONE)
    (a, b), truth = first_group(shots), matches_of(shots, 512)[0]
    right, wrong = (
        np.corrcoef(look(b.image, at)[truth[..., 3] > 0, 0], a.image[truth[..., 3] > 0, 0])[0, 1]
        for at in (truth[..., :3], np.roll(truth[..., :3], (5, 5), (0, 1)))
    )
    assert right > 0.85 and wrong < right - 0.2 and (a.image[:20] == 250).all()


def test_a_masked_sky_is_grey_and_has_no_match_and_its_edge_misfits_both_ways():
    depth = np.where(np.arange(32)[:, None] < 10, np.inf, np.full((32, 64), 5, np.float32))
    shots = copies([Shot(np.full((32, 64, 3), 250, np.uint8), depth, rigid.Pose(np.eye(3), np.zeros(3)))], 30)
    occluders.mask_skies(np.random.default_rng(0), shots, np.arange(30))
    grey = shots.pictures[:, 0, 0] == MASK_GREY
    assert grey.equal(shots.depths[:, 0, 0] == UNMATCHABLE) and set(grey[..., 5].sum(1).tolist()) == {
        8,
        9,
        10,
        11,
        12,
    }


def test_views_are_decoded_once_and_a_small_store_gives_the_same(small_dataset, monkeypatch):
    views = [view for scene in scenes.read_scenes(small_dataset / "train") for view in scene.views]
    decoded, picks = [], np.random.default_rng(0).integers(6, size=(12, 1, 2))
    monkeypatch.setattr(
        view_store, "read_shot", lambda view, rows: decoded.append(view) or read_shot(view, rows)
    )
    expected = functools.cache(lambda at: read_shot(views[at], 32).maps())
    for capacity, workers in ((6, 0), (2, 2)):
        store = view_store.ViewStore(32, capacity, CPU, workers)
        requests = [store.request([[views[at] for at in pick[0]]]) for pick in picks]
        for pick, shots in zip(picks, (collect() for collect in requests), strict=True):
            for side, at in enumerate(pick[0]):
                torch.testing.assert_close((shots.pictures[0, side], shots.depths[0, side]), expected(at))
        store.close()
        assert len(decoded) == len(np.unique(picks)) if capacity == 6 else len(decoded) > 12


def test_a_program_that_augments_and_frames_one_pair_at_a_time_still_runs():
    augment, base, framing = (
        importlib.import_module(f"sccm.trainer.{name}")
        for name in ("augment", "objectives.base", "objectives.framing")
    )
    rng, shots = np.random.default_rng(0), [shot.mirrored().rolled(0.3) for shot in room()]
    augment.add_operator(rng, shots)
    example = framing.prepare(rng, *shots, True, 64, AugmentConfig(guided=0, tilted=0))
    truth = base.targets(ray_grid(8, 16), *shots)
    assert example["images"].dtype == np.uint8 and (shots[0].depth == UNMATCHABLE).any()
    assert np.median(degrees_between(example["truth8"][0, ..., :3], truth[..., :3])) < 0.01
