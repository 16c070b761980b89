"""OpenVINO. The heavy layers use bf16 if the processor has it, and else int8. Coordinates stay fp32."""

import contextlib
import hashlib
import io
import platform
import sys
import threading
from queue import SimpleQueue
from typing import Any

import numpy as np

from sccm import __version__
from sccm.backends.exports import Export
from sccm.backends.openvino_int8 import quantise
from sccm.backends.openvino_rewrites import lower_precision, replace_slow_operators
from sccm.base.errors import ModelError, UnavailableError, require
from sccm.base.files import cache_folder, write_bytes
from sccm.base.machine import usable_cores
from sccm.base.parallel import most_callers, share_of_threads
from sccm.base.spec import has_weights
from sccm.geometry.sphere import Array

_first_inference = threading.Lock()


def _import_openvino() -> Any:
    # Without its telemetry package, OpenVINO falls back to a stub that sends nothing.
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
    return require("openvino", "openvino")


def _computes_in_bf16(openvino: Any, core: Any) -> bool:
    """The plugin lists bf16 even where ONEDNN_MAX_CPU_ISA makes it compute in fp32, so a product is tried."""
    if "BF16" not in core.get_property("CPU", "OPTIMIZATION_CAPABILITIES"):
        return False
    sides = [openvino.opset13.parameter([32, 32], openvino.Type.bf16) for _ in range(2)]
    product = openvino.Model([openvino.opset13.matmul(*sides, False, False)], sides)
    settings = {"INFERENCE_PRECISION_HINT": openvino.Type.dynamic, "INFERENCE_NUM_THREADS": 1}
    layers = [
        node.get_rt_info()
        for node in core.compile_model(product, "CPU", settings).get_runtime_model().get_ops()
    ]
    return any(
        (layer["layerType"].astype(str), layer["runtimePrecision"].astype(str)) == ("MatMul", "bf16")
        for layer in layers
    )


class OpenVINOBackend:
    name = "openvino"

    def __init__(self, export: Export, threads: int | None = None, only_bf16: bool = False) -> None:
        if export.spec.preset == "paper" or export.precision != "fp32":
            raise UnavailableError(
                "The openvino backend runs fp32 exports of the compact and medium presets only. Use cpu."
            )
        self._openvino = _import_openvino()
        self._core = self._openvino.Core()
        if platform.machine().lower() not in ("x86_64", "amd64"):
            raise UnavailableError("The openvino backend needs an x86 processor. Use cpu.")
        self._has_bf16 = _computes_in_bf16(self._openvino, self._core)
        if only_bf16 and not self._has_bf16:
            raise UnavailableError("This processor has no bf16.")
        self._ranges = {} if self._has_bf16 else export.details.get("ranges", {})
        self.spec, self._export = export.spec, export
        self.precision = "bf16" if self._has_bf16 else "int8" if self._ranges else "fp32"
        self.device = "cpu" if self.precision == "fp32" else f"cpu ({self.precision})"
        # Graphs take seconds to compile. A cached bake keeps them, and any other export gets a folder like a bake's.
        processor = self._core.get_property("CPU", "FULL_DEVICE_NAME")
        made_for = repr(
            [
                export.graph_sha256,
                self._ranges,
                __version__,
                self._openvino.__version__,
                processor,
                self.precision,
            ]
        )
        name, is_bake = (
            hashlib.sha256(made_for.encode()).hexdigest()[:20],
            export.path.is_relative_to(cache_folder()),
        )
        self._cache = (export.path.with_name("openvino") if is_bake else cache_folder() / "models") / name
        self._threads = threads or usable_cores()
        self.halves = self._threads > 1
        self._requests, self._compiling = dict[tuple[str, int, int], SimpleQueue[Any]](), threading.Lock()
        # Two threads that make a process's first inference together deadlock in the bindings' set-up.
        with _first_inference:
            value = self._openvino.opset13.parameter([1], np.float32)
            nothing = self._openvino.Model([self._openvino.opset13.relu(value)], [value])
            self._core.compile_model(nothing, "CPU", {"INFERENCE_NUM_THREADS": 1})([np.zeros(1, np.float32)])

    def _read(self, graph: str, batch: int) -> Any:
        try:
            model = self._core.read_model(path := self._export.graph(graph))
            model.reshape(
                {
                    port: [batch, *(side.get_length() for side in list(port.partial_shape)[1:])]
                    for port in model.inputs
                }
            )
            quantise(self._openvino, model, self._ranges.get(graph, {}))
            replace_slow_operators(self._openvino, model)
            if self._has_bf16 and has_weights(graph):
                lower_precision(self._openvino, model)
        except RuntimeError as error:
            raise ModelError(f"OpenVINO cannot load {path}: {error}") from error
        return model

    def _compiled(self, graph: str, batch: int, settings: dict[str, Any], name: str) -> Any:
        """From the cache if it is there and sound."""
        with contextlib.suppress(OSError, RuntimeError):
            digest, blob = (stored := (self._cache / name).read_bytes())[:32], stored[32:]
            if hashlib.sha256(blob).digest() == digest:
                return self._core.import_model(io.BytesIO(blob), "CPU", settings)
        compiled = self._core.compile_model(self._read(graph, batch), "CPU", settings)
        with contextlib.suppress(OSError, RuntimeError):  # a cache may be read-only
            compiled.export_model(file := io.BytesIO())
            write_bytes(self._cache / name, hashlib.sha256(file.getbuffer()).digest() + file.getbuffer())
        return compiled

    def _compile(self, graph: str, batch: int, threads: int) -> SimpleQueue[Any]:
        """A request for each caller that may run at once."""
        streams, types = min(max(usable_cores() // threads, 1), most_callers()), self._openvino.Type
        settings = {
            "NUM_STREAMS": streams,
            "INFERENCE_PRECISION_HINT": types.dynamic if self._has_bf16 and has_weights(graph) else types.f32,
            "INFERENCE_NUM_THREADS": streams * threads,
            "ENABLE_CPU_PINNING": False,
        }
        compiled = self._compiled(graph, batch, settings, f"{graph}-{batch}-{streams}x{threads}.blob")
        requests = SimpleQueue[Any]()
        for _ in range(streams):
            requests.put(compiled.create_infer_request())
        return requests

    def run(self, graph: str, inputs: dict[str, Array]) -> list[Array]:
        """A graph is compiled when it is first needed, for all the threads or for a share of them."""
        key = graph, len(next(iter(inputs.values()))), share_of_threads(self._threads)
        if key not in self._requests:
            with self._compiling:
                self._requests[key] = self._requests.get(key) or self._compile(*key)
        idle = self._requests[key]
        request = idle.get()
        try:
            return list(request.infer(self.spec.completed(graph, inputs), share_inputs=True).to_tuple())
        finally:
            idle.put(request)

    def close(self) -> None:
        self._requests.clear()
