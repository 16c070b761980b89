"""Native TensorRT engines."""

import contextlib
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from sccm.backends.buffers import Layout
from sccm.backends.cuda import OTHER_EDITION, CudaError, Gpu, explained
from sccm.backends.device import DeviceBackend, Launch, Loaded
from sccm.backends.exports import Export
from sccm.base.errors import GpuMemoryError, ModelError
from sccm.base.files import cache_folder, write_bytes

_REBUILD = "Rebuild it on this machine with 'sccm export trt'."
_INVALIDITY = {
    "VERSION_MISMATCH": "it is of another version of TensorRT for RTX",
    "UNSUPPORTED_CC": "it was not built for this kind of GPU",
    "OLD_CUDA_DRIVER": "the NVIDIA driver is too old",
    "OLD_CUDA_RUNTIME": "the CUDA runtime is too old",
    "INSUFFICIENT_GPU_MEMORY": "the GPU has too little memory",
    "MALFORMED_ENGINE": "the file is damaged",
    "CUDA_ERROR": "CUDA failed",
}


def _check_validity(gpu: Gpu, runtime: Any, content: bytes, path: Path) -> None:
    """From the header alone. An engine that is only suboptimal here still runs."""
    validity, bits = runtime.get_engine_validity(content[: runtime.engine_header_size])
    if validity == gpu.trt.EngineValidity.INVALID:
        flags = gpu.trt.EngineInvalidityDiagnostics.__members__.items()
        reasons = [_INVALIDITY.get(name, name) for name, flag in flags if int(flag) & int(bits)]
        remedy = OTHER_EDITION if _INVALIDITY["UNSUPPORTED_CC"] in reasons else _REBUILD
        raise ModelError(f"{path} cannot run here: {'; '.join(reasons)}. {remedy}")


class _KernelCache:
    """TensorRT for RTX compiles kernels on the GPU that runs them. Its runtime cache spares later starts that."""

    def __init__(self, gpu: Gpu, engine: Any, digest: str) -> None:
        name = hashlib.sha256(repr([digest, gpu.identity()]).encode()).hexdigest()[:20]
        self._path, self._is_saved = cache_folder() / "tensorrt-kernels" / name, False
        self.config = engine.create_runtime_config()
        self._cache = self.config.create_runtime_cache()
        with contextlib.suppress(OSError):  # one that is refused stays empty, and is replaced
            self._is_saved = bool(self._cache.deserialize(self._path.read_bytes()))
        self.config.set_runtime_cache(self._cache)
        # A capture of our own could freeze the kernels that it falls back on while it compiles.
        self.config.cuda_graph_strategy = gpu.trt.CudaGraphStrategy.WHOLE_GRAPH_CAPTURE

    def save_once(self) -> None:
        if not self._is_saved:
            self._is_saved = True
            with contextlib.suppress(OSError):  # a cache may be read-only
                write_bytes(self._path, bytes(self._cache.serialize()))


def edition_of(export: Export) -> str:
    return "rtx" if "tensorrt_rtx" in export.details.get("built_with", {}) else "datacentre"


class _Launcher:
    """Its first run is captured as a CUDA graph, which the later ones replay."""

    def __init__(self, gpu: Gpu, context: Any, stream: Any, kernels: _KernelCache | None) -> None:
        self._gpu, self.context, self._stream, self._kernels = gpu, context, stream, kernels
        self._has_run, self._replay = False, None

    def _enqueue(self) -> None:
        if not self.context.execute_async_v3(stream_handle=int(self._stream)):
            raise CudaError("TensorRT failed to run the engine; its log says why.")

    def _capture(self) -> None:
        """An engine that cannot be captured is enqueued each time."""
        call, runtime = self._gpu.call, self._gpu.runtime
        call(
            "cudaStreamBeginCapture",
            self._stream,
            runtime.cudaStreamCaptureMode.cudaStreamCaptureModeThreadLocal,
        )
        try:
            is_whole = self.context.execute_async_v3(stream_handle=int(self._stream))
        finally:
            status, captured = runtime.cudaStreamEndCapture(self._stream)
        if not int(status):
            with contextlib.suppress(CudaError):
                self._replay = call("cudaGraphInstantiate", captured, 0) if is_whole else None
            call("cudaGraphDestroy", captured)
        runtime.cudaGetLastError()

    def __call__(self) -> None:
        if self._replay is not None:
            self._gpu.call("cudaGraphLaunch", self._replay, self._stream)
            return
        self._enqueue()
        if not self._has_run:
            self._has_run = True
            self._gpu.call("cudaStreamSynchronize", self._stream)
            self._kernels.save_once() if self._kernels else self._capture()

    def close(self) -> None:
        if self._replay is not None:
            self._gpu.call("cudaGraphExecDestroy", self._replay)
        self.context = None  # before the cache and the engine that it uses
        self._replay = self._kernels = None


class TensorRTBackend(DeviceBackend):
    name = "tensorrt"

    @explained("loading the engines")
    def __init__(self, export: Export) -> None:
        self._gpu, self._engines = Gpu(edition_of(export)), dict[str, tuple[Any, _KernelCache | None]]()
        here = self._gpu.identity()
        built = export.details.get("built_with", here)
        if built != here and self._gpu.edition != "rtx":  # whose engines are portable, and check themselves
            raise ModelError(f"{export.path} was built with {built}, and this machine has {here}. {_REBUILD}")
        self._runtime = self._gpu.trt.Runtime(self._gpu.logger)
        super().__init__(export, self._gpu)

    def _engine(self, graph: str) -> tuple[Any, _KernelCache | None]:
        if graph not in self._engines:
            content, is_rtx = (path := self.export.graph(graph)).read_bytes(), self._gpu.edition == "rtx"
            if is_rtx:
                _check_validity(self._gpu, self._runtime, content, path)
            if (engine := self._runtime.deserialize_cuda_engine(content)) is None:
                raise ModelError(f"TensorRT cannot load {path}. {_REBUILD}")
            self._engines[graph] = (
                engine,
                _KernelCache(self._gpu, engine, self.export.graph_sha256[graph]) if is_rtx else None,
            )
        return self._engines[graph]

    @explained("loading the engines")
    def load(self, graph: str, size: int, stream: Any, cleanup: contextlib.ExitStack) -> Loaded:
        """Each size has a context, and they share the engine."""
        (engine, kernels), trt = self._engine(graph), self._gpu.trt
        launcher = _Launcher(
            self._gpu, engine.create_execution_context(*[kernels.config] if kernels else []), stream, kernels
        )
        cleanup.callback(launcher.close)
        if launcher.context is None:
            raise GpuMemoryError
        names = [*map(engine.get_tensor_name, range(engine.num_io_tensors))]
        for name in (name for name in names if engine.get_tensor_mode(name) == trt.TensorIOMode.INPUT):
            if not launcher.context.set_input_shape(name, (size, *tuple(engine.get_tensor_shape(name))[1:])):
                raise ModelError(f"{self.export.graph(graph)} takes no batch of {size}. {_REBUILD}")
        shapes = {name: tuple(launcher.context.get_tensor_shape(name)) for name in names}
        layouts = {
            name: Layout(shapes[name], np.dtype(trt.nptype(engine.get_tensor_dtype(name)))) for name in names
        }

        def bind(pointers: dict[str, int]) -> Launch:
            for name, pointer in pointers.items():
                if not launcher.context.set_tensor_address(name, pointer):
                    raise CudaError(f"TensorRT refused the buffer of {name} in {self.export.graph(graph)}.")
            return launcher

        return Loaded(layouts, bind)

    def close(self) -> None:
        super().close()
        self._engines.clear()
        self._runtime = None
