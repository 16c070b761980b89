"""What earlier releases wrote. `stored/` holds a small example of each format."""

import dataclasses
import importlib
import io
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
import torch
from helpers import TINY
from safetensors.torch import load_file

import sccm
from sccm import Matcher, samples
from sccm.backends.exports import sidecar_path
from sccm.base.files import sha256
from sccm.compat.store import Store
from sccm.geometry.sphere import degrees_between
from sccm.model import checkpoint
from sccm.model.graphs import EagerBackend, spec_of
from sccm.model.shipped import shipped_fitted
from sccm.products.plan.model import read_floor
from sccm.reconstruction import Report, reconstruct
from sccm.runtime.options import Options
from sccm.sfm.pairing.pair_matching import TwoViewGeometry
from sccm.sfm.reading.corrections import read_corrections
from sccm.sfm.reading.features import unpack_features, unpack_panorama
from sccm.sfm.reading.links import Link
from sccm.sfm.results.output_folder import read_manifest
from sccm.trainer import loop
from sccm.trainer.config import load_config
from sccm.trainer.evaluation import bootstrap, report
from sccm.trainer.render.dataset import Recipe, render_split
from sccm.trainer.scenes import read_scenes

STORED = Path(__file__).parent / "stored"
OLD_MODULES = "adjusting catalogue crew linking placing shelf ties"
FORMAT_1 = STORED / "format1.safetensors"


def test_a_checkpoint_of_format_1_aligns_as_it_did_whatever_the_guide():
    rng, backend = np.random.default_rng(0), EagerBackend(checkpoint.load(FORMAT_1))
    a = rng.integers(256, size=(1, 64, 192, 3), dtype=np.uint8)
    inputs = {"a": a, "laid_over": np.roll(a, 3, 2), "prior": np.ones((1, 8, 24, 1), "f4")}
    for more in ({}, {"guide": rng.normal(size=(1, 8, 24, 7)).astype("f4")}):
        found = np.dstack([output[0] for output in backend.run("align64", inputs | more)])
        then = np.load(FORMAT_1.with_name("format1_alignment.npy"))
        np.testing.assert_allclose(found[::3, ::5], then, atol=0.005)


def test_a_run_of_format_1_resumes_with_its_optimiser_s_state(small_dataset, tmp_path):
    shutil.copy(FORMAT_1, tmp_path / loop.LAST)
    model = "model.coarse={width: 8, heads: 1, gate_width: 4}", "model.refiner_width=4"
    assert loop.train(
        load_config("compact", [*TINY, *model, f"data.folder={small_dataset}", f"out={tmp_path}", "steps=14"])
    )
    before, after = load_file(FORMAT_1), load_file(tmp_path / loop.LAST)
    assert all(after[name].shape == value.shape for name, value in before.items())
    steps = {name: value for name, value in after.items() if name.endswith("/step")}
    assert all(count == (14 if name in before else 2) for name, count in steps.items())
    assert {name in before for name in steps} == {True, False}
    assert not torch.equal(after["aligner.stem.weight"], before["aligner.stem.weight"])
    assert after["aligner.wide_line.trust_head.weight"].any()


@pytest.mark.parametrize("version", [1, 3])
def test_an_export_of_an_earlier_format_still_matches(export, tmp_path, version):
    """It has the networks' graphs alone, for a batch of one. In format 1 the aligners take no guide."""
    sidecar = json.loads((STORED / f"export{version}.json").read_text())
    old = dataclasses.replace(export, path=tmp_path / export.path.name)
    for name in sidecar["graph_sha256"]:
        model = onnx.load(export.graph(name))
        for item in model.graph.input:
            item.type.tensor_type.shape.dim[0].dim_value = 1
        if name.startswith("align") and version == 1:
            shape = [side.dim_value for side in model.graph.input.pop().type.tensor_type.shape.dim]
            model.graph.initializer.append(onnx.numpy_helper.from_array(np.zeros(shape, "f4"), "guide"))
        onnx.save(model, old.graph(name))
        sidecar["graph_sha256"][name] = sha256(old.graph(name))
    sidecar_path(old.path).write_text(json.dumps(sidecar))
    with Matcher(old.path, "cpu") as matcher:
        result = matcher.match(samples.A, samples.B)
    assert degrees_between(result.translation, samples.true_motion().translation) < 1
    assert result.pose_confidence > 0.9


def test_a_checkpoint_of_format_4_brings_its_own_confidence_model_and_borrows_the_rest():
    spec = spec_of(checkpoint.load(STORED / "format4.safetensors"))
    assert spec.models["search"]({"support": 2.0}) == pytest.approx(1 / (1 + np.exp(-2)))
    assert spec.fitted["poses"] == shipped_fitted()["poses"]


def test_a_stored_scene_is_read_and_its_rendering_resumes(tmp_path):
    shutil.copytree(STORED / "scenes", tmp_path, dirs_exist_ok=True)
    render_split(Recipe(rows=32, views=2), tmp_path, "test", range(2))
    old, _ = read_scenes(tmp_path / "test")
    assert old.views[1].read_depth().shape == (32, 64) and old.pairs[0][2] > 0


def test_a_stored_collection_opens_whole_and_its_outputs_keep_their_keys(export, tmp_path):
    out = shutil.copytree(STORED / "collection", tmp_path / "out")
    keys = next(out.glob("cache/pairs/*/*.npz")).stem.split("-")
    store = Store(out)
    link = TwoViewGeometry.unpack(store.read(*keys))
    (a, b) = (unpack_features(store.read(key)) for key in keys)
    assert unpack_panorama(store.read(keys[0])).size == (512, 256)
    ties = link.matches[link.inliers]
    assert degrees_between(link.motion.translation, samples.true_motion().translation) < 3
    assert np.median(link.motion.errors(a.keypoints[ties[:, 0]], b.keypoints[ties[:, 1]])) < 0.5

    def outputs():
        poses, counts = (json.loads((out / name).read_text()) for name in ("poses.json", "report.json"))
        return {*poses, *poses["groups"][0]["a.jpg"], *counts}, counts

    then, counts = outputs()
    assert Report(**{key: counts[key] for key in counts.keys() - {"format", "version"}}).groups == [
        ["a.jpg", "b.jpg"]
    ]
    (tmp_path / "in").mkdir()
    for path in (samples.A, samples.B):
        shutil.copy(path, tmp_path / "in")
    reconstruct(tmp_path / "in", out, quality="fast", model=export.path, backend="cpu")
    assert then <= outputs()[0] and store.has(*keys)


def test_a_stored_evaluation_is_shown_and_compared_as_it_was():
    stored = report.read(STORED / "evaluation.json")
    assert "Latitude" in report.table(stored)
    assert bootstrap.compare(stored, stored, 10_000) == json.loads((STORED / "comparison.json").read_text())


def test_a_match_result_keeps_the_names_and_shapes_of_a_stored_one(matcher):
    result = matcher.match(samples.A, samples.B, quality="fast", dense=False, num_matches=5)
    with np.load(STORED / "match.npz") as then, np.load(io.BytesIO(result.to_npz())) as now:
        assert all(
            (now[name].shape, now[name].dtype) == (then[name].shape, then[name].dtype) for name in then
        )


def test_an_output_folder_of_format_1_opens_and_a_rerun_keeps_its_frame_matches_and_files(export, tmp_path):
    shutil.unpack_archive(STORED / "output1.zip", tmp_path)
    for picture in (tmp_path / "in").iterdir():
        os.utime(picture, ns=(10**18, 10**18))  # by which that release knew it
    out, before = tmp_path / "out", sorted(tmp_path.rglob("*"))
    old = sccm.open_project(out)
    assert (
        old.scales == ["camera_height"]
        and old.graph.neighbours("a.jpg") == ["b.jpg"]
        and old.depth("a.jpg").any()
    )
    edge = old.graph.between("a.jpg", "b.jpg")
    moved = old.views["b.jpg"].pose.relative_to(old.views["a.jpg"].pose)
    assert np.allclose(edge.rotation, moved.rotation, atol=0.03) and sorted(tmp_path.rglob("*")) == before
    (out / "tour/pictures/logo.jpg").write_text("mine")
    report = reconstruct(
        tmp_path / "in", out, quality="fast", keypoints=500, model=export.path, backend="cpu"
    )
    new = sccm.open_project(out)
    assert (report.new_pairs, report.previous, report.edited, report.camera_height) == (
        0,
        "previous/1",
        None,
        1.5,
    )
    assert all(
        np.allclose(new.views[name].centre, view.centre, atol=0.03) for name, view in old.views.items()
    )
    assert (out / "tour/pictures/logo.jpg").exists() and (out / "previous/1/tour/plan.jpg").exists()


def test_a_stored_project_plan_and_corrections_are_read():
    project = sccm.open_project(STORED / "project")
    assert (
        project.groups == project.report.groups == [["a.jpg", "b.jpg"]]
        and project.graph.edges[0].state == "used"
    )
    floor = read_floor(json.loads((project.path / "plan.json").read_text())["floors"][0])
    assert floor.spots[0] * floor.unit == pytest.approx(project.views["a.jpg"].centre @ [1j, 0, 1], abs=1e-3)
    assert read_corrections(project.path, project.groups[0]).names == {"a.jpg": "Hall"}
    assert "poses.json" in read_manifest(project.path)


def test_a_stored_project_plan_and_corrections_of_format_2_are_read():
    project = sccm.open_project(STORED / "project2")
    floor = read_floor(json.loads((project.path / "plan.json").read_text())["floors"][0])
    said = read_corrections(project.path, project.groups[0])
    assert (floor.title, floor.stairs[0].way, floor.rooms[0].labels[0].text) == ("Loft", "down", "Hall")
    assert [edit.do for edit in said.edits] == ["add", "measure"] and said.storeys == {"3-living.jpg": 2}
    assert floor.measurements[0].ends[0] * floor.unit == pytest.approx(
        complex(*said.edits[1].ends[0][::-1]), abs=0.01
    )
    assert Link(**project.about["links"][0]).stair is None


def test_a_program_in_the_old_words_still_runs(matcher, tmp_path):
    old = SimpleNamespace(
        **{name: importlib.import_module(f"sccm.runtime.collection.{name}") for name in OLD_MODULES.split()}
    )
    making, sites = (importlib.import_module(f"sccm.runtime.products.{name}") for name in ("making", "site"))
    entries = [old.catalogue.Entry(path.name, path, None) for path in (samples.A, samples.B)]
    crew = old.crew.Crew(1, 1)
    options = Options(quality="fast", dense=False)
    backend = matcher.pipeline.backend
    shelf, _ = old.shelf.read_shelf(
        entries=entries,
        store=Store(tmp_path),
        pipeline=matcher.pipeline,
        crew=crew,
        options=options,
        model="",
        keypoints=500,
    )
    link = old.linking.Link.unpack(
        old.linking.Linker(backend, options, fixtures=shelf.fixtures).link(shelf.record(0), shelf.record(1))
    )
    tie = old.ties.Tie.of(0, 1, link=link, images=shelf.images)
    (group,) = old.placing.place(2, ties=[tie]).groups
    assert (
        group.ties == [tie]
        and group.paths_from(0)[1] == group.baseline(tie=tie)
        and len(entries[0].key("")) == 16
    )
    assert (
        dataclasses.replace(link, nearness=None).nearness is None
        and tie.nearness(view=0).shape == link.nearness[0].shape
    )
    model = old.adjusting.adjusted_model(
        group.relaxed(), shelf.names, images=shelf.images, links=[(0, 1, link)]
    )
    wishes = making.Wishes(tour=True).with_earlier(shelf.store)
    making.make_products(
        making.anchored(sites.Site(shelf=shelf, model=model, links={(0, 1): 1}), wishes, backend, crew),
        wishes,
        backend,
        crew,
    )
    assert len(json.loads((tmp_path / "tour/pannellum.json").read_text())["scenes"]["view0"]["hotSpots"]) == 1
