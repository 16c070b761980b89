"""Atan as arithmetic. ONNX Runtime has no CUDA kernel for it, and would go back to the CPU at each one."""

import numpy as np
import onnx
from onnx import helper, numpy_helper

DEGREE = 8  # in the square of the argument; the error is then that of float32 itself


def _coefficients() -> list[float]:
    """Of atan(r) / r in r squared, for r up to 1. The highest comes first."""
    squares = (np.cos(np.linspace(0, np.pi, 200)[1:-1]) + 1) / 2
    return list(np.polyfit(squares, np.arctan(squares**0.5) / squares**0.5, DEGREE))


def _expanded(source: str, result: str, graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    nodes = list[onnx.NodeProto]()

    def step(kind: str, *inputs: str | float) -> str:
        name, names = f"{result}__{len(nodes)}", []
        for at, value in enumerate(inputs):
            names.append(value if isinstance(value, str) else f"{name}_{at}")
            if not isinstance(value, str):
                graph.initializer.append(numpy_helper.from_array(np.array(value, np.float32), names[-1]))
        nodes.append(helper.make_node(kind, names, [name], name))
        return name

    size = step("Abs", source)
    is_steep = step("Greater", size, 1.0)
    ratio = step("Where", is_steep, step("Reciprocal", size), size)
    square, (first, second, *rest) = step("Mul", ratio, ratio), _coefficients()
    series = step("Add", step("Mul", square, first), second)
    for coefficient in rest:
        series = step("Add", step("Mul", series, square), coefficient)
    angle = step("Mul", series, ratio)
    angle = step("Where", is_steep, step("Sub", np.pi / 2, angle), angle)
    step("Where", step("Less", source, 0.0), step("Neg", angle), angle)
    nodes[-1].output[0] = result
    return nodes


def without_atan(model: onnx.ModelProto) -> onnx.ModelProto:
    """Changes `model` in place."""
    graph = model.graph
    nodes = [
        new
        for node in graph.node
        for new in (_expanded(node.input[0], node.output[0], graph) if node.op_type == "Atan" else [node])
    ]
    graph.ClearField("node")
    graph.node.extend(nodes)
    return model
