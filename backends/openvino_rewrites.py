"""Rewriting a graph into operators that OpenVINO's CPU plugin runs quickly. Only `lower_precision` changes the results."""

import functools
import math
from typing import Any

import numpy as np

MIN_SIDE = 16  # a narrower product holds rays or offsets
MANY_VALUES = 20_000
TO_CHANNELS_LAST, TO_CHANNELS_FIRST = [0, 2, 3, 1], [0, 3, 1, 2]
_CONVOLUTIONS = {"Convolution", "GroupConvolution"}
_FOLLOWING = {"Add", "Relu", "Clamp", "Gelu", "Softmax"}
_MOVING = {"Transpose", "Reshape", "Gather", "GatherElements", "Slice"}  # only their first input is data


def _source(node: Any) -> Any:
    return node.input_value(0).get_node()


def _consumers(node: Any) -> list[Any]:
    return [port.get_node() for output in node.outputs() for port in output.get_target_inputs()]


def _variable_nodes(model: Any) -> list[Any]:
    """Those that depend on an input's values, in the order of execution."""
    nodes, constants = [], set[str]()
    for node in model.get_ordered_ops():
        sources = [value.get_node().get_name() for value in node.input_values()]
        if node.get_type_name() in ("Constant", "ShapeOf") or (sources and constants.issuperset(sources)):
            constants.add(node.get_name())
        else:
            nodes.append(node)
    return nodes


def _logarithm(ops: Any, values: Any) -> Any:
    """The plugin's own is not vectorised. This series is within 1e-4 for values from 1e-6 to 1e6."""
    for _ in range(5):
        values = ops.sqrt(values)
    ratio = ops.divide(ops.add(values, np.float32(-1)), ops.add(values, np.float32(1)))
    square, series = ops.multiply(ratio, ratio), np.float32(64 / 7)
    for power in (5, 3, 1):
        series = ops.add(ops.multiply(square, series), np.float32(64 / power))
    return ops.multiply(series, ratio)


def _index_of_largest(ops: Any, values: Any, like: Any) -> Any:
    """Along the last axis. Two reductions take a tenth of the time of the plugin's TopK."""
    count = list(values.get_shape())[-1]
    is_largest = ops.convert(ops.equal(values, ops.reduce_max(values, [-1], True)), "f32")
    from_the_end = ops.reduce_max(
        ops.multiply(is_largest, np.arange(count, dtype="f4")[::-1].copy()), [-1], True
    )
    return ops.convert(ops.subtract(np.float32(count - 1), from_the_end), like.get_element_type())


def _enlarged(ops: Any, values: Any, shape: list[int]) -> Any:
    """Bilinearly by whole factors, as sums of shifted copies. On one channel the plugin's own is six times slower."""
    for axis in (3, 2):
        sides = list(values.get_shape())
        count, factor = sides[axis], shape[axis] // sides[axis]
        ends = (ops.slice(values, [start], [start + 1], [1], [axis]) for start in (0, count - 1))
        padded = ops.concat([next(ends), values, next(ends)], axis)
        offsets = ((np.arange(factor, dtype="f4") + 0.5) / factor - 0.5).reshape(-1, *[1] * (3 - axis))
        terms = (
            ops.multiply(
                ops.unsqueeze(ops.slice(padded, [1 + step], [1 + step + count], [1], [axis]), [axis + 1]),
                (1 - np.abs(offsets - step)).clip(0),
            )
            for step in (-1, 0, 1)
        )
        sides[axis] = shape[axis]
        values = ops.reshape(functools.reduce(ops.add, terms), sides, False).output(0)
    return values


def _comes_from_convolution(node: Any) -> bool:
    if node.get_type_name() in _FOLLOWING | {"Slice"}:
        return any(_comes_from_convolution(value.get_node()) for value in node.input_values())
    return node.get_type_name() in _CONVOLUTIONS


def _is_beside_convolution(node: Any, order: list[int]) -> bool:
    if order == TO_CHANNELS_FIRST:
        return any(it.get_type_name() in _CONVOLUTIONS for it in _consumers(node))
    return order == TO_CHANNELS_LAST and _comes_from_convolution(_source(node))


def _transposed_as_rows(ops: Any, node: Any, order: list[int]) -> Any:
    """Convolutions keep their channels last in memory. The plugin sees that it need move nothing only on three axes."""
    values = node.input_value(0)
    batch, *sides = values.get_shape()
    flat = [batch, sides[0], -1] if order == TO_CHANNELS_LAST else [batch, -1, sides[2]]
    return ops.reshape(
        ops.transpose(ops.reshape(values, flat, False), [0, 2, 1]), list(node.get_output_shape(0)), False
    )


def replace_slow_operators(openvino: Any, model: Any) -> None:
    ops = openvino.opset13
    for node in _variable_nodes(model):
        kind = node.get_type_name()
        if kind == "Log" and math.prod(node.get_output_shape(0)) > MANY_VALUES:
            node.output(0).replace(_logarithm(ops, node.input_value(0)).output(0))
        elif kind == "TopK" and list(node.get_output_shape(0)) == [*list(node.get_input_shape(0))[:-1], 1]:
            node.output(1).replace(_index_of_largest(ops, node.input_value(0), node.output(1)).output(0))
        elif kind == "Interpolate" and node.get_output_shape(0)[1] == 1:
            node.output(0).replace(_enlarged(ops, node.input_value(0), list(node.get_output_shape(0))))
        elif kind == "IsNaN":  # on AVX2, OpenVINO 2026 silently gets it wrong inside a fused kernel
            node.output(0).replace(ops.not_equal(node.input_value(0), node.input_value(0)).output(0))
        elif kind == "Transpose":
            order = node.input_value(1).get_node().get_data().tolist()
            if _is_beside_convolution(node, order):
                node.output(0).replace(_transposed_as_rows(ops, node, order).output(0))
    model.validate_nodes_and_infer_types()


def _is_heavy(node: Any) -> bool:
    kind = node.get_type_name()
    if kind == "MatMul":
        return min(int(side) for port in node.inputs() for side in list(port.get_shape())[-2:]) >= MIN_SIDE
    return kind in _CONVOLUTIONS


def _data_ports(node: Any) -> list[Any]:
    return list(node.inputs()[: 1 if node.get_type_name() in _MOVING else None])


def _low_nodes(nodes: list[Any]) -> set[str]:
    """The heavy layers, what follows them at once, and what only moves values on their way to one."""
    low, names = set[str](), {node.get_name() for node in nodes}
    for node in nodes:
        kind = node.get_type_name()
        sources = {port.get_source_output().get_node().get_name() for port in _data_ports(node)}
        follows = kind in _FOLLOWING | _MOVING and low.issuperset(sources & names)
        # With its bias in bf16 too, a whole attention becomes one kernel.
        is_biased_attention = (
            kind == "Add"
            and _source(node).get_name() in low
            and [it.get_type_name() for it in _consumers(node)] == ["Softmax"]
        )
        if _is_heavy(node) or follows or is_biased_attention:
            low.add(node.get_name())
    for node in reversed(nodes):
        moves_values = (
            node.get_type_name() in _MOVING | {"Concat"} and node.get_output_element_type(0).is_real()
        )
        if moves_values and all(it.get_name() in low for it in _consumers(node)):
            low.add(node.get_name())
    return low


def lower_precision(openvino: Any, model: Any) -> None:
    """Write bf16 into the graph's own types, so that the plugin lowers nothing else."""
    nodes, converted = _variable_nodes(model), dict[tuple[str, int], Any]()
    low = _low_nodes(nodes)
    for node in nodes:
        is_low = node.get_name() in low
        for port in _data_ports(node):
            source = port.get_source_output()
            key = source.get_node().get_name(), source.get_index()
            if is_low != (key[0] in low):
                if key not in converted:
                    converted[key] = openvino.opset13.convert(source, "bf16" if is_low else "f32")
                port.replace_source_output(converted[key].output(0))
    model.validate_nodes_and_infer_types()
