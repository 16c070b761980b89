"""Mixed FP16, written into the graph's types, as a strongly typed TensorRT network needs it.

Only learned convolutions and linear layers, the activations between them, and attention between tokens become FP16.
Coordinates, sampling, normalisation, every other softmax and the graph's inputs and outputs are never touched.
"""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from sccm.export.attention import find_attention

MIN_SIDE = 4  # a narrower matrix holds rays or offsets, or reads coordinates out
_FUSED_ATTENTION = "MultiHeadAttention"
_WEIGHTED = {"Conv", "MatMul", "Gemm"}
_FOLLOWING = {"Relu", "Clip", "Add", "Transpose"}


def _is_heavy(node: onnx.NodeProto, constants: dict[str, TensorProto]) -> bool:
    if node.op_type not in _WEIGHTED or node.input[1] not in constants:
        return False
    sides = constants[node.input[1]].dims
    return bool(sides[0] >= MIN_SIDE and (node.op_type == "Conv" or sides[1] >= MIN_SIDE))


def to_mixed_precision(model: onnx.ModelProto) -> onnx.ModelProto:
    """Changes `model` in place."""
    graph = model.graph
    constants = {tensor.name: tensor for tensor in graph.initializer}
    attending = {node.output[0] for each in find_attention(model) for node in each.nodes}
    born_half: set[str] = set()
    converted: set[str] = set()  # tensors that exist in their other precision too
    nodes: list[onnx.NodeProto] = []

    def in_precision(name: str, half: bool) -> str:
        wanted = f"{name}__fp16" if half else name
        if name and half != (name in born_half) and name not in converted:
            converted.add(name)
            if name in constants:
                values = numpy_helper.to_array(constants[name]).astype(np.float16)
                graph.initializer.append(numpy_helper.from_array(values, wanted))
            else:
                source, to = (name, TensorProto.FLOAT16) if half else (f"{name}__fp16", TensorProto.FLOAT)
                nodes.append(helper.make_node("Cast", [source], [wanted], to=to))
        return wanted if name else name

    for original in graph.node:
        node = onnx.NodeProto()
        node.CopyFrom(original)
        variable = [name for name in node.input if name and name not in constants]
        follows = node.op_type in _FOLLOWING and bool(variable) and born_half.issuperset(variable)
        half = (
            follows
            or node.output[0] in attending
            or node.op_type == _FUSED_ATTENTION
            or _is_heavy(node, constants)
        )
        node.input[:] = [in_precision(name, half) for name in node.input]
        if half:
            born_half.update(node.output)
            node.output[:] = [f"{name}__fp16" for name in node.output]
        nodes.append(node)
    for output in graph.output:
        in_precision(output.name, half=False)

    del graph.node[:], graph.value_info[:]
    graph.node.extend(nodes)
    used = {name for node in nodes for name in node.input}
    for index in reversed(range(len(graph.initializer))):
        if graph.initializer[index].name not in used:
            del graph.initializer[index]
    return model
