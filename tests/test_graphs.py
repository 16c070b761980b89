"""The graphs that do their own resampling, against their NumPy forms; and the pair graph, against the sample's true pose."""

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from google.protobuf import text_format
from helpers import rays_of, sample
from helpers import sccm as command
from tritonclient.grpc import model_config_pb2

import sccm
from sccm import samples
from sccm.base.spec import kind_of
from sccm.export import parity
from sccm.geometry import rigid
from sccm.geometry.pose import Motion, degrees_apart
from sccm.geometry.sphere import degrees_between, to_rays, unit
from sccm.model.stages.posing import FitPose
from sccm.runtime.host.graphs import FORMS, run_on_host


@pytest.fixture(scope="module")
def calls(matcher):
    return {call[0]: call for call in parity.record(matcher.pipeline.backend) if kind_of(call[0]) in FORMS}


def test_each_graph_agrees_with_its_numpy_form(matcher, calls):
    backend = matcher.pipeline.backend
    assert {kind_of(graph) for graph in calls} == FORMS.keys()
    for graph, inputs, outputs in calls.values():
        for name, ours, theirs in zip(
            backend.spec.outputs(graph), outputs, run_on_host(backend, graph, inputs), strict=True
        ):
            if name.endswith("rays"):
                assert np.quantile(degrees_between(ours, theirs), 0.9) < 0.06, graph
            else:
                assert np.abs(ours.astype(float) - theirs).mean() < 0.05 * ours.std() + 1e-3, (graph, name)


@pytest.mark.parametrize("graph", ["lines", "points", "patches1"])
def test_both_forms_of_a_search_move_the_same_matches(matcher, calls, graph):
    _, inputs, (rays, _) = calls[graph]
    on_host = run_on_host(matcher.pipeline.backend, graph, inputs)[0]
    ours, theirs = (degrees_between(each, inputs["start_rays"]) > 0.05 for each in (rays, on_host))
    assert ours.any() and (ours & theirs).sum() > 0.5 * max(ours.sum(), theirs.sum())


def test_a_tile_without_a_baseline_stays_finite_and_a_batch_keeps_its_calls_apart(matcher, calls):
    _, inputs, outputs = calls["tile"]
    still = inputs | {"translation": np.zeros((1, 3), "f4"), "tile": np.array([[512, 0, 800]], "f4")}
    both = matcher.pipeline.backend.run(
        "tile", {name: np.concatenate([still[name], inputs[name]]) for name in inputs}
    )
    assert all(np.isfinite(part).all() for part in both)
    assert np.quantile(degrees_between(both[0][1], outputs[0][0]), 0.99) < 0.001


@pytest.mark.parametrize("seed", range(4))
def test_the_pose_is_found_in_a_warp_of_which_a_doubtful_third_is_wrong(seed):
    rng = np.random.default_rng(seed)
    truth = Motion(
        rigid.tilt(12, 90 * seed) @ rigid.yaw(rng.uniform(0, 360)), unit(rng.normal(size=3) * [1, 0.2, 1])
    )
    rays = unit(rays_of(64) * rng.uniform(1.5, 6, (64, 128, 1)) @ truth.rotation.T + truth.translation)
    is_wrong = rng.random((64, 128, 1)) < 1 / 3
    rays = np.where(is_wrong, unit(rng.normal(size=rays.shape)), rays)
    warp = torch.tensor(np.dstack([rays, np.where(is_wrong, 0.5, 0.9)])).float().permute(2, 0, 1)[None]
    assert degrees_apart(Motion(*(part[0].numpy() for part in FitPose(64)(warp))), truth) < 0.5


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    folder = tmp_path_factory.mktemp("triton")
    done = command("export", "triton", "-o", folder)
    assert done.returncode == 0, done.stderr
    return folder / "sccm"


def test_triton_s_own_protobuf_reads_the_config_and_it_fits_the_graph(repository):
    config = text_format.Parse((repository / "config.pbtxt").read_text(), model_config_pb2.ModelConfig())
    graph = onnx.load(repository / "1/model.onnx").graph
    assert (
        config.name == repository.name and config.max_batch_size > 1 and config.HasField("dynamic_batching")
    )
    assert {node.domain for node in graph.node} == {""}
    kinds = {
        onnx.TensorProto.UINT8: model_config_pb2.TYPE_UINT8,
        onnx.TensorProto.FLOAT: model_config_pb2.TYPE_FP32,
    }
    for listed, item in zip((*config.input, *config.output), (*graph.input, *graph.output), strict=True):
        batch, *sides = item.type.tensor_type.shape.dim
        assert (listed.name, listed.data_type) == (item.name, kinds[item.type.tensor_type.elem_type])
        assert batch.dim_param and list(listed.dims) == [side.dim_value for side in sides]


def test_the_pair_graph_alone_finds_the_true_warp_and_the_module_gives_the_same(repository):
    a, b = (np.asarray(sample(side)) for side in "ab")
    grey = np.full_like(a, 128)
    session = onnxruntime.InferenceSession((repository / "1/model.onnx").read_bytes())
    warp, certainty = session.run(
        ["warp", "certainty"], {"image_a": np.stack([grey, a]), "image_b": np.stack([grey, b])}
    )
    truth, sure = samples.true_motion(), certainty[1] > 0.7
    off = Motion(truth.rotation, unit(truth.translation)).errors(rays_of(512), to_rays(warp[1]))
    assert np.isfinite(warp).all() and sure.mean() > 0.3 and np.quantile(off[sure], 0.9) < 0.4

    model = sccm.load_model("compact")
    with torch.no_grad():
        found = model(*(torch.tensor(picture).permute(2, 0, 1)[None] / 255 for picture in (a, b)))
    assert (degrees_between(to_rays(found.warp[0].numpy()), to_rays(warp[1])) < 0.05).mean() > 0.98
    with pytest.raises(sccm.InputError, match="twice as wide"):
        model(torch.zeros(1, 3, 64, 64), torch.zeros(1, 3, 64, 128))
