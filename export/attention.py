"""Finding attention in a graph, and writing it as the one operator for which ONNX Runtime has fused CUDA kernels.

An export has standard operators only: a product, perhaps a bias, a softmax and a product. TensorRT fuses those itself.
"""

from dataclasses import dataclass

import numpy as np
import onnx
from onnx import helper, numpy_helper

VENDOR = "com.microsoft"
LEAST_WIDTH = 16  # of a head. A narrower product averages rays or offsets.


@dataclass(frozen=True)
class Attention:
    nodes: list[onnx.NodeProto]  # in the order of execution
    query: str  # (B, heads, S, width), already scaled
    key: str  # (B, heads, width, T)
    value: str  # (B, heads, T, width)
    bias: str
    bias_heads: int  # 1, unless each head has its own
    shape: list[int]  # heads, S, T and width


def _shapes(graph: onnx.GraphProto) -> dict[str, list[int]]:
    """Those that it declares. A side that depends on the batch is zero."""
    declared = {
        it.name: [side.dim_value for side in it.type.tensor_type.shape.dim] for it in graph.value_info
    }
    return declared | {tensor.name: list(tensor.dims) for tensor in graph.initializer}


def keep_only_shapes_of_attention(model: onnx.ModelProto) -> None:
    """ONNX cannot infer them again once the batch is free. The batch is left unnamed, for a graph that calls this one."""
    needed = {name for each in find_attention(model) for name in (each.query, each.value, each.bias)}
    kept = [item for item in model.graph.value_info if item.name in needed]
    for side in (side for item in kept for side in item.type.tensor_type.shape.dim):
        side.ClearField("dim_param")
    model.graph.ClearField("value_info")
    model.graph.value_info.extend(onnx.ValueInfoProto(name=item.name, type=item.type) for item in kept)


def find_attention(model: onnx.ModelProto) -> list[Attention]:
    """Only that with heads. Where attention has none, it weighs coordinates."""
    nodes, shapes, found = list(model.graph.node), _shapes(model.graph), []
    makers = {name: node for node in nodes for name in node.output}
    for last in (node for node in nodes if node.op_type == "MatMul"):
        chain, bias = [last], ""
        for kind in ("Softmax", "Add", "MatMul"):
            if (maker := makers.get(chain[0].input[0])) and maker.op_type == kind:
                chain.insert(0, maker)
                bias = maker.input[1] if kind == "Add" else bias
        if [node.op_type for node in chain if node.op_type != "Add"] != ["MatMul", "Softmax", "MatMul"]:
            continue
        query, value = (shapes.get(name, []) for name in (chain[0].input[0], last.input[1]))
        if (
            len(query) == len(value) == 4
            and all(query[1:] + value[1:])
            and query[3] == value[3] >= LEAST_WIDTH
        ):
            shape = [*query[1:3], *value[2:]]
            found.append(
                Attention(
                    chain,
                    chain[0].input[0],
                    chain[0].input[1],
                    last.input[1],
                    bias,
                    [1, 1, 1, *shapes.get(bias, [])][-3] or 1,
                    shape,
                )
            )
    return found


def _fused(attention: Attention, graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    (heads, queries, keys, width), result, nodes = (
        attention.shape,
        attention.nodes[-1].output[0],
        list[onnx.NodeProto](),
    )

    def step(kind: str, *inputs: str, **attributes: object) -> str:
        nodes.append(helper.make_node(kind, inputs, [name := f"{result}__{len(nodes)}"], name, **attributes))  # type: ignore[arg-type]
        return name

    def reshaped(values: str, *shape: int) -> str:
        graph.initializer.append(
            numpy_helper.from_array(np.array(shape, np.int64), name := f"{result}__{len(nodes)}_shape")
        )
        return step("Reshape", values, name)

    sources = (attention.query, [0, 2, 1, 3]), (attention.key, [0, 3, 1, 2]), (attention.value, [0, 2, 1, 3])
    inputs = [reshaped(step("Transpose", name, perm=order), 0, 0, -1) for name, order in sources]
    if attention.bias:
        inputs += ["", "", reshaped(attention.bias, -1, attention.bias_heads, queries, keys)]
    joined = step("MultiHeadAttention", *inputs, domain=VENDOR, num_heads=heads, scale=1.0)
    step("Transpose", reshaped(joined, 0, 0, heads, width), perm=[0, 2, 1, 3])
    nodes[-1].output[0] = result
    return nodes


def with_fused_attention(model: onnx.ModelProto) -> onnx.ModelProto:
    """Changes `model` in place. Only ONNX Runtime can run the result."""
    found = find_attention(model)
    fused = {each.nodes[-1].output[0]: _fused(each, model.graph) for each in found}
    inner = {node.output[0] for each in found for node in each.nodes[:-1]}
    nodes = [
        new
        for node in model.graph.node
        if node.output[0] not in inner
        for new in fused.get(node.output[0], [node])
    ]
    model.graph.ClearField("node")
    model.graph.node.extend(nodes)
    model.opset_import.append(helper.make_opsetid(VENDOR, 1))
    return model
