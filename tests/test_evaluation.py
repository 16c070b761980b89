import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import box_room, rays_of, room_pair, sccm

from sccm.base.errors import InputError
from sccm.geometry import rigid
from sccm.geometry.depth import true_warp
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import degrees_between, rotate
from sccm.geometry.warp import Warp
from sccm.models import open_for_evaluation
from sccm.runtime.reading.reader import read_panorama
from sccm.trainer import scenes
from sccm.trainer.evaluation import bootstrap, measures
from sccm.trainer.evaluation.report import common_table
from sccm.trainer.evaluation.run import Protocol, check_on_sample, evaluate
from sccm.trainer.evaluation.tally import DenseTally, Histogram, pair_histogram, pose_auc
from sccm.trainer.evaluation.truth import Truth


def test_the_histogram_agrees_with_numpy():
    errors, histogram = np.random.default_rng(0).lognormal(0, 1.2, 50_000).clip(0, 180), Histogram()
    for part in np.split(errors, 10):
        histogram.add(part)
    summary = histogram.summary()
    assert summary["pck0.35"] == (errors < 0.35).mean() and summary["pck5"] == (errors < 5).mean()
    assert summary["mae"] == pytest.approx(errors.mean())
    assert [summary["median"], summary["p75"], summary["p95"]] == pytest.approx(
        np.quantile(errors, [0.5, 0.75, 0.95]), abs=0.011
    )
    assert Histogram().summary()["median"] is None


def test_area_weights_bands_and_calibration():
    polar, everywhere, tally = np.abs(rays_of(180)[..., 1]) > 0.5, np.ones((180, 360), bool), DenseTally()
    tally.add(np.where(polar, 10, 0.1), everywhere, np.where(polar, 0.25, 1), everywhere)
    summary = tally.summary()
    assert summary["pixels"]["pck1"] == pytest.approx(1 / 3)
    assert summary["area_weighted"]["pck1"] == pytest.approx(0.5, abs=1e-3)
    assert [band["pck1"] for band in summary["by_latitude"]] == [1, 1, 0, 0, 0, 0]
    assert [band["pck1"] for band in summary["by_longitude"]] == pytest.approx([1 / 3] * 6)
    assert [summary["calibration"][index]["within_1_degree"] for index in (2, 5, 9)] == [0, None, 1]


def test_pose_error_and_its_auc():
    truth = rigid.Pose(np.eye(3), np.array([0, 0, 2.0]))
    assert measures.pose_error(Motion(rigid.yaw(1), rigid.yaw(3)[:, 2]), truth) == pytest.approx(3)
    assert measures.pose_error(None, truth) == measures.pose_error(Motion(np.eye(3), None), truth) == 180
    assert pose_auc(np.array([0, 2.5, 180]))["auc5"] == pytest.approx(0.5)


def test_a_true_warp_reconstructs_the_room_and_a_turned_one_does_not():
    a, b = (rigid.Pose.at(np.array([x, 0, 0.0]), np.eye(3)) for x in (0, 1))
    depth = box_room(a, 128)[0]
    rays, sure = true_warp(depth, box_room(b, 128)[0], b)[0], np.ones(depth.shape, np.float32)
    exact = measures.reconstruction(Warp(rays, sure), depth, b)
    assert exact["f0.05"] > 0.999 and exact["accuracy_m"] < 1e-3
    assert measures.reconstruction(Warp(rays @ rigid.yaw(4), sure), depth, b)["f0.05"] < 0.5
    assert measures.reconstruction(Warp(rays, 0 * sure), depth, b) is None


def report(hits):
    return {
        "by_pair": [
            {"pair": str(at), "pixels": 1000, "sums": {"pck1": int(n)}, "pose": 1.0}
            for at, n in enumerate(hits)
        ]
    }


def test_the_bootstrap_is_paired_and_has_the_normal_theory_s_width():
    rng = np.random.default_rng(0)
    base, gain = rng.integers(100, 800, 400), rng.normal(20, 40, 400).round()
    found = bootstrap.compare(report(base), report(base + gain), 2000)["measures"]["pck1"]
    assert found["difference"] == pytest.approx(gain.mean() / 1000) and found["wins"] == 1
    assert found["high"] - found["low"] == pytest.approx(2 * 1.96 * gain.std() / 20 / 1000, rel=0.1)
    with pytest.raises(InputError, match="different pairs"):
        bootstrap.compare(report(base), report(base[1:]))


def test_few_scenes_are_warned_of():
    few, enough = ({"by_pair": [{"pair": f"{at % count}/0-{at}"} for at in range(99)]} for count in (9, 10))
    assert "only 9 scenes" in bootstrap.warning(few) and bootstrap.warning(enough) is None


def test_a_plain_pose_has_no_floor_on_certainty():
    rays, motion = room_pair(np.random.default_rng(0), 64)
    found = measures.plain_motion(Warp(rays, np.full((64, 128), 0.01, "f4")), 1)
    assert measures.pose_error(found, rigid.Pose(motion.rotation, motion.translation)) < 0.1


def test_tilted_pictures_are_scored_on_their_own_grid(small_dataset):
    first, second = scenes.read_scenes(small_dataset / "val")[0].views[:2]
    pitch, whole = rigid.tilt(30, 90), read_panorama(first.image, rows=128)
    truth = Truth.of(first, second, whole, whole, 128, pitch)
    depths = [rotate(view.read_depth(), pitch, nearest=True) for view in (first, second)]
    rays, seen = true_warp(*depths, second.pose.turned(pitch).relative_to(first.pose.turned(pitch)))
    assert (truth.covisible == (seen & np.isfinite(depths[0]))).mean() > 0.9
    assert np.median(degrees_between(truth.targets, rays)[truth.covisible]) < 0.2


def test_the_commands_score_a_checkpoint_and_an_export_alike(small_dataset, export, tmp_path):
    common = ["evaluate", small_dataset / "val", "--pairs", 1, "--overlap", 0.3, 1, "--quality", "plain"]
    done = sccm(*common, "-o", tmp_path / "torch", "--stages")
    assert done.returncode == 0 and "aligner 512" in done.stdout, done.stderr
    done = sccm(
        *common,
        "-o",
        tmp_path / "onnx",
        "--model",
        export.path,
        "--backend",
        "cpu",
        "--tilt",
        10,
        "--unrelated",
        1,
    )
    assert done.returncode == 0 and (tmp_path / "onnx/plots.png").exists(), done.stderr
    results = json.loads((tmp_path / "onnx/report.json").read_text())
    assert min(results["pixels"]["pck5"], results["by_tilt"]["10"]["pck5"]) > 0.3
    assert sccm("compare", tmp_path / "torch", tmp_path / "onnx", "-o", tmp_path / "c.json").returncode == 0
    assert abs(json.loads((tmp_path / "c.json").read_text())["measures"]["pck3"]["difference"]) < 0.01


def test_the_shipped_model_passes_the_check_offered_for_imported_ones(matcher):
    assert "found to within" in check_on_sample(matcher.pipeline.backend)


def test_the_median_s_bootstrap_pools_the_pixels_of_the_pairs():
    rng = np.random.default_rng(0)
    errors = rng.lognormal(rng.normal(0, 0.5, (200, 1)), 1, (200, 500))
    runs = [report(np.zeros(200)) for _ in "ab"]
    for run, factor in zip(runs, (1, 0.8), strict=True):
        for row, part in zip(run["by_pair"], errors, strict=True):
            row["histogram"] = pair_histogram(part * factor)
    found = bootstrap.compare(*runs, 500)["measures"]["median"]
    assert [found["baseline"], found["other"]] == pytest.approx(
        np.median(errors) * np.array([1, 0.8]), rel=0.005
    )
    assert found["low"] < found["difference"] < found["high"] < 0 and found["wins"] == 1


def test_the_interaction_is_what_the_two_changes_do_not_add_up_to():
    rng = np.random.default_rng(0)
    base, first, second, extra = (
        rng.integers(100, 500, 300),
        *rng.normal([[30], [50], [10]], 20, (3, 300)).round(),
    )
    cells = [report(hits) for hits in (base, base + first, base + second, base + first + second + extra)]
    found = bootstrap.interaction(cells, 2000)["measures"]["pck1"]
    assert found["difference"] == pytest.approx(extra.mean() / 1000)
    assert found["high"] - found["low"] == pytest.approx(2 * 1.96 * extra.std() / 300**0.5 / 1000, rel=0.1)


def test_runs_are_tabled_on_the_pairs_that_all_reconstruct():
    runs = {name: report([0, 0, 0]) for name in "ab"}
    for name, values in (("a", [0.25, 0.5, 9]), ("b", [0.5, 0.75, None])):
        for row, value in zip(runs[name]["by_pair"], values, strict=True):
            row["reconstruction"] = value and {"accuracy_m": value}
    table = common_table(runs)
    assert "0.375" in table and "0.625" in table


def test_a_few_wild_points_move_the_mean_and_count_only_without_the_gate():
    a, b = (rigid.Pose.at(np.array([x, 0, 0.0]), np.eye(3)) for x in (0, 1))
    depth = box_room(a, 128)[0]
    wild = np.indices(depth.shape)[0] < 16
    warp = Warp(true_warp(np.where(wild, 3 * depth, depth), depth, b)[0], (~wild).astype("f4"))
    gated, ungated = (measures.reconstruction(warp, depth, b, given) for given in (None, depth > 0))
    assert gated["accuracy_m"] < 1e-3 and ungated["accuracy_median_m"] < 1e-3 and ungated["accuracy_m"] > 0.3


def test_the_resolution_controls_change_what_is_seen_and_what_is_scored(small_dataset, matcher):
    protocol = Protocol("fast", 1, (0.3, 1), score_rows=64)
    sharp, blurred, coarse = (
        evaluate(matcher.pipeline.backend, small_dataset / "val", replace(protocol, **change))["by_pair"][0]
        for change in ({}, {"input_rows": 32}, {"score_rows": 32})
    )
    assert sharp["pixels"] == blurred["pixels"] == pytest.approx(4 * coarse["pixels"], rel=0.05)
    assert sharp["sums"]["pck1"] > blurred["sums"]["pck1"]


def test_unit_lac_leaves_the_plain_log_area():
    coarse = open_for_evaluation(None, "cpu", unit_lac=True).network.coarse
    latitudes = np.arcsin(rays_of(16)[..., 1]).ravel()
    for gate in (coarse.gate_a, coarse.gate_b):
        np.testing.assert_allclose(gate.lac().detach(), np.log(np.cos(latitudes)), atol=1e-5)
