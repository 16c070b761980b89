"""What NVIDIA's own parser makes of an export, against what its ONNX files say."""

import onnx

from sccm.backends.cuda import TensorRT
from sccm.base.spec import has_weights
from sccm.export.half import to_mixed_precision
from sccm.export.tensorrt import parse


def _declared(items):
    tensors = {item.name: item.type.tensor_type for item in items}
    return {
        name: (
            tuple(side.dim_value or -1 for side in kind.shape.dim),
            onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type),
        )
        for name, kind in tensors.items()
    }


def check_parsed(export, precision, folder):
    tensorrt = TensorRT("rtx")
    trt = tensorrt.trt
    for name in export.graph_sha256:
        model = onnx.load(export.graph(name))
        onnx.save(
            to_mixed_precision(model) if (is_half := precision == "fp16" and has_weights(name)) else model,
            folder / "parsed.onnx",
        )
        parsed = parse(tensorrt, folder / "parsed.onnx")
        network = parsed.network
        inputs, outputs = (
            {
                tensor.name: (tuple(tensor.shape), trt.nptype(tensor.dtype))
                for tensor in map(get, range(count))
            }
            for get, count in (
                (network.get_input, network.num_inputs),
                (network.get_output, network.num_outputs),
            )
        )
        assert inputs == _declared(model.graph.input) and outputs == _declared(model.graph.output)
        assert list(outputs) == export.spec.outputs(name)

        layers = [network.get_layer(at) for at in range(network.num_layers)]
        samplers = [layer for layer in layers if layer.type == trt.LayerType.GRID_SAMPLE]
        assert len(samplers) == sum(node.op_type == "GridSample" for node in model.graph.node)
        for layer in samplers:
            layer.__class__ = trt.IGridSampleLayer
            assert layer.interpolation_mode == trt.InterpolationMode.LINEAR and not layer.align_corners

        def types_of(*kinds, layers=layers):
            return {layer.get_output(0).dtype for layer in layers if layer.type in kinds}

        exact = trt.LayerType.GRID_SAMPLE, trt.LayerType.NORMALIZATION
        assert types_of(*exact) <= {trt.float32}
        heavy = types_of(trt.LayerType.CONVOLUTION, trt.LayerType.MATRIX_MULTIPLY)
        assert heavy and (trt.float16 in heavy) == is_half
