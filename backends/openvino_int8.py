"""Running a graph's learned layers in int8, which on AVX2 is twice as quick as fp32."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sccm.geometry.sphere import Array

TOP_LEVEL = 255
TOP_WEIGHT = 63  # without VNNI, two products are added in 16 bits, and larger ones would saturate


def _rounded(kernel: Array) -> tuple[Array, Array]:
    """Whole numbers, and a scale for each output channel."""
    scales = np.abs(kernel).max((1, 2, 3), keepdims=True) / TOP_WEIGHT + np.float32(1e-12)
    return np.rint(kernel / scales).astype(np.int8), scales


def _convolution(ops: Any, levels: Any, kernel: Array, low: float, step: float, **shape: Any) -> Any:
    """Of the values `low` + `step` x `levels`."""
    whole, scales = _rounded(kernel)
    weights = ops.multiply(ops.convert(ops.constant(whole), "f32"), scales * np.float32(step))
    found = ops.convolution(levels, weights, **shape)
    offsets = np.float32(low) * (whole * scales).sum((1, 2, 3))
    return ops.add(found, offsets[None, :, None, None]) if low else found


def _quantised(ops: Any, layer: Any, low: float, high: float) -> Any:
    values, weights = layer.input_value(0), layer.input_value(1).get_node().get_data()
    ends = (np.float32(end) for end in (low, high, 0, TOP_LEVEL))
    levels, step = ops.fake_quantize(values, *ends, TOP_LEVEL + 1), (high - low) / TOP_LEVEL
    if layer.get_type_name() == "Convolution":
        shape = {
            name: layer.get_attributes()[name] for name in ("strides", "pads_begin", "pads_end", "dilations")
        }
        return _convolution(ops, levels, weights, low, step, **shape)
    # The plugin's int8 matrix product is no quicker than fp32, but its 1x1 convolution is.
    inputs, outputs = weights.shape
    maps = ops.transpose(ops.reshape(levels, [1, -1, inputs], False), [0, 2, 1])
    maps = ops.reshape(maps, [1, inputs, -1, math.gcd(maps.get_output_shape(0)[2], 32)], False)
    shape = {"strides": [1, 1], "pads_begin": [0, 0], "pads_end": [0, 0], "dilations": [1, 1]}
    maps = _convolution(ops, maps, weights.T[..., None, None].copy(), low, step, **shape)
    rows = ops.transpose(ops.reshape(maps, [1, outputs, -1], False), [0, 2, 1])
    return ops.reshape(rows, list(layer.get_output_shape(0)), False)


def quantise(openvino: Any, model: Any, ranges: Mapping[str, Sequence[float]]) -> None:
    """Round the layers whose inputs have a range. What lies between them stays in fp32."""
    layers = [
        (layer, ranges[name])
        for layer in model.get_ordered_ops()
        if layer.get_type_name() in ("Convolution", "MatMul")
        and layer.input_value(1).get_node().get_type_name() == "Constant"
        for name in layer.input_value(0).get_names() & ranges.keys()
    ]
    for layer, (low, high) in layers:
        # Padding is level zero, which is the value zero only for an input that is never negative.
        if high > low and not (low and any(layer.get_attributes().get("pads_begin", ()))):
            layer.output(0).replace(_quantised(openvino.opset13, layer, low, high).output(0))
    model.validate_nodes_and_infer_types()
