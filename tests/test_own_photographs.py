"""From a COLMAP model or a project to scenes, and training and scoring on their tie points."""

import json
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
from helpers import TINY, box_room, rays_of
from PIL import Image
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

from sccm import open_project, samples
from sccm.base.errors import InputError
from sccm.cli import data as commands
from sccm.geometry import rigid
from sccm.geometry.depth import true_warp
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import degrees_between, to_uv, unit
from sccm.geometry.warp import Warp
from sccm.model import checkpoint
from sccm.model.presets import build
from sccm.reconstruction import reconstruct
from sccm.runtime.reading.reader import read_panorama
from sccm.sfm.view_graph import GraphEdge, ViewGraph
from sccm.trainer import loop, scenes, validation
from sccm.trainer.config import load_config
from sccm.trainer.evaluation import report
from sccm.trainer.evaluation.run import Protocol, evaluate
from sccm.trainer.evaluation.truth import Truth
from sccm.trainer.importers.reconstructions import Options, import_colmap, import_project

POSES = [
    rigid.Pose.at(np.array([x, 0.1 * x, np.sin(3 * x)]), rigid.tilt(8, 50 * x) @ rigid.yaw(70 * x))
    for x in np.linspace(-2.5, 2.5, 6)
]
NAMES = [f"día_{number}.png" for number in range(len(POSES))]
STORED = Path(__file__).parent / "stored"


def write_model(root, camera="EQUIRECTANGULAR 256 128 256 128", with_points=True):
    """A box room as a text model. The first view sees the first twenty points a degree off."""
    for folder in ("model", "pictures", "depth"):
        (root / folder).mkdir()
    points = box_room(rigid.Pose(np.eye(3), np.zeros(3)), 64)[1].reshape(-1, 3)
    points = np.random.default_rng(0).permutation(points)[: 900 * with_points]
    images = []
    for number, (name, pose) in enumerate(zip(NAMES, POSES, strict=True), 1):
        depth, seen = box_room(pose, 128)
        Image.fromarray((128 + 30 * seen).astype(np.uint8)).save(root / "pictures" / name)
        np.save(root / "depth" / f"{name}.npy", 1000 * depth)
        pixels = (to_uv(points @ pose.rotation.T + pose.translation) + 1) * [128, 64]
        pixels[:20, 1] += 0.7 * (number == 1)
        numbers = [*Rotation.from_matrix(pose.rotation).as_quat(scalar_first=True), *pose.translation]
        images.append(f"{number} {' '.join(map(str, numbers))} 1 {name}")
        images.append(" ".join(f"{x} {y} {at + 1}" for at, (x, y) in enumerate(pixels)))
    tracks = (" ".join(f"{view + 1} {at}" for view in range(len(POSES))) for at in range(len(points)))
    rows = (f"{at + 1} {x} {y} {z} 0 0 0 0 {next(tracks)}" for at, (x, y, z) in enumerate(points))
    for name, lines in (("cameras", [f"1 {camera}"]), ("images", images), ("points3D", rows)):
        (root / "model" / f"{name}.txt").write_text("".join(f"{line}\n" for line in lines), "utf-8")
    return root / "model", Options(root / "pictures", root / "out")


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    model, options = write_model(tmp_path_factory.mktemp("colmap"))
    assert not import_colmap(model, options).skipped
    return options.out


def test_a_model_gives_scenes_of_the_points_that_fit_and_holds_out_one_end(imported):
    (training,), (held_out,) = (scenes.read_scenes(imported / split) for split in ("train", "val"))
    assert (len(training.views), len(training.pairs), len(held_out.views)) == (4, 6, 2)
    assert not training.is_unrelated_to(held_out)
    views = sorted(training.views + held_out.views, key=lambda view: view.pose.centre[0])
    assert [len(view.read_ties().ids) for view in views] == [880, *[900] * 5]
    for view, pose in zip(views, POSES, strict=True):
        assert view.depth is None and rigid.rotation_degrees(view.pose.rotation, pose.rotation) < 1e-3


def test_tie_points_give_the_depth_of_the_walls_between_them(imported):
    view = scenes.read_scenes(imported / "train")[0].views[1]
    found, truth = view.read_depth(), box_room(view.pose, scenes.TIE_DEPTH_ROWS)[0]
    misses = np.abs(found / truth - 1)[found > 0]
    assert 0.3 < (found > 0).mean() < 0.9 and np.median(misses) < 1e-3 and np.quantile(misses, 0.99) < 0.04


def test_without_depth_a_warp_is_scored_at_the_tie_points(imported):
    first, second = scenes.read_scenes(imported / "val")[0].views
    a, b = (read_panorama(view.image, rows=128) for view in (first, second))
    depths = (box_room(view.pose, 128)[0] for view in (first, second))
    rays, truth = (
        true_warp(*depths, second.pose.relative_to(first.pose))[0],
        Truth.of(first, second, a, b, 128),
    )
    right, turned = (
        np.median(truth.errors(Warp(each.astype("f4"), np.ones((128, 256), "f4")))[truth.covisible])
        for each in (rays, rays @ rigid.yaw(2))
    )
    assert truth.covisible.sum() > 700 and right < 0.02 and 1 < turned < 2


def test_validation_without_depth_also_counts_what_is_off_its_epipolar_line(imported, matcher, monkeypatch):
    (scene,) = scenes.read_scenes(imported / "val")
    first, second = scene.views
    rays = true_warp(
        *(box_room(view.pose, 128)[0] for view in scene.views), second.pose.relative_to(first.pose)
    )[0]
    is_tied = cv2.dilate((first.read_ties().depth(128) > 0).view(np.uint8), np.ones((3, 3), np.uint8)) > 0
    scores = []
    for warp in (rays, np.where(is_tied[..., None], rays, -rays)):
        found = Warp(warp.astype("f4"), np.ones((128, 256), "f4"))
        monkeypatch.setattr(validation.stages, "single_pass", lambda *_, found=found, **__: found)
        counts = validation.validate(matcher.pipeline.backend, [(scene, 0, 1)])[0]
        scores.append(counts[1] / counts[-1])
    assert (
        scores[0] > 0.99
        and scores[1] == pytest.approx((1 + is_tied.mean()) / 2, abs=0.02)
        and scores[1] < 0.98
    )


def test_tie_points_teach_the_aligner_and_leave_the_matcher_alone(imported, tmp_path):
    settings = [*TINY, "steps=2", f"data.folder={imported}", f"out={tmp_path}"]
    checkpoint.save(
        network := build(load_config("compact", settings).model), start := tmp_path / "start.safetensors"
    )
    assert loop.train(load_config("finetune", [*settings, f"init={start}"]))
    after = checkpoint.Checkpoint.read(tmp_path / loop.LAST).weights
    changed = {name for name, value in network.trained_state().items() if not value.equal(after[name])}
    assert {name.partition(".")[0] for name in changed} == {"aligner"}


def test_depth_is_brought_to_the_model_s_unit_and_one_that_does_not_fit_is_left_out(tmp_path):
    model, options = write_model(tmp_path)
    along_the_axis = box_room(POSES[2], 128)[0] * np.abs(rays_of(128)[..., 2])
    np.save(tmp_path / "depth" / f"{NAMES[2]}.npy", along_the_axis)
    for _ in range(2):  # the second import replaces the first
        outcome = import_colmap(model, Options(options.images, options.out, split="test"), tmp_path / "depth")
    (scene,) = scenes.read_scenes(options.out / "test")
    assert len(outcome.skipped) == 1 and "distance along each ray" in outcome.skipped[0]
    assert scene.views[2].depth is None and [path.name for path in options.out.iterdir()] == ["test"]
    np.testing.assert_allclose(scene.views[0].read_depth(), box_room(POSES[0], 128)[0], rtol=0.01)


def test_poses_alone_are_scored_and_not_trained_on(tmp_path, matcher):
    model, options = write_model(tmp_path, with_points=False)
    import_colmap(model, options)
    results = evaluate(matcher.pipeline.backend, options.out / "val", Protocol("plain", score_rows=32))
    assert "Pose" in report.table(results) and results["by_pair"][0]["pixels"] == 0
    report.write(results, tmp_path / "report")
    with pytest.raises(InputError, match="neither depth nor tie points"):
        loop.train(
            load_config("compact", [*TINY, "steps=1", f"data.folder={options.out}", f"out={tmp_path}"])
        )


def test_what_cannot_be_imported_is_named(tmp_path):
    model, options = write_model(tmp_path, "PINHOLE 256 128 100 100 128 64")
    with pytest.raises(InputError, match="PINHOLE cameras"):
        import_colmap(model, options)
    with pytest.raises(InputError, match="holds no COLMAP model"):
        import_colmap(tmp_path, options)
    done = CliRunner().invoke(commands.app, ["import", "colmap", str(model), "-o", str(options.out)])
    assert "--images" in str(done.exception)


def test_a_project_teaches_its_sure_matches_and_no_others(export, matcher, tmp_path):
    (pictures := tmp_path / "in").mkdir()
    for path in (samples.A, samples.B):
        shutil.copy(path, pictures)
    reconstruct(pictures, result := tmp_path / "result", quality="fast", model=export.path, backend="cpu")
    arguments = "import", "project", result, "--images", pictures, "-o", tmp_path / "out", "--split", "test"
    assert CliRunner().invoke(commands.app, list(map(str, arguments))).exit_code == 0
    a, b = scenes.read_scenes(tmp_path / "out/test")[0].views
    truth = samples.true_motion()
    assert degrees_between(unit(b.pose.relative_to(a.pose).translation), truth.translation) < 1
    assert (
        np.median(
            Motion(truth.rotation, unit(truth.translation)).errors(*a.read_ties().shared_with(b.read_ties()))
        )
        < 0.2
    )
    results = evaluate(matcher.pipeline.backend, tmp_path / "out/test", Protocol("plain", overlap=(0, 1)))
    assert (
        results["scored"] == "tie points"
        and results["pixels"]["pck1"] > 0.7
        and results["pose"]["auc5"] > 0.5
    )

    for origin, confidence in (("voted", 0.99), ("user", 1), ("matched", 0.7)):
        ViewGraph([GraphEdge("a.jpg", "b.jpg", origin, "used", "", confidence)]).write(
            result / "view_graph.json"
        )
        assert import_project(open_project(result), Options(pictures, tmp_path / "none")).refused


def test_a_stored_scene_of_tie_points_is_read():
    (scene,) = scenes.read_scenes(STORED / "tied_scene")
    a, b = scene.views
    motion = b.pose.relative_to(a.pose)
    seen = a.read_ties().points @ motion.rotation.T + motion.translation
    assert json.loads((scene.folder / "scene.json").read_text())["version"] == 2
    assert len(seen) >= 30 and degrees_between(seen, b.read_ties().points).max() < 0.01
