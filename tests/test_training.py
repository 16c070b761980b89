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
from sccm.geometry.sphere import degrees_between
from sccm.model.checkpoint import Checkpoint
from sccm.model.presets import build
from sccm.trainer import loop, scenes
from sccm.trainer.config import BUNDLED, AugmentConfig, load_config
from sccm.trainer.objectives import objective_for
from sccm.trainer.optimiser import Optimiser
from sccm.trainer.pairs import PairExamples, read_splits
from sccm.trainer.processes import Team
from sccm.trainer.render.background import BackgroundRenderer
from sccm.trainer.render.cameras import UPRIGHT
from sccm.trainer.render.dataset import Recipe, render_for_training, render_split, stage
from sccm.trainer.render.library import Library
from sccm.trainer.render.scene import Scene
from sccm.trainer.render.tracer import Tracer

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


@pytest.mark.parametrize("part", ["matcher", "aligner"])
def test_training_one_part_leaves_the_other_as_it_was(small_dataset, uninterrupted, tmp_path, part):
    out, before = uninterrupted
    more = (
        "steps=2",
        f"part={part}",
        f"init={out / loop.LAST}",
        "augment={extra_windows: 2, planar: 0.5, striped: 1}",
    )
    after = trained(small_dataset, tmp_path, *more).weights
    changed = {name for name, value in before.weights.items() if not torch.equal(value, after[name])}
    assert {name.startswith("aligner.") for name in changed} == {part == "aligner"}


def test_a_tiny_model_overfits_a_pair(small_dataset):
    torch.manual_seed(0)
    config = load_config(
        "compact", [*TINY, "steps=1", NO_AUGMENTATION, "optimiser={rate: 0.01, warmup_steps: 3}"]
    )
    network = build(config.model)
    objective = objective_for(network, config.augment)
    optimiser = Optimiser(network.trained_parameters(), config.optimiser, False)
    pairs = PairExamples(read_splits(small_dataset)[0], config.data, config.augment, 128, objective.frame, 0)
    batch, errors = pairs.batch(range(1), torch.device("cpu")), []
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
    tags = (events := EventAccumulator(str(out)).Reload()).Tags()
    assert {"loss/all", "speed/pairs_a_second"} <= set(tags["scalars"]) and tags["images"]
    assert [score.step for score in events.Scalars("validation/pck1")] == [0, 24]


def test_a_run_that_only_does_harm_leaves_its_start_as_the_best(small_dataset, uninterrupted, tmp_path):
    harm = "steps=2", "best_by=pck3", "optimiser={rate: 0.5, warmup_steps: 0}"
    trained(small_dataset, tmp_path, *harm, f"init={uninterrupted[0] / loop.LAST}")
    best = Checkpoint.read(tmp_path / loop.BEST)
    torch.testing.assert_close(best.weights, uninterrupted[1].weights, atol=0, rtol=0)


def test_scenes_that_are_rendered_meanwhile_are_trained_on(small_dataset, tmp_path):
    shutil.copytree(small_dataset, data := tmp_path / "data")
    renderer = BackgroundRenderer(Recipe(rows=128, views=3), data, range(1, 3), 1)
    run = loop.Run(load_config("compact", tiny(data, tmp_path, "steps=1")), Team(0, 1, torch.device("cpu")))

    def drawn():
        return {view.image.parent.name for pair in run.pairs.draw(range(40)).groups for view in pair}

    assert drawn() == {"0-00000", "0-00001"}
    wait_until((data / "train/0-00002").exists)
    renderer.close()
    assert run.train(renderer.finished) and "0-00002" in drawn() and not renderer.finished()
    run.board.close()


def test_resuming_after_sigterm_and_a_torn_write_equals_one_run(small_dataset, uninterrupted, tmp_path):
    """Also with threads that decode, and with room for only four of the six views."""
    overrides = tiny(small_dataset, tmp_path, "steps=24", "save_every=2", "data={workers: 2, cache_gb: 0}")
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


@pytest.mark.parametrize("name", ["to_tokens.bias", "aligner.stem.bias"])
def test_a_non_finite_loss_stops_the_run_and_spares_the_checkpoint(
    small_dataset, uninterrupted, tmp_path, name
):
    spoilt = Checkpoint.read(uninterrupted[0] / loop.LAST)
    spoilt.weights[name][0] = torch.inf
    spoilt.write(tmp_path / loop.LAST)
    before = (tmp_path / loop.LAST).read_bytes()
    with pytest.raises(loop.DivergedError, match="Step 25 has a non-finite loss"):
        trained(small_dataset, tmp_path, "steps=30")
    assert (tmp_path / loop.LAST).read_bytes() == before


def test_a_time_budget_fine_tuning_and_mixed_precision(small_dataset, uninterrupted, tmp_path):
    start = uninterrupted[0] / loop.LAST
    tuned = trained(small_dataset, tmp_path, "minutes=0.001", f"init={start}", "precision=bf16", "seed=5")
    change = (tuned.weights["to_tokens.weight"] - uninterrupted[1].weights["to_tokens.weight"]).abs().max()
    assert 0 < change < 0.005 and tuned.notes["position"]["seconds"] >= 0.06


def test_a_run_of_another_model_is_not_resumed(small_dataset, uninterrupted):
    with pytest.raises(InputError, match=r"another model \(coarse.tpb\)"):
        trained(small_dataset, uninterrupted[0], "steps=30", "model.coarse.tpb=false")


def test_two_processes_train_as_one_does_in_two_passes(small_dataset, tmp_path):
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
    arguments = command("train", *tiny(small_dataset, tmp_path, "steps=3"))[1:]
    subprocess.run([*launcher, *arguments], check=True, timeout=200, env=os.environ | loopback)
    alone = trained(small_dataset, tmp_path / "alone", "steps=3", "micro_batch=1")
    torch.testing.assert_close(
        Checkpoint.read(tmp_path / loop.LAST).weights, alone.weights, atol=1e-4, rtol=0
    )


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
