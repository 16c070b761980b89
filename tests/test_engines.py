"""Real engines, by NVIDIA's TensorRT for RTX, which parses and builds without a GPU."""

import json

import onnx
import pytest
from engines import check_parsed
from helpers import sccm
from onnx import TensorProto, helper

from sccm import ModelError
from sccm.backends.cuda import TensorRT
from sccm.backends.exports import Export, sidecar_path
from sccm.export import ready
from sccm.export.tensorrt import parse


@pytest.mark.parametrize(
    ("precision", "graphs"),
    [
        ("fp32", "encode match patches1"),
        ("fp16", "match align256 view tile lines points layout describe pair"),
    ],
)
def test_the_shipped_graphs_are_parsed_as_written_and_built(precision, graphs, tmp_path, monkeypatch):
    """Each of the others is a part of one of these, or differs from one only in its size."""
    export = ready.fill(tmp_path / "m.onnx", graphs=graphs.split())
    check_parsed(export, precision, tmp_path)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    out = tmp_path / "m.engine"
    done = sccm("export", "trt", "--model", export.path, "-o", out, "--precision", precision)
    assert "have not been run" in done.stdout.splitlines()[-1], done.stderr
    assert json.loads(sidecar_path(out).read_text())["details"]["has_been_run"] is False
    assert all(Export.read(out).graph(name).stat().st_size > 10**5 for name in graphs.split())


def test_the_parser_s_refusal_is_passed_on(tmp_path):
    ends = (
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)]
        for name, shape in (("x", [2, 2]), ("y", []))
    )
    graph = helper.make_graph([helper.make_node("Det", ["x"], ["y"])], "g", *ends)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)]), tmp_path / "m.onnx")
    with pytest.raises(ModelError, match=r"cannot parse.*Det"):
        parse(TensorRT("rtx"), tmp_path / "m.onnx")
