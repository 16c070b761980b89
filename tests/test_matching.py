"""The shipped model, through the library and the command line."""

import json
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import trimesh
from helpers import crop_tags, encoded, rays_of, sample, sccm, xmp
from PIL import Image
from scipy.spatial import KDTree
from threadpoolctl import threadpool_info, threadpool_limits

from sccm import InputError, Matcher, UnavailableError, samples
from sccm.geometry import rigid
from sccm.geometry.sphere import degrees_between, rotate, to_rays, unit
from sccm.geometry.warp import Warp
from sccm.runtime import pipeline
from sccm.runtime.matching import stages
from sccm.runtime.matching.polishing import carried
from sccm.runtime.matching.sampling import sample_matches
from sccm.trainer.render.dataset import Recipe, stage

A, B, TRUTH = np.asarray(sample("a")), np.asarray(sample("b")), samples.true_motion()


@pytest.fixture(scope="module")
def result(matcher):
    return matcher.match(A, B, symmetric=True, points_a=[[0.5, 250], [512, 230], [1023.5, 250]])


def assert_pose(result, truth=TRUTH, degrees=1.0):
    assert result.status == "ok"
    assert rigid.rotation_degrees(result.rotation, truth.rotation) < degrees / 2
    assert degrees_between(result.translation, truth.translation) < 2 * degrees


def test_the_sample_pair(result):
    assert_pose(result)
    assert result.score > 0.9 and len(result.rays_a) == 2000 and result.inliers.mean() > 0.7
    assert result.warp.shape == (512, 1024, 2) and result.warp.dtype == result.certainty.dtype == np.float32
    assert np.abs(result.warp).max() <= 1 and 0 <= result.certainty.min() <= result.certainty.max() <= 1
    assert degrees_between(to_rays(result.pixels_b / [512, 256] - 1), result.rays_b).max() < 0.01


def test_the_way_back_and_points_follow_the_warp(result):
    back, sure = Warp(to_rays(result.warp_ba), result.certainty_ba).at(result.rays_b)
    assert np.median(degrees_between(back, result.rays_a)[sure > 0.5]) < 0.4
    expected = to_rays(result.warp[[250, 230, 250], [0, 512, 1023]])
    assert degrees_between(to_rays(result.points_b / [512, 256] - 1), expected).max() < 1
    assert result.points_certainty.shape == (3,)


def test_points_that_slipped_along_their_lines_come_back_but_not_under_a_mask(matcher, result, monkeypatch):
    def slipped(*arguments):
        points = carried(*arguments)
        rays_b = unit(points.rays_b + 0.06 * TRUTH.translation).astype("f4")
        return points._replace(rays_b=rays_b, confidence=points.confidence.clip(0.1, 0.5))

    monkeypatch.setattr(pipeline, "carried", slipped)
    mask = np.full((512, 1024), 255, np.uint8)
    mask[:, 300:304] = 0
    found = matcher.match(A, B, mask_b=mask, points_a=result.pixels_a, dense=False)
    is_back = degrees_between(to_rays(found.points_b / [512, 256] - 1), result.rays_b) < 0.3
    hidden = np.abs(result.pixels_b[:, 0] - 302) < 1
    assert is_back.mean() > 0.3 and hidden.any() and not is_back[hidden].any()


@pytest.mark.parametrize("lean", [30, 90, 180])
def test_a_tilted_or_upside_down_panorama(matcher, lean):
    turn = rigid.tilt(lean, 25)
    assert_pose(matcher.match(A, rotate(B, turn)), TRUTH.turned(turn), degrees=1.5)


def test_fast_is_one_pass(matcher):
    result = matcher.match(A, B, quality="fast")
    assert_pose(result, degrees=2.5)
    assert result.warp.shape == (256, 512, 2)


def test_a_turned_copy_is_a_rotation_with_no_seam(matcher):
    turn = rigid.tilt(8, 0) @ rigid.yaw(137)
    result = matcher.match(A, rotate(A, turn))
    assert result.status == "rotation_only" and result.translation is None
    assert rigid.rotation_degrees(result.rotation, turn) < 0.1
    right = degrees_between(to_rays(result.warp), rays_of(512) @ turn.T) < 1
    assert right.mean() > 0.97 and right[:, [0, 1, -2, -1]].mean() > 0.95


@pytest.mark.parametrize("grey", [0, 128, 255])
def test_blank_pictures_do_not_overlap(matcher, grey):
    blank = np.full((256, 512, 3), grey, np.uint8)
    result = matcher.match(blank, blank, points_a=[[1, 1]], symmetric=True)
    assert result.status == "no_overlap" and result.rotation is None and result.rays_a.shape == (0, 3)
    assert not result.certainty.any() and not result.points_certainty.any()


def test_another_place_does_not_overlap(matcher):
    tracer, poses = stage(Recipe(views=2), "test", 1002)
    result = matcher.match(A, tracer.photograph(poses[0], 512)[0])
    assert result.status == "no_overlap" and result.score < 0.5 and len(result.inliers) == 0


@pytest.mark.parametrize("lost", [[0], [1], [0, 1]])
def test_one_direction_is_enough_for_the_first_pass(matcher, monkeypatch, lost):
    backend = matcher.pipeline.backend
    run = backend.run

    def spoilt(graph, inputs):
        outputs = run(graph, inputs)
        for side in lost if graph == "match" and not inputs["epipole"].any() else ():
            outputs[0][side] *= -1
            outputs[1][side] *= 0.1
        return outputs

    monkeypatch.setattr(backend, "run", spoilt)
    result = matcher.match(A, B)
    if len(lost) == 2:
        assert result.status == "no_overlap"
    else:
        assert_pose(result)


def test_an_operator_neither_decides_the_pose_nor_matches_under_a_mask(matcher):
    a, b, mask = A.copy(), B.copy(), np.full((512, 1024), 255, np.uint8)
    a[390:] = b[390:] = A[150:272, ::-1, ::-1]
    mask[390:] = 0
    assert_pose(matcher.match(a, b), degrees=1.5)
    result = matcher.match(a, b, mask_a=mask, mask_b=mask)
    assert_pose(result, degrees=1.5)
    assert max(result.pixels_a[:, 1].max(), result.pixels_b[:, 1].max()) < 390.5
    assert (
        not result.certainty[390:].any() and not result.certainty[result.warp[..., 1] > 391 / 256 - 1].any()
    )


def test_matches_stay_inside_a_crop(matcher):
    result = matcher.match(A, encoded(B[100:400, 200:900], xmp=xmp(**crop_tags(200, 100, 700, 300))))
    assert_pose(result, degrees=2)
    assert ((result.pixels_b >= 0) & (result.pixels_b <= [700, 300])).all()
    assert (
        degrees_between(
            to_rays((result.pixels_b + np.array([200, 100])) / [512, 256] - 1), result.rays_b
        ).max()
        < 0.01
    )


def test_the_seed_decides_the_matches_and_their_number_does_not_decide_the_pose(matcher):
    first, again, other, none = (
        matcher.match(*pair, quality="fast", **options)
        for pair, options in [
            ((samples.A, samples.B), {}),
            ((samples.A.read_bytes(), str(samples.B)), {}),
            ((samples.A, samples.B), {"seed": -1}),
            ((samples.A, samples.B), {"num_matches": 0, "dense": False}),
        ]
    )
    assert first.to_npz() == again.to_npz() and not np.array_equal(first.rays_a, other.rays_a)
    assert none.warp is None and len(none.rays_a) == 0 and np.array_equal(none.rotation, first.rotation)


@pytest.mark.parametrize(
    "options",
    [
        {"num_matches": -1},
        {"num_matches": 1.5},
        {"quality": "best"},
        {"points_a": [[2000, 1]]},
        {"points_a": [1, 2]},
    ],
)
def test_bad_options_are_named(matcher, options):
    with pytest.raises(InputError, match=next(iter(options))):
        matcher.match(A, B, **options)


def test_sampling_follows_area_and_certainty_in_linear_memory_without_duplicates():
    warp = Warp.of_rotation(np.eye(3), 512)
    warp.certainty[:, :512] = 0.5
    few = sample_matches(warp, 4000, seed=0)
    assert (np.abs(few.rays_a[:, 1]) > 0.5).mean() == pytest.approx(0.5, abs=0.03)
    assert (few.rays_a[:, 0] > 0).mean() == pytest.approx(2 / 3, abs=0.03)
    tracemalloc.start()
    many = sample_matches(warp, 50_000, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(many.rays_a) == 50_000 and peak < 30e6
    assert np.degrees(KDTree(many.rays_a).query(many.rays_a, 2)[0][:, 1].min()) >= 0.3


def test_openvino_agrees_with_onnx_runtime(export, result):
    try:
        matcher = Matcher(export.path, "openvino")
    except UnavailableError as error:
        pytest.skip(str(error))
    with matcher:
        other = matcher.match(A, B)
    assert_pose(other)
    assert (
        np.median(degrees_between(to_rays(other.warp), to_rays(result.warp))[result.certainty > 0.5]) < 0.06
    )
    assert sys.modules["openvino_telemetry"] is None


def test_openvino_is_right_when_it_is_held_to_avx2(export, result, tmp_path):
    code = (
        "import sys, sccm, sccm.samples as s; matcher = sccm.Matcher(sys.argv[1], 'openvino', threads=1);"
        "matcher.match(s.A, s.B).save(sys.argv[2]); print(matcher.pipeline.backend.device)"
    )
    command = [sys.executable, "-c", code, export.path, tmp_path / "match.npz"]
    device = subprocess.check_output(command, env=os.environ | {"ONEDNN_MAX_CPU_ISA": "AVX2"}, text=True)
    misses = degrees_between(to_rays(np.load(tmp_path / "match.npz")["warp"]), to_rays(result.warp))
    assert device.strip() == "cpu (int8)" and np.median(misses[result.certainty > 0.5]) < 0.06


def test_an_export_is_served_without_torch(export):
    code = (
        "import sys, sccm, sccm.samples as s, sccm.server.serving, sccm.reconstruction;"
        "print(sccm.Matcher(sys.argv[1]).match(s.A, s.B).status, 'torch' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, export.path], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["ok", "False"]


def test_the_command_writes_a_result_a_picture_and_a_cloud(export, tmp_path):
    out, plot, ply = (tmp_path / name for name in ("résultat 1.npz", "plot.png", "cloud.ply"))
    done = sccm("match", samples.A, samples.B, "-o", out, "--plot", plot, "--ply", ply, "--json")
    assert done.returncode == 0, done.stderr
    with np.load(out, allow_pickle=False) as stored, Image.open(plot) as picture:
        assert stored["status"] == "ok" and stored["rotation"].tolist() == json.loads(done.stdout)["rotation"]
        assert picture.width > 1500
    # The road is level, and A's camera is too.
    points = trimesh.load(ply).vertices
    road = points[(points[:, 1] > 0.3) & (np.hypot(points[:, 0], points[:, 2]) < 3), 1]
    assert len(road) > 500 and np.median(np.abs(road - np.median(road))) < 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["match", "[red]gone.jpg", samples.B], "[red]gone.jpg: the file cannot be opened"),
        (["match", "a.jpg", "b.jpg", "--plot", "a.jpg"], "an input"),
        (["match", samples.A, samples.B, "--backend", "cuda"], "make install-gpu"),
        (["match", samples.A, samples.B, "--backend", "gpu"], "Choose one of"),
        (["serve", "--port", "0", "--model", "gone.onnx"], "no model at gone.onnx"),
        (["serve", "--port", "0", "--model", samples.A], "not a safetensors checkpoint"),
        (["serve", "--port", "99999"], "SCCM_PORT"),
    ],
)
def test_the_command_fails_with_one_clear_line(export, tmp_path, arguments, message):
    done = sccm(*arguments, cwd=tmp_path, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""})
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert message in done.stderr.splitlines()[-1]


def test_blas_has_one_thread_while_matching_and_the_caller_s_afterwards(matcher, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]}

    match, seen = stages.match_and_align, []
    monkeypatch.setattr(stages, "match_and_align", lambda *given: seen.append(threads()) or match(*given))
    with threadpool_limits(2, "blas"):
        before = threads()
        matcher.match(A, B, quality="fast")
        assert threads() == before and seen == [{1 for _ in before}]


def test_matching_leaves_the_caller_s_floating_point_mode_alone(result):
    assert result.status == "ok" and sys.float_info.min / 2 > 0


def test_two_cores_in_parallel_give_the_answer_of_one(export):
    with Matcher(export.path, "cpu", threads=2) as matcher:
        parallel = matcher.match(samples.A, samples.B)
        assert matcher.pipeline.backend.halves
        matcher.pipeline.backend.halves = False
        in_turn = matcher.match(samples.A, samples.B)
    assert np.quantile(np.abs(parallel.pixels_b - in_turn.pixels_b), 0.9) < 0.01
    np.testing.assert_allclose(parallel.rotation, in_turn.rotation, atol=1e-4)


def test_many_others_and_a_list_of_pairs_give_what_single_calls_do(matcher, monkeypatch):
    options, backend, graphs = {"quality": "fast", "warp_rows": 32}, matcher.pipeline.backend, []
    (alone,) = matcher.match_pairs([(A, B)], **options)
    run = backend.run
    monkeypatch.setattr(backend, "run", lambda graph, inputs: graphs.append(graph) or run(graph, inputs))
    itself, other = matcher.match_many(A, iter([A, B]), **options)
    assert itself.status == "rotation_only" and graphs.count("encode") == 3
    assert other.to_npz() == alone.to_npz() and other.warp.shape == (32, 64, 2)
    assert other.model_sha256 == matcher.info["model_sha256"]
