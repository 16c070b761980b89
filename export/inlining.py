"""Graphs that are made of other graphs. Each network is traced once, and copied in wherever it is called."""

import hashlib
from collections.abc import Mapping, Sequence

import onnx
import torch
from torch import Tensor, nn

from sccm.geometry.sphere import Array

DOMAIN = "sccm"


class Placeholder(nn.Module):
    """Stands for a graph while another is traced. `outputs` are those of a batch of one."""

    def __init__(self, graph: str, outputs: Sequence[Array]) -> None:
        super().__init__()
        self.name, self.shapes = graph, [output.shape for output in outputs]

    def forward(self, *inputs: Tensor) -> Sequence[Tensor]:
        shapes = [(inputs[0].shape[0] * first, *rest) for first, *rest in self.shapes]
        return torch.onnx.ops.symbolic_multi_out(
            f"{DOMAIN}::{self.name}", inputs, dtypes=[torch.float32] * len(shapes), shapes=shapes, version=1
        )


def _identity(tensor: onnx.TensorProto) -> bytes:
    nameless = onnx.TensorProto()
    nameless.CopyFrom(tensor)
    nameless.ClearField("name")
    return hashlib.sha256(nameless.SerializeToString()).digest()


def inlined(model: onnx.ModelProto, parts: Mapping[str, onnx.ModelProto]) -> onnx.ModelProto:
    """Changes `model` in place. Weights that several parts share are stored once.

    A part casts its uint8 pictures first of all, so it takes floats too. TensorRT allows no uint8 inside a graph.
    """
    graph, nodes, stored = model.graph, list[onnx.NodeProto](), dict[bytes, str]()
    for number, call in enumerate(graph.node):
        if call.domain != DOMAIN:
            nodes.append(call)
            continue
        part, prefix = parts[call.op_type].graph, f"{call.op_type}_{number}/"
        ends = zip((*part.input, *part.output), (*call.input, *call.output), strict=True)
        names = {inner.name: outer for inner, outer in ends if outer} | {"": ""}
        for tensor in part.initializer:
            if (key := _identity(tensor)) not in stored:
                graph.initializer.append(tensor)
                stored[key] = graph.initializer[-1].name = prefix + tensor.name
            names[tensor.name] = stored[key]
        for item in (item for item in part.value_info if item.name not in names):
            graph.value_info.append(onnx.ValueInfoProto(name=prefix + item.name, type=item.type))
        for inner in part.node:
            inputs, outputs = (
                [names.get(it, prefix + it) for it in side] for side in (inner.input, inner.output)
            )
            nodes.append(
                onnx.NodeProto(
                    name=prefix + outputs[0],
                    op_type=inner.op_type,
                    input=inputs,
                    output=outputs,
                    attribute=inner.attribute,
                )
            )
    graph.ClearField("node")
    graph.node.extend(nodes)
    standard = [entry for entry in model.opset_import if entry.domain != DOMAIN]
    model.ClearField("opset_import")
    model.opset_import.extend(standard)
    return model
