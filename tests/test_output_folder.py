"""Reruns on one output folder: nothing is lost, nothing is done twice, and what is derived is repaired."""

import json
import os
import resource
import shutil
import signal
import subprocess

import numpy as np
import pytest
from helpers import command, sample
from PIL import Image

import sccm
from sccm import samples
from sccm.geometry.colmap import pycolmap
from sccm.sfm.adjusting import models
from sccm.sfm.pairing import pair_cache
from sccm.sfm.results import output_folder
from sccm.sfm.results.output_folder import OutputFolder

LONG = "b" * 250 + ".jpg"


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and "cache" not in path.parts)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture(scope="module")
def run(export):
    def reconstruct(root, **options):
        given = {"model": export.path, "backend": "cpu", "quality": "fast"} | options
        return sccm.reconstruct(root / "in", root / "out", **given)

    return reconstruct


@pytest.fixture(scope="module")
def finished(tmp_path_factory, run):
    root = tmp_path_factory.mktemp("finished")
    (root / "in").mkdir()
    for side, name in (("a", "a.jpg"), ("b", LONG)):
        sample(side, (512, 256)).save(root / "in" / name, quality=95)
    assert run(root, tour=True).groups == [["a.jpg", LONG]]
    return root


@pytest.fixture
def root(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_a_rerun_with_nothing_new_writes_nothing_and_renaming_matches_nothing(root, run):
    before = contents(root / "out")
    assert run(root).is_unchanged and contents(root / "out") == before
    centre = sccm.open_project(root / "out").views["a.jpg"].centre
    (root / "in/a.jpg").rename(root / "in/z.jpg")
    report = run(root)
    assert (report.new_pairs, report.previous, report.groups) == (0, None, [[LONG, "z.jpg"]])
    assert sccm.open_project(root / "out").views["z.jpg"].centre == pytest.approx(centre, abs=0.01)
    assert not list(root.glob("out/*/a[._]*")) and not list(root.glob("out/tour/pictures/a_*"))


def test_the_user_s_files_and_edits_survive_and_damage_is_repaired(root, run):
    out = root / "out"
    own = [out / name for name in ("sparse/0_edited/notes.txt", "depth/lidar.npy", "tour/pictures/logo.jpg")]
    for path in own:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    for emptied in ("report.json", "tour/pictures/a_up.jpg"):
        (out / emptied).write_text("")
    (out / "tour/index.html").write_text("my page")
    (out / "depth/.partial-0123456789ab.npy").touch()
    for path in out.glob("cache/*/*/*.npz"):
        with path.open("rb+") as file:
            file.seek(path.stat().st_size // 2)
            file.write(b"\1\0" * 50)
    report = run(root)
    assert all(path.read_text() == "mine" for path in own) and not list(out.rglob(".partial-*"))
    assert (
        contents(out / report.edited) == {"tour/index.html": b"my page"}
        and report.edited in report.describe()
    )
    assert report.new_pairs == 1 and Image.open(out / "tour/pictures/a_up.jpg").size[0] > 100


@pytest.mark.parametrize("options", [{"mapping": False}, {}])
def test_a_result_that_would_lose_views_is_kept_and_the_new_one_agrees_with_itself(root, run, options):
    before = contents(root / "out")
    if not options:
        Image.new("RGB", (512, 256), "grey").save(root / "in/a.jpg")
    report = run(root, **options)
    assert report.groups == [] and "previous/1" in report.describe()
    assert contents(root / "out/previous/1") == {name: before[name] for name in before.keys() - {".lock"}}
    assert not any((root / "out" / name).exists() for name in ("sparse", "plan.svg", "points.ply", "depth"))
    assert (
        len(sccm.open_project(root / "out/previous/1").views) == 2
        and not sccm.open_project(root / "out").views
    )


def test_progress_rises_to_one_and_a_cancelled_run_leaves_the_last_result(root, run):
    before, told = contents(root / "out"), []
    with pytest.raises(sccm.CancelledError):
        run(
            root,
            camera_height=1.5,
            progress=lambda *news: told.append(news),
            cancel=lambda: any(stage == "Fusing depth" for stage, _ in told),
        )
    assert contents(root / "out") == before
    told.clear()
    run(root, camera_height=1.5, progress=lambda _, share: told.append(share))
    assert told == sorted(told) and told[0] < 0.1 and told[-1] == 1


def test_a_write_that_is_cut_short_fails_and_leaves_the_last_result(root, export):
    def little_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    before = contents(root / "out")
    flags = "--model", export.path, "--backend", "cpu", "--quality", "fast", "--camera-height", 2
    done = subprocess.run(
        command("reconstruct", root / "in", "-o", root / "out", *flags),
        preexec_fn=little_room,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 1 and "Free some space" in done.stderr and contents(root / "out") == before


def test_a_model_file_that_lacks_its_last_byte_is_noticed(finished, tmp_path):
    model = pycolmap.Reconstruction(finished / "out/sparse/0")
    for name in ("images.bin", "points3D.bin", "frames.bin"):

        class Cut:
            __getattr__ = staticmethod(lambda part: getattr(model, part))

            def write(self, folder, name=name):
                model.write(folder)
                os.truncate(folder / name, (folder / name).stat().st_size - 1)

        with pytest.raises(sccm.SccmError, match=name):
            models.write_model(Cut(), tmp_path)


@pytest.mark.parametrize("moves", range(5))
def test_a_commit_that_is_killed_at_any_move_is_finished_by_the_next_run(tmp_path, monkeypatch, moves):
    def commit(names, text):
        with (output := OutputFolder(tmp_path)).locked():
            for name in names:
                (path := output.workspace.out / name).parent.mkdir(parents=True, exist_ok=True)
                path.write_text(text)
            output.commit(output.plan_keeping(text == "new", []))

    commit(["a", "old/b", "c"], "old")
    move, allowed = output_folder._move, iter(range(moves))
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(output_folder, "_move", lambda *ends: (next(allowed), move(*ends)))
        commit(["a", "c", "d/e"], "new")
    assert {output_folder.current(tmp_path, name).read_text() for name in ("a", "c", "d/e")} == {"new"}
    with (output := OutputFolder(tmp_path)).locked():
        assert output.is_intact() and not (tmp_path / "old").exists() and not (tmp_path / "edited").exists()
    assert {(tmp_path / "previous/1" / name).read_text() for name in ("a", "old/b", "c")} == {"old"}


def test_another_backend_matches_again_and_a_newer_matcher_retries_only_failures(root, run, monkeypatch):
    Image.fromarray(np.random.default_rng(0).integers(256, size=(32, 64, 3), dtype="u1")).resize(
        (512, 256)
    ).save(root / "in/c.jpg")
    assert run(root, mapping=False).new_pairs == 2
    newer = pair_cache.MATCHER_VERSION + 1
    with monkeypatch.context() as patch:
        patch.setattr(pair_cache, "MATCHER_VERSION", newer)
        assert run(root, mapping=False, pairs="all").new_pairs == 2
    report = run(root, mapping=False, backend="openvino")
    assert report.new_pairs == 3 and "openvino" in report.describe()


def test_every_pair_has_a_state_and_a_reason_and_a_forbidden_one_is_not_used(root, run):
    (root / "in/broken.jpg").write_text("junk")
    shutil.copy(samples.A, root / "in/notes.txt")
    links = [{"from": "a", "to": LONG, "forbid": True}, {"from": "a", "to": "broken.jpg", "yaw": 3}]
    (root / "links.json").write_text(json.dumps({"links": links}))
    report = run(root, links=root / "links.json")
    assert [(pair["state"], pair["origin"]) for pair in report.pair_states] == [
        ("forbidden", "user"),
        ("skipped", "user"),
    ]
    assert "broken.jpg" in report.pair_states[1]["reason"] and report.groups == []
    assert len(json.loads((root / "out/tour/pannellum.json").read_text())["scenes"]) == 2
    assert run(root).is_unchanged  # the links are remembered


@pytest.mark.parametrize(
    "options",
    [{"neighbours": 0}, {"keypoints": 5}, {"neighbours": 1.5}, {"camera_height": "2"}, {"pairs": "some"}],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, options):
    with pytest.raises(sccm.InputError, match=next(iter(options)).replace("_", "-")):
        sccm.reconstruct(samples.A.parent, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
