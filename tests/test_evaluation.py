import json

import numpy as np
import pytest
from helpers import box_room, rays_of, sccm

from sccm.base.errors import InputError
from sccm.geometry import rigid
from sccm.geometry.depth import true_warp
from sccm.geometry.pose import Motion
from sccm.geometry.warp import Warp
from sccm.trainer.evaluation import bootstrap, measures
from sccm.trainer.evaluation.run import check_on_sample
from sccm.trainer.evaluation.tally import DenseTally, Histogram, pose_auc


def test_the_histogram_agrees_with_numpy():
    errors, histogram = np.random.default_rng(0).lognormal(0, 1.2, 50_000).clip(0, 180), Histogram()
    for part in np.split(errors, 10):
        histogram.add(part)
    summary = histogram.summary()
    assert summary["pck0.35"] == (errors < 0.35).mean() and summary["pck5"] == (errors < 5).mean()
    assert summary["mae"] == pytest.approx(errors.mean())
    assert [summary["median"], summary["p95"]] == pytest.approx(np.quantile(errors, [0.5, 0.95]), abs=0.011)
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
