import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import TINY, box_room, command, wait_until
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sccm.base import files
from sccm.base.errors import InputError
from sccm.geometry import rigid
from sccm.geometry.depth import true_warp
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import degrees_between, look, ray_grid, resize, unit
from sccm.geometry.zoom import zoomed
from sccm.model.checkpoint import Checkpoint
from sccm.model.presets import build
from sccm.runtime.reading.panorama import MASK_GREY
from sccm.trainer import loop, scenes
from sccm.trainer.augment import UNMATCHABLE, Shot, mask_sky
from sccm.trainer.config import BUNDLED, AugmentConfig, load_config
from sccm.trainer.objectives import objective_for
from sccm.trainer.objectives.aligning import planar_start
from sccm.trainer.objectives.base import targets
from sccm.trainer.objectives.framing import prepare
from sccm.trainer.optimiser import Optimiser
from sccm.trainer.pairs import TrainingPairs, read_shot, read_splits
from sccm.trainer.render.cameras import UPRIGHT
from sccm.trainer.render.dataset import Recipe, render_for_training, render_split, stage
from sccm.trainer.render.library import Library
from sccm.trainer.render.scene import Scene
from sccm.trainer.render.tracer import Tracer
from sccm.trainer.stripes import add_stripes

NO_AUGMENTATION = f"augment={dict.fromkeys(AugmentConfig.model_fields, 0)}"


def tiny(folder, out, *more):
    return [*TINY, "threads=1", f"data.folder={folder}", f"out={out}", *more]


def trained(folder, out, *more):
    assert loop.train(load_config("compact", tiny(folder, out, *more)))
    return Checkpoint.read(out / loop.LAST)


@pytest.fixture(autouse=True)
def own_threads():
    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)


@pytest.fixture(scope="module")
def uninterrupted(small_dataset, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return out, trained(small_dataset, out, "steps=24")


def test_rendered_depth_is_the_analytic_one():
    scene = Scene(np.random.default_rng(0), Library(None))
    scene.boxes([0, 0, 0], [8, 3, 6], scene.textured("surface"))
    pose = rigid.Pose.at(np.array([1, 0.5, -1]), rigid.tilt(17, 50) @ UPRIGHT)
    np.testing.assert_allclose(Tracer(scene).photograph(pose, 64)[1], box_room(pose, 64)[0], rtol=1e-4)


def test_rendering_is_seeded_parallel_and_resumable(small_dataset, tmp_path):
    def contents(root, split="train"):
        return [path.read_bytes() for path in sorted((root / split).glob("*/*"))]

    recipe = Recipe(rows=128, views=3)
    render_split(recipe, tmp_path, "train", range(2), workers=2)
    assert contents(tmp_path) == contents(small_dataset) != contents(small_dataset, "val")
    kept, lost = sorted((tmp_path / "train").iterdir())
    stamp = (kept / "000.jpg").stat().st_mtime_ns
    shutil.rmtree(lost)
    render_split(recipe, tmp_path, "train", range(2))
    assert contents(tmp_path) == contents(small_dataset) and (kept / "000.jpg").stat().st_mtime_ns == stamp
    with pytest.raises(InputError, match="other settings"):
        render_split(Recipe(rows=64, views=3), tmp_path, "train", range(2))


def test_wide_scenes_have_longer_baselines():
    def baseline(wide):
        cameras = (stage(Recipe(views=2, wide=wide), "val", index)[1] for index in range(10))
        return np.median([np.linalg.norm(a.centre - b.centre) for a, b in cameras])

    assert baseline(True) > 1.5 * baseline(False)


def test_a_long_walk_passes_through_nothing():
    tracer, poses = stage(Recipe(views=300, walk=True), "test", 0)
    assert all(tracer.can_stand(b.centre, a.centre) for a, b in itertools.pairwise(poses))


def test_scenes_stored_without_the_wide_key_are_still_the_default_recipe_s(tmp_path):
    (folder := tmp_path / "train" / "0-00000").mkdir(parents=True)
    scenes.write_manifest(
        folder, [], [], recipe={"seed": 0, "rows": 512, "views": 6, "assets": False, "walk": False}
    )
    render_split(Recipe(), tmp_path, "train", range(1))
    with pytest.raises(InputError, match="other settings"):
        render_split(Recipe(wide=True), tmp_path, "train", range(1))


def test_ground_truth_carries_colours_also_after_flips_and_rolls(small_dataset):
    scene = scenes.read_scenes(small_dataset / "train")[0]
    first, second, _ = max(scene.pairs, key=lambda pair: pair[2])
    a, b = (read_shot(scene.views[index], 128) for index in (first, second))
    for a2, b2 in ((a, b), (a.mirrored().rolled(0.3), b.mirrored().rolled(0.85))):
        rays, seen = true_warp(a2.depth, b2.depth, b2.pose.relative_to(a2.pose))
        right, wrong = (
            np.abs(look(b2.image, r).astype(int) - a2.image)[seen].mean()
            for r in (rays, np.roll(rays, 20, 1))
        )
        assert seen.mean() > 0.3 and right < wrong / 2


def test_a_guided_pair_s_truth_lies_on_its_epipolar_arcs():
    poses = [rigid.Pose.at(np.array([x, 0, 0.5]), rigid.tilt(9, 80 * x) @ rigid.yaw(99 * x)) for x in (-1, 1)]
    shots = [Shot(np.zeros((128, 256, 3), np.uint8), box_room(pose, 128)[0], pose) for pose in poses]
    rays, misses = ray_grid(8, 16), []
    for seed in range(15):
        example = prepare(np.random.default_rng(seed), *shots, True, 64, AugmentConfig(guided=1, zoomed=0))
        for truth, sign in zip(example["truth8"], (1, -1), strict=True):
            normals = np.cross(sign * example["epipole"], rays)
            misses.append(np.median(np.abs(degrees_between(normals, truth[..., :3]) - 90)))
            assert (
                not example["epipole"].any()
                or np.median((truth[..., :3] - rays) @ example["epipole"]) * sign > 0
            )
    assert np.median(misses) < 2


def test_a_zoomed_pair_s_truth_carries_colours_and_leads_back_to_the_stored_picture():
    poses = [rigid.Pose.at(np.array([x, 0, 0.5]), rigid.tilt(9, 80 * x) @ rigid.yaw(99 * x)) for x in (-1, 1)]
    shots = []
    for pose in poses:  # each point of the room is coloured by where it is
        depth = box_room(pose, 128)[0]
        points = pose.centre + (ray_grid(128, 256) * depth[..., None]) @ pose.rotation
        shots.append(Shot((128 + 30 * points).astype(np.uint8), depth, pose))
    rays, zooms = ray_grid(8, 16), 0
    for seed in range(6):
        example = prepare(np.random.default_rng(seed), *shots, True, 64, AugmentConfig(guided=1, zoomed=1))
        images, truth, affine = example["images"], example["truth8"][..., :3], example["to_stored"]
        zooms += affine[3].any()
        for side in (0, 1):
            miss = look(images[1 - side], truth[side]).astype(int) - look(images[side], rays)
            assert np.abs(miss).mean() < 1.5
        zoom = float(np.exp(np.arcsinh(np.linalg.norm(affine[3]))))
        exact = targets(zoomed(rays, -example["epipole"], zoom), *shots)[..., :3]
        assert degrees_between(truth[0] @ affine[:3] + affine[3], exact).max() < 0.01
        stored = look(shots[1].image, truth[0] @ affine[:3] + affine[3]).astype(int)
        assert np.abs(stored - look(images[0], rays)).mean() < 1.5
        for level in "01":
            laid_over = look(example[f"source{level}"], example[f"fine_truth{level}"][0, ..., :3]).astype(int)
            assert np.abs(laid_over - resize(example[f"window{level}"][0], 16)).mean() < 1.5
    assert zooms >= 3


def test_the_aligner_s_windows_come_with_a_nearly_true_pose_also_when_zoomed():
    poses = [rigid.Pose.at(np.array([x, 0, 0.5]), rigid.tilt(9, 80 * x) @ rigid.yaw(99 * x)) for x in (-1, 1)]
    shots = [Shot(np.zeros((128, 256, 3), np.uint8), box_room(pose, 128)[0], pose) for pose in poses]
    shares, misses = AugmentConfig(guided=1, zoomed=1, extra_windows=3), []
    for seed, level in itertools.product(range(4), "01"):
        example = prepare(np.random.default_rng(seed), *shots, True, 64, shares)
        for truth, at_infinity, epipole in zip(
            *(example[name + level] for name in ("fine_truth", "at_infinity", "epipole")), strict=True
        ):
            if epipole.any():
                angles = degrees_between(np.cross(at_infinity, epipole), resize(truth[..., :3], 4))
                misses.append(np.median(np.abs(angles - 90)))
    assert 20 < len(misses) < 32 and 0.05 < np.median(misses) < 0.7


def test_a_planar_start_lies_near_a_room_s_walls_and_is_absent_without_a_baseline():
    poses = [rigid.Pose.at(np.array([x, 0, 0.5]), rigid.yaw(99 * x)) for x in (-0.7, 0.7)]
    a, b = (Shot(np.zeros((128, 256, 3), np.uint8), box_room(pose, 128)[0], pose) for pose in poses)
    start = planar_start(np.random.default_rng(0), a, b, 32, share=1)
    assert np.median(degrees_between(start[..., :3], targets(ray_grid(32, 64), a, b)[..., :3])) < 1
    assert (start[..., 3] > 0).all()
    assert not planar_start(np.random.default_rng(0), a, a, 32, share=1).any()


def test_misplaced_planes_are_wrong_along_the_epipolar_lines_only():
    poses = [rigid.Pose.at(np.array([x, 0, 0.5]), rigid.yaw(99 * x)) for x in (-0.7, 0.7)]
    a, b = (Shot(np.zeros((128, 256, 3), np.uint8), box_room(pose, 128)[0], pose) for pose in poses)
    pose, rays = b.pose.relative_to(a.pose), ray_grid(32, 64)
    starts = np.stack([planar_start(np.random.default_rng(n), a, b, 32, 1, 1)[..., :3] for n in range(5)])
    assert np.median(degrees_between(starts, targets(rays, a, b)[..., :3])) > 1.5
    assert np.median(Motion(pose.rotation, unit(pose.translation)).errors(rays, starts)) < 0.3


@pytest.mark.parametrize("part", ["matcher", "aligner"])
def test_training_one_part_leaves_the_other_as_it_was(small_dataset, uninterrupted, tmp_path, part):
    out, before = uninterrupted
    more = (
        "steps=2",
        f"part={part}",
        f"init={out / loop.LAST}",
        "augment={extra_windows: 2, planar: 0.5, layered: 0.5, striped: 1}",
    )
    after = trained(small_dataset, tmp_path, *more).weights
    changed = {name for name, value in before.weights.items() if not torch.equal(value, after[name])}
    assert {name.startswith("aligner.") for name in changed} == {part == "aligner"}


@pytest.mark.parametrize("seed", range(4))
def test_stripes_lie_on_the_surfaces_and_spare_the_sky(seed):
    poses = [
        rigid.Pose.at(np.array([x, 0, 0.5]), rigid.tilt(9, 80 * x) @ rigid.yaw(99 * x)) for x in (-0.3, 0.3)
    ]
    a, b = (Shot(np.full((512, 1024, 3), 250, np.uint8), box_room(pose, 512)[0], pose) for pose in poses)
    rays, seen = true_warp(a.depth, b.depth, b.pose.relative_to(a.pose))
    a.depth[:20], seen[:20] = np.inf, False
    add_stripes(np.random.default_rng(seed), [a, b])
    right, wrong = (
        np.corrcoef(look(b.image, at)[seen, 0], a.image[seen, 0])[0, 1]
        for at in (rays, np.roll(rays, (5, 5), (0, 1)))
    )
    assert right > 0.85 and wrong < right - 0.2 and (a.image[:20] == 250).all()


def test_a_masked_sky_is_grey_and_has_no_match():
    depth = np.where(np.arange(32)[:, None] < 10, np.inf, np.full((32, 64), 5, np.float32))
    shot = Shot(np.full((32, 64, 3), 250, np.uint8), depth, rigid.Pose.at(np.zeros(3), np.eye(3)))
    mask_sky(np.random.default_rng(0), [shot])
    assert (shot.image[:10] == MASK_GREY).all() and (shot.depth[:10] == UNMATCHABLE).all()
    assert (shot.image[12:] == 250).all() and (shot.depth[12:] == 5).all()


def test_a_tiny_model_overfits_a_pair(small_dataset):
    torch.manual_seed(0)
    config = load_config(
        "compact", [*TINY, "steps=1", NO_AUGMENTATION, "optimiser={rate: 0.01, warmup_steps: 3}"]
    )
    network = build(config.model)
    objective = objective_for(network, config.augment)
    optimiser = Optimiser(network.trained_parameters(), config.optimiser, False)
    pairs = TrainingPairs(
        read_splits(small_dataset)[0], config.data, config.augment, 128, objective.prepare, 0
    )
    batch, errors = torch.utils.data.default_collate([pairs[0]]), []
    truth = batch["truth8"][0, 0].numpy()
    for step in range(70):
        optimiser.schedule(step, step / 70)
        sum(objective(batch).values()).backward()
        optimiser.step()
        if step in (0, 69):
            warp = network.match(network.encode(batch["images"][0]))[0][0].detach().numpy()
            errors.append(np.median(degrees_between(warp, truth[..., :3])[truth[..., 3] > 0]))
    assert errors[0] > 8 and errors[1] < 2


def test_a_run_leaves_checkpoints_curves_and_pictures(uninterrupted):
    out, last = uninterrupted
    assert last.notes["position"]["step"] == 24 and not Checkpoint.read(out / loop.BEST).training
    tags = EventAccumulator(str(out)).Reload().Tags()
    assert {"loss/all", "validation/pck1"} <= set(tags["scalars"]) and tags["images"]


def test_resuming_after_sigterm_and_a_torn_write_equals_one_run(small_dataset, uninterrupted, tmp_path):
    overrides = tiny(small_dataset, tmp_path, "steps=24", "save_every=2")
    with subprocess.Popen(command("train", *overrides)) as process:
        wait_until((tmp_path / loop.LAST).exists)
        process.send_signal(signal.SIGTERM)
    stopped_at = Checkpoint.read(tmp_path / loop.LAST).notes["position"]["step"]
    assert process.returncode == 130 and stopped_at < 24

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):

        def die(descriptor):
            os.truncate(descriptor, 100)
            raise KeyboardInterrupt

        patch.setattr(files.os, "fsync", die)
        loop.train(load_config("compact", overrides))
    assert Checkpoint.read(tmp_path / loop.LAST).notes["position"]["step"] == stopped_at

    torch.testing.assert_close(
        trained(small_dataset, tmp_path, "steps=24").weights, uninterrupted[1].weights, atol=0, rtol=0
    )


def test_a_non_finite_loss_stops_the_run_and_spares_the_checkpoint(small_dataset, uninterrupted, tmp_path):
    spoilt = Checkpoint.read(uninterrupted[0] / loop.LAST)
    spoilt.weights["to_tokens.bias"][0] = torch.inf
    spoilt.write(tmp_path / loop.LAST)
    before = (tmp_path / loop.LAST).read_bytes()
    with pytest.raises(loop.DivergedError, match="Step 25 has a non-finite loss"):
        trained(small_dataset, tmp_path, "steps=30")
    assert (tmp_path / loop.LAST).read_bytes() == before


def test_a_time_budget_fine_tuning_and_mixed_precision(small_dataset, uninterrupted, tmp_path):
    start = uninterrupted[0] / loop.BEST
    tuned = trained(small_dataset, tmp_path, "minutes=0.001", f"init={start}", "precision=bf16", "seed=5")
    change = (tuned.weights["to_tokens.weight"] - uninterrupted[1].weights["to_tokens.weight"]).abs().max()
    assert 0 < change < 0.005 and tuned.notes["position"]["seconds"] >= 0.06


def test_a_run_of_another_model_is_not_resumed(small_dataset, uninterrupted):
    with pytest.raises(InputError, match=r"another model \(coarse.tpb\)"):
        trained(small_dataset, uninterrupted[0], "steps=30", "model.coarse.tpb=false")


def test_two_processes_train_one_model(small_dataset, uninterrupted, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    arguments = command("train", *tiny(small_dataset, tmp_path, "steps=24"))[1:]
    subprocess.run([*launcher, *arguments], check=True, timeout=200, env=os.environ | loopback)
    torch.manual_seed(0)
    start = build(uninterrupted[1].config).state_dict()["to_tokens.weight"]
    alone, shared = (
        run.weights["to_tokens.weight"] - start
        for run in (uninterrupted[1], Checkpoint.read(tmp_path / loop.LAST))
    )
    # The same pairs in the same order; only each loss's normaliser differs.
    assert torch.cosine_similarity(alone.flatten(), shared.flatten(), 0) > 0.8


def test_one_s_own_scenes_need_no_pairs_and_may_hold_png_depth(tmp_path):
    for name in ("kitchen", "hall é"):
        (folder := tmp_path / name).mkdir()
        views = []
        for x in (0, 1):
            pose = rigid.Pose.at(np.array([x, 0, 0.0]), np.eye(3))
            Image.new("RGB", (128, 64)).save(folder / f"{x}.png")
            Image.fromarray((1000 * box_room(pose, 64)[0]).astype(np.uint16)).save(folder / f"d{x}.png")
            views.append(scenes.describe_view(f"{x}.png", f"d{x}.png", pose, depth_scale=0.001))
        manifest = {"format": "sccm-scene", "version": 1, "views": views}
        (folder / "scene.json").write_text(json.dumps(manifest), "utf-8-sig")
    render_for_training(tmp_path, 5, 0, 1)  # must leave them alone
    (training,), (held_out,) = read_splits(tmp_path)
    assert training.folder != held_out.folder and training.pairs[0][2] > 0.95
    views[0]["rotation"][0][0] = -1
    (folder / "scene.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="determinant 1"):
        read_splits(tmp_path)


@pytest.mark.parametrize("path", sorted(BUNDLED.rglob("*.yaml")), ids=lambda path: path.stem)
def test_bundled_configs_load_by_name_and_by_path(path):
    assert load_config(path.relative_to(BUNDLED).with_suffix("").as_posix()) == load_config(str(path))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_configs_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "c.yaml").write_bytes(
        "extends: paper\r\nout: café\r\noptimiser:\r\n  rate: 1e-3\r\n".encode(encoding)
    )
    config = load_config(str(tmp_path / "c.yaml"), ["data.folder=2024", "model.coarse.rope=none"])
    assert (config.out.name, config.optimiser.rate, config.optimiser.clip, config.data.folder.name) == (
        "café",
        1e-3,
        0.01,
        "2024",
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("steps: 1\noptimizer: {rate: 1}", "did you mean optimiser"),
        ("steps: 1\nsteps: 2", "steps is given twice"),
        ("steps: -1", "steps: Input should be greater"),
        ("batch: 2", "no budget"),
        ("extends: c.yaml", "extends itself"),
        ("steps: [", "not valid YAML"),
    ],
)
def test_config_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_config(str(tmp_path / "c.yaml"))
