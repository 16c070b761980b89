"""The values that reach a graph's learned layers, which a backend must know to run them in int8."""

import numpy as np
import onnx

from sccm.geometry.sphere import Array

Ranges = dict[str, tuple[float, float]]  # by the name of a layer's input
LEAST_WEIGHTS = 4096  # a smaller layer gains less than rounding its input costs
HEADROOM = 1.2  # other pictures reach further than the sample pair


def _layer_inputs(model: onnx.ModelProto) -> list[str]:
    sizes = {weights.name: np.prod(weights.dims) for weights in model.graph.initializer}
    return sorted(
        {
            node.input[0]
            for node in model.graph.node
            if node.op_type in ("Conv", "MatMul") and sizes.get(node.input[1], 0) >= LEAST_WEIGHTS
        }
    )


def measure_ranges(model: onnx.ModelProto, examples: list[dict[str, Array]]) -> Ranges:
    """Each holds zero, and all that the examples bring."""
    import onnxruntime

    names, probe = _layer_inputs(model), onnx.ModelProto()
    if not names:
        return {}
    probe.CopyFrom(model)
    probe.graph.output.extend(onnx.ValueInfoProto(name=name) for name in names)
    session = onnxruntime.InferenceSession(probe.SerializeToString(), providers=["CPUExecutionProvider"])
    ends = np.array([[(part.min(), part.max()) for part in session.run(names, each)] for each in examples])
    lows, highs = HEADROOM * ends.min((0, 2), initial=0), HEADROOM * ends.max((0, 2), initial=0)
    return {name: (float(low), float(high)) for name, low, high in zip(names, lows, highs, strict=True)}
