import dataclasses
import json
import shutil

import numpy as np
import onnx
import pytest
import torch
from helpers import TINY
from onnx import TensorProto, helper, numpy_helper

from sccm.backends.exports import Export, sidecar_path
from sccm.backends.onnx_runtime import OnnxRuntimeBackend
from sccm.base.errors import ModelError
from sccm.base.fitted import PARTS, ConfidenceModel
from sccm.base.machine import usable_cores
from sccm.base.spec import has_weights
from sccm.cli.training import calibrate
from sccm.export import compatibility, parity
from sccm.export import onnx as exporting
from sccm.export.for_cuda import write_for_cuda
from sccm.export.half import to_mixed_precision
from sccm.model import checkpoint
from sccm.model.presets import build
from sccm.model.shipped import SHIPPED
from sccm.models import open_model
from sccm.trainer.config import load_config


@pytest.fixture(scope="module")
def calls(matcher):
    return parity.record(matcher.pipeline.backend)


@pytest.fixture
def copy(export, tmp_path):
    shutil.copytree(export.path.parent, tmp_path / "copy")
    return dataclasses.replace(export, path=tmp_path / "copy" / export.path.name)


def test_every_graph_is_valid_at_opset_18_and_suits_tensorrt(export):
    for name in export.spec.graphs:
        model = onnx.load(export.graph(name))
        onnx.checker.check_model(model)
        assert [entry.version for entry in model.opset_import if not entry.domain] == [18]
        assert compatibility.problems(model) == []
        assert b"site-packages" not in export.graph(name).read_bytes()
    assert export.details["parity"]["median_degrees"] < 0.005


def test_the_priors_are_constants(export):
    graph, coarse = onnx.load(export.path).graph, checkpoint.load(SHIPPED).coarse
    tables = [numpy_helper.to_array(tensor) for tensor in graph.initializer]

    def holding(values):
        values = values.detach().numpy()
        return [
            table
            for table in tables
            if table.size == values.size and np.allclose(table.ravel(), values.ravel(), atol=1e-5)
        ]

    for baked in (coarse.tpb(), coarse.gate_a.lac(), coarse.gate_b.lac(), *coarse.rope()):
        assert len(holding(baked)) == 1 and not holding(baked * 1.01)
    for source in (
        coarse.tpb.offsets,
        coarse.tpb.hidden.weight,
        coarse.tpb.hidden.weight.T,
        coarse.gate_a.lac.log_area,
    ):
        assert not holding(source)


class Spoilt(parity.Recorder):
    def __init__(self, backend, graph, spoil):
        super().__init__(backend)
        self.graph, self.spoil = graph, spoil

    def run(self, graph, inputs):
        first, *rest = super().run(graph, inputs)
        return [self.spoil(first) if graph == self.graph else first, *rest]


@pytest.mark.parametrize(
    ("graph", "spoil", "message"),
    [
        ("encode", lambda x: x * 1.02, "strays"),
        ("match", lambda x: x + 0.002, "strays"),
        ("align256", lambda x: x + 0.2, "strays"),
        ("match", lambda x: x * np.nan, "non-finite"),
    ],
)
def test_parity_catches_a_graph_that_disagrees(matcher, calls, graph, spoil, message):
    with pytest.raises(ModelError, match=f"{graph} graph .*{message}"):
        parity.compare(calls, Spoilt(matcher.pipeline.backend, graph, spoil), "fp32", "test")


def test_a_failed_export_leaves_the_old_one(copy, monkeypatch):
    old = {name: onnx.load(copy.graph(name)) for name in ("encode", "match")}
    monkeypatch.setattr(exporting, "trace", lambda *_, graphs=iter(old.values()): next(graphs))  # noqa: B008
    network = checkpoint.load(SHIPPED)
    network.coarse.tpb.output.weight.data += 1
    with pytest.raises(ModelError, match="strays"):
        exporting.export_network(network, copy.path, graphs=lambda _: [])
    assert Export.read(copy.path) == copy and not list(copy.path.parent.glob(".partial*"))


def test_mixed_precision_keeps_coordinates_in_fp32(copy, calls):
    for name in filter(has_weights, copy.spec.graphs):
        model = onnx.shape_inference.infer_shapes(to_mixed_precision(onnx.load(copy.graph(name))), True, True)
        halves = {
            item.name
            for item in model.graph.value_info
            if item.type.tensor_type.elem_type == TensorProto.FLOAT16
        }
        kinds = {node.op_type for node in model.graph.node if halves.intersection(node.input)}
        assert "Conv" in kinds and kinds <= {
            "Cast",
            "Conv",
            "MatMul",
            "Gemm",
            "Relu",
            "Clip",
            "Add",
            "Transpose",
            "Softmax",
        }
        assert all(item.type.tensor_type.elem_type != TensorProto.FLOAT16 for item in model.graph.output)
        in_half = sum(node.op_type == "Softmax" and node.input[0] in halves for node in model.graph.node)
        assert in_half == {"match": 6, "coarse": 6}.get(name, 0)  # attention, and no other
        assert compatibility.problems(model) == []
        onnx.save(model, copy.graph(name))
    calls = [call for call in calls if call[0] in ("encode", "coarse", "layout", "describe")]
    assert parity.compare(calls, OnnxRuntimeBackend(copy), "fp16", "test")["relative"] > 0


def test_fused_attention_gives_what_the_standard_operators_do(export, calls, tmp_path):
    fused = write_for_cuda(
        dataclasses.replace(export, graph_sha256=dict.fromkeys(["encode", "match"], "")),
        tmp_path / "m.onnx",
        "fp32",
    )
    assert sum(node.op_type == "MultiHeadAttention" for node in onnx.load(fused.path).graph.node) == 6
    parity.compare([call for call in calls if call[0] == "match"], OnnxRuntimeBackend(fused), "fp32", "test")


def test_no_learned_layer_nears_the_limit_of_fp16(calls):
    """ONNX Runtime's CPU provider computes fp16 in fp32, so it would hide an overflow."""
    network, peaks = checkpoint.load(SHIPPED), []
    for module in network.modules():
        if hasattr(module, "weight"):
            module.register_forward_hook(lambda _, __, out: peaks.append(out.abs().max().item()))
    backend = exporting.EagerBackend(network)
    for graph, inputs, _ in (call for call in calls if call[0] in ("encode", "match", "align256", "layout")):
        backend.run(graph, inputs)
    assert 1 < max(peaks) < torch.finfo(torch.float16).max / 20


@pytest.mark.parametrize(
    ("node", "opset", "kind", "message"),
    [
        (helper.make_node("Relu", ["x"], ["y"]), 20, TensorProto.FLOAT, "opset 20"),
        (helper.make_node("GridSample", ["x", "x"], ["y"], mode="linear"), 18, TensorProto.FLOAT, "bilinear"),
        (helper.make_node("If", ["x"], ["y"]), 18, TensorProto.FLOAT, "control flow"),
        (helper.make_node("Loop", ["x"], ["y"]), 18, TensorProto.FLOAT, "control flow"),
        (helper.make_node("Relu", ["x"], ["y"]), 18, TensorProto.DOUBLE, "float64"),
    ],
)
def test_the_compatibility_check_refuses(node, opset, kind, message):
    ends = ([helper.make_tensor_value_info(name, kind, [1, 1, 2, 2])] for name in "xy")
    model = helper.make_model(
        helper.make_graph([node], "g", *ends), opset_imports=[helper.make_opsetid("", opset)]
    )
    with pytest.raises(ModelError, match=message):
        compatibility.check(model, "test")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda e: e.graph("encode").unlink(), "missing, damaged"),
        (lambda e: e.path.write_bytes(b"junk"), "missing, damaged"),
        (lambda e: sidecar_path(e.path).unlink(), "lacks its sidecar"),
        (
            lambda e: sidecar_path(e.path).write_text(json.dumps({"format": "sccm-export", "version": 99})),
            "Upgrade",
        ),
    ],
)
def test_a_damaged_export_is_refused(copy, damage, message):
    damage(copy)
    with pytest.raises(ModelError, match=message):
        Export.read(copy.path)


def test_a_checkpoint_round_trips(tmp_path):
    network = build(load_config("compact", [*TINY, "steps=1", "model.coarse.tpb=false"]).model)
    checkpoint.save(network, tmp_path / "m.safetensors")
    loaded = checkpoint.load(tmp_path / "m.safetensors")
    assert loaded.config == network.config and loaded.coarse.tpb is None
    torch.testing.assert_close(loaded.state_dict(), network.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize(
    "files",
    [{"cpu.max": "150000 100000"}, {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}],
)
def test_threads_respect_a_container_s_quota(tmp_path, files):
    (tmp_path / "cpu").mkdir()
    unlimited = usable_cores(tmp_path)
    (tmp_path / "cpu.max").write_text("max 100000")
    assert usable_cores(tmp_path) == unlimited
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    assert usable_cores(tmp_path) == 1


def test_an_export_with_borrowed_confidence_models_says_so_when_it_is_opened(copy, capsys):
    copy.publish(copy.path, borrowed=["poses"])
    open_model(copy.path, "cpu")[1].close()
    assert "no confidence models of its own (poses)" in capsys.readouterr().err


def test_calibrating_into_a_checkpoint_adds_one_model_and_keeps_the_rest(tmp_path, monkeypatch):
    before = checkpoint.Checkpoint.read(path := shutil.copy(SHIPPED, tmp_path / "mine.safetensors"))
    other = ConfidenceModel.from_json(before.fitted["poses"])
    monkeypatch.setattr("sccm.models.open_for_evaluation", lambda *_: None)
    monkeypatch.setattr("sccm.trainer.calibration.calibrate", lambda *_: other)
    calibrate([tmp_path], into=path)
    after = checkpoint.Checkpoint.read(path)
    assert after.fitted == before.fitted | {"search": before.fitted["poses"]}
    assert all(values.equal(after.weights[name]) for name, values in before.weights.items())


def test_the_shipped_model_borrows_nothing_and_opens_without_a_word(capsys):
    assert set(checkpoint.Checkpoint.read(SHIPPED).fitted) == set(PARTS)
    export, backend = open_model(None, "cpu")
    backend.close()
    assert not export.details["borrowed"] and "confidence" not in capsys.readouterr().err
