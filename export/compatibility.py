"""What TensorRT's ONNX parser would silently misread, or our backend could not run. What it refuses, it says itself."""

from collections.abc import Iterator
from typing import Any

import onnx
from onnx import TensorProto, helper

from sccm.base.errors import ModelError

OPSETS = range(9, 20)
CONTROL_FLOW = {"If", "Loop", "Scan"}


def _node_problems(node: onnx.NodeProto) -> Iterator[str]:
    given: dict[str, Any] = {item.name: helper.get_attribute_value(item) for item in node.attribute}
    if node.op_type in CONTROL_FLOW:
        yield f"{node.op_type} is control flow"
    if node.op_type == "GridSample" and given.get("mode", b"bilinear") != b"bilinear":
        yield "GridSample must be bilinear"
    values = [value for value in given.values() if isinstance(value, TensorProto)]
    if given.get("to") == TensorProto.DOUBLE or any(
        value.data_type == TensorProto.DOUBLE for value in values
    ):
        yield "float64 would be narrowed"


def problems(model: onnx.ModelProto) -> list[str]:
    graph = model.graph
    found = [
        f"opset {entry.version} is outside 9 to 19"
        for entry in model.opset_import
        if entry.domain in ("", "ai.onnx") and entry.version not in OPSETS
    ]
    tensors = {item.name: item.type.tensor_type for item in (*graph.input, *graph.value_info, *graph.output)}
    types = {name: item.elem_type for name, item in tensors.items()}
    types |= {item.name: item.data_type for item in graph.initializer}
    if TensorProto.DOUBLE in types.values():
        found.append("float64 would be narrowed")
    for item in (*graph.input, *graph.output):
        if not all(side.dim_value for side in tensors[item.name].shape.dim[1:]):
            found.append(f"{item.name} has no static shape, apart from its batch")
    found += [problem for node in graph.node for problem in _node_problems(node)]
    return list(dict.fromkeys(found))


def check(model: onnx.ModelProto, name: str) -> None:
    if found := problems(model):
        raise ModelError(f"The {name} graph would not run on TensorRT: {'; '.join(found)}.")
