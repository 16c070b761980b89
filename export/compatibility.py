"""What TensorRT's ONNX parser would refuse or silently misread. Passing does not prove that an engine builds."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import onnx
from onnx import TensorProto, helper

from sccm.base.errors import ModelError

OPSETS = range(9, 20)
MAX_RANK = 8
CONTROL_FLOW = {"If", "Loop", "Scan"}
OPERATORS = frozenset(
    json.loads((Path(__file__).parent / "tensorrt_operators.json").read_text())["operators"]
)


def _node_problems(node: onnx.NodeProto, ranks: dict[str, int], bytewise: set[str]) -> Iterator[str]:
    kind = node.op_type
    given: dict[str, Any] = {item.name: helper.get_attribute_value(item) for item in node.attribute}
    rank = ranks.get(node.input[0]) if node.input else None
    if kind in CONTROL_FLOW:
        yield f"{kind} is control flow"
    elif kind not in OPERATORS or node.domain not in ("", "ai.onnx"):
        yield f"{kind} is not supported"
    if kind == "GridSample" and (given.get("mode", b"bilinear") != b"bilinear" or rank not in (4, None)):
        yield "GridSample must be bilinear and of rank 4"
    if kind == "Resize" and given.get("antialias"):
        yield "Resize cannot antialias"
    if kind in ("AveragePool", "MaxPool") and set(given.get("dilations", [1])) != {1}:
        yield f"{kind} cannot dilate"
    if kind == "Pad" and given.get("mode") == b"wrap":
        yield "Pad cannot wrap at this opset"
    if kind in ("ScatterND", "ScatterElements") and given.get("reduction", b"none") != b"none":
        yield f"{kind} cannot reduce"
    if (
        kind in ("ArgMax", "ArgMin", "TopK")
        and rank
        and given.get("axis", -1 if kind == "TopK" else 0) % rank < rank - 4
    ):
        yield f"{kind} must use one of the last four axes"
    if kind == "LayerNormalization" and len([name for name in node.output if name]) > 1:
        yield "LayerNormalization has one output only"
    values = [value for value in given.values() if isinstance(value, TensorProto)]
    if given.get("to") == TensorProto.DOUBLE or any(
        value.data_type == TensorProto.DOUBLE for value in values
    ):
        yield "float64 would be narrowed"
    if kind != "Cast" and bytewise.intersection(node.input):
        yield f"{kind} reads uint8, which can only be cast"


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
    ranks = {name: len(item.shape.dim) for name, item in tensors.items() if item.HasField("shape")}
    if TensorProto.DOUBLE in types.values():
        found.append("float64 would be narrowed")
    if max(ranks.values(), default=0) > MAX_RANK:
        found.append(f"a tensor has more than {MAX_RANK} axes")
    for item in (*graph.input, *graph.output):
        if not all(side.dim_value for side in tensors[item.name].shape.dim):
            found.append(f"{item.name} has no static shape")
    stored = {item.name for item in graph.initializer}
    for node in graph.node:
        if node.op_type.startswith("Reduce") and not stored.issuperset(node.input[1:]):
            found.append(f"{node.op_type} needs its axes as an initializer")
    bytewise = {name for name, kind in types.items() if kind == TensorProto.UINT8}
    found += [problem for node in graph.node for problem in _node_problems(node, ranks, bytewise)]
    return list(dict.fromkeys(found))


def check(model: onnx.ModelProto, name: str) -> None:
    if found := problems(model):
        raise ModelError(f"The {name} graph would not run on TensorRT: {'; '.join(found)}.")
