"""OpenVINO. Where the processor has bf16, the heavy layers use it; whatever holds a coordinate stays fp32."""

import platform
import sys
import threading
from queue import SimpleQueue
from typing import Any

import numpy as np

from sccm.base.errors import ModelError, UnavailableError, require
from sccm.base.machine import usable_cores
from sccm.geometry.sphere import Array
from sccm.runtime.exports import Export

MOST_STREAMS = 4
MIN_SIDE = 16  # a narrower product holds rays or offsets
_FOLLOWING = {"Add", "Relu", "Clamp", "Gelu", "Softmax"}
_MOVING = {"Transpose", "Reshape", "Gather", "GatherElements"}  # only their first input is data
_first_inference = threading.Lock()


def _import_openvino() -> Any:
    # Without its telemetry package, OpenVINO falls back to a stub that sends nothing.
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
    return require("openvino", "openvino")


def _is_heavy(node: Any) -> bool:
    kind = node.get_type_name()
    if kind == "MatMul":
        return min(int(side) for port in node.inputs() for side in list(port.get_shape())[-2:]) >= MIN_SIDE
    return kind in ("Convolution", "GroupConvolution")


def _is_constant(node: Any, known: set[str]) -> bool:
    sources = [value.get_node().get_name() for value in node.input_values()]
    return node.get_type_name() in ("Constant", "ShapeOf") or (bool(sources) and known.issuperset(sources))


def _lower_precision(openvino: Any, model: Any) -> None:
    """Write bf16 into the graph's own types, so that the plugin lowers nothing else."""
    low, constants, converted = set[str](), set[str](), dict[tuple[str, int], Any]()
    for node in model.get_ordered_ops():
        if _is_constant(node, constants):
            constants.add(node.get_name())
            continue
        kind = node.get_type_name()
        ports = node.inputs()[: 1 if kind in _MOVING else None]
        variable = {port.get_source_output().get_node().get_name() for port in ports} - constants
        lowered = _is_heavy(node) or (
            kind in _FOLLOWING | _MOVING and bool(variable) and low.issuperset(variable)
        )
        for port in ports:
            source = port.get_source_output()
            key = source.get_node().get_name(), source.get_index()
            if lowered != (key[0] in low):
                if key not in converted:
                    converted[key] = openvino.opset13.convert(
                        source, openvino.Type.bf16 if lowered else openvino.Type.f32
                    )
                port.replace_source_output(converted[key].output(0))
        if lowered:
            low.add(node.get_name())
    model.validate_nodes_and_infer_types()


class OpenVINOBackend:
    name = "openvino"

    def __init__(self, export: Export, threads: int | None = None, only_bf16: bool = False) -> None:
        if (export.spec.preset, export.precision) != ("compact", "fp32"):
            raise UnavailableError(
                "The openvino backend runs fp32 exports of the compact preset only. Use cpu."
            )
        openvino = _import_openvino()
        core = openvino.Core()
        if platform.machine().lower() not in ("x86_64", "amd64"):
            raise UnavailableError("The openvino backend needs an x86 processor. Use cpu.")
        has_bf16 = "BF16" in core.get_property("CPU", "OPTIMIZATION_CAPABILITIES")
        if only_bf16 and not has_bf16:
            raise UnavailableError("Without bf16, OpenVINO is used only when it is asked for.")
        self.device = "cpu (bf16)" if has_bf16 else "cpu"
        threads = threads or usable_cores()
        streams = min(max(usable_cores() // threads, 1), MOST_STREAMS)  # callers that may run at once
        settings = {
            "NUM_STREAMS": streams,
            "INFERENCE_PRECISION_HINT": openvino.Type.dynamic if has_bf16 else openvino.Type.f32,
            "INFERENCE_NUM_THREADS": streams * threads,
            "ENABLE_CPU_PINNING": False,
        }
        self.spec, self._requests = export.spec, {graph: SimpleQueue[Any]() for graph in export.spec.graphs}
        for graph in self.spec.graphs:
            try:
                model = core.read_model(export.graph(graph))
                if has_bf16:
                    _lower_precision(openvino, model)
                # In fp32, OpenVINO 2026 fuses the matching graph into kernels that silently give nonsense.
                unfused = {"SNIPPETS_MODE": "DISABLE"} if graph == "match" and not has_bf16 else {}
                compiled = core.compile_model(model, "CPU", settings | unfused)
                for _ in range(streams):
                    self._requests[graph].put(compiled.create_infer_request())
            except RuntimeError as error:
                raise ModelError(f"OpenVINO cannot load {export.graph(graph)}: {error}") from error
        # Two threads that make a process's first inference together deadlock in the bindings' set-up.
        with _first_inference:
            self.run("encode", {"image": np.zeros((1, self.spec.rows, 2 * self.spec.rows, 3), np.uint8)})

    def run(self, graph: str, inputs: dict[str, Array]) -> list[Array]:
        idle = self._requests[graph]
        request = idle.get()
        try:
            return list(request.infer(self.spec.completed(graph, inputs)).to_tuple())
        finally:
            idle.put(request)

    def close(self) -> None:
        self._requests.clear()
