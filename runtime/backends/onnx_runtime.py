"""ONNX Runtime on the CPU or on CUDA."""

from typing import Any

from sccm.base.errors import ModelError, UnavailableError
from sccm.base.machine import usable_cores
from sccm.geometry.sphere import Array
from sccm.runtime.exports import Export

_PROVIDERS = {"cpu": "CPUExecutionProvider", "cuda": "CUDAExecutionProvider"}
_GPU_REMEDY = "It needs an NVIDIA GPU with its driver, and 'make install-gpu'."


class OnnxRuntimeBackend:
    def __init__(self, export: Export, name: str = "cpu", threads: int | None = None) -> None:
        import onnxruntime

        self.name, self.device, self.spec = name, name, export.spec
        provider = _PROVIDERS[name]
        if provider not in onnxruntime.get_available_providers():
            raise UnavailableError(f"This ONNX Runtime has no {provider}. {_GPU_REMEDY}")
        onnxruntime.disable_telemetry_events()
        if name == "cuda":
            onnxruntime.preload_dlls()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads or usable_cores()
        options.log_severity_level = 3
        # Each graph has its own pool, which must not spin on the cores that the next stage needs.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        self._sessions: dict[str, Any] = {}
        for graph in self.spec.graphs:
            try:
                session = onnxruntime.InferenceSession(str(export.graph(graph)), options, [provider])
            except Exception as error:  # its exceptions share no other base
                if name == "cuda":
                    raise UnavailableError(f"{provider} did not start: {error}. {_GPU_REMEDY}") from error
                raise ModelError(f"ONNX Runtime cannot load {export.graph(graph)}: {error}") from error
            if session.get_providers()[0] != provider:  # it falls back to the CPU without raising
                raise UnavailableError(f"{provider} did not start. {_GPU_REMEDY}")
            session.disable_fallback()
            self._sessions[graph] = session

    def run(self, graph: str, inputs: dict[str, Array]) -> list[Array]:
        return list(self._sessions[graph].run(None, self.spec.completed(graph, inputs)))

    def close(self) -> None:
        self._sessions.clear()
