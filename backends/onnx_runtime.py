"""ONNX Runtime on the CPU or on CUDA."""

import threading
from pathlib import Path
from typing import Any

from sccm.backends.exports import Export
from sccm.base.errors import AbsentError, ModelError, UnavailableError
from sccm.base.machine import usable_cores
from sccm.base.parallel import share_of_threads
from sccm.base.spec import BATCH
from sccm.geometry.sphere import Array

_PROVIDERS = {"cpu": "CPUExecutionProvider", "cuda": "CUDAExecutionProvider"}
# TF32 would round coordinates to 10 bits in matrix products.
_SETTINGS: dict[str, dict[str, str]] = {"cpu": {}, "cuda": {"use_tf32": "0"}}
_GPU_REMEDY = "It needs an NVIDIA GPU with its driver, and 'make install-gpu'."


def check_provider(name: str) -> None:
    import onnxruntime

    if _PROVIDERS[name] not in onnxruntime.get_available_providers():
        raise AbsentError(f"This ONNX Runtime has no {_PROVIDERS[name]}. {_GPU_REMEDY}")
    onnxruntime.disable_telemetry_events()
    if name == "cuda":
        onnxruntime.preload_dlls()


def open_session(
    path: Path, name: str, batch: int, threads: int, settings: dict[str, str] | None = None
) -> Any:
    import onnxruntime

    options, provider = onnxruntime.SessionOptions(), _PROVIDERS[name]
    options.intra_op_num_threads, options.log_severity_level = threads, 3
    options.add_free_dimension_override_by_name(BATCH, batch)
    # Each graph has its own pool, which must not spin on the cores that the next stage needs.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    try:
        session = onnxruntime.InferenceSession(
            str(path), options, [(provider, _SETTINGS[name] | (settings or {}))]
        )
    except Exception as error:  # its exceptions share no other base
        if name == "cuda":
            raise UnavailableError(f"{provider} did not start: {error}. {_GPU_REMEDY}") from error
        raise ModelError(f"ONNX Runtime cannot load {path}: {error}") from error
    if session.get_providers()[0] != provider:  # it falls back to the CPU without raising
        raise UnavailableError(f"{provider} did not start. {_GPU_REMEDY}")
    session.disable_fallback()
    return session


class OnnxRuntimeBackend:
    """Every call copies its inputs in and its outputs out, and runs by itself."""

    def __init__(self, export: Export, name: str = "cpu", threads: int | None = None) -> None:
        check_provider(name)
        self.name, self.device, self.spec, self._export = name, name, export.spec, export
        self.precision, self._threads, self._lock = (
            export.precision,
            threads or usable_cores(),
            threading.Lock(),
        )
        self.halves = name == "cpu" and self._threads > 1 and bool(self.spec.align_rows)
        self.resamples_slowly = name == "cpu"
        self._sessions = dict[tuple[str, int, int], Any]()
        self._session_for("encode", 1)

    def _session_for(self, graph: str, batch: int) -> Any:
        """A graph is loaded when it is first needed, for all the threads or for a share of them."""
        threads = share_of_threads(self._threads) if self.halves else self._threads
        with self._lock:
            if (graph, batch, threads) not in self._sessions:
                self._sessions[graph, batch, threads] = open_session(
                    self._export.graph(graph), self.name, batch, threads
                )
            return self._sessions[graph, batch, threads]

    def run(self, graph: str, inputs: dict[str, Array]) -> list[Array]:
        session = self._session_for(graph, len(next(iter(inputs.values()))))
        return list(session.run(None, self.spec.completed(graph, inputs)))

    def close(self) -> None:
        self._sessions.clear()
