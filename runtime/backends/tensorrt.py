"""Native TensorRT engines."""

import contextlib
import hashlib
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sccm.base.errors import ModelError
from sccm.base.files import cache_folder, write_bytes
from sccm.geometry.sphere import Array
from sccm.runtime.backends.cuda import CudaError, Gpu, explained
from sccm.runtime.exports import Export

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


@dataclass(frozen=True)
class _Buffer:
    shape: tuple[int, ...]
    dtype: Any
    pointer: int


def _check_validity(gpu: Gpu, runtime: Any, content: bytes, path: Path) -> None:
    """From the header alone. An engine that is only suboptimal here still runs."""
    validity, bits = runtime.get_engine_validity(content[: runtime.engine_header_size])
    if validity == gpu.trt.EngineValidity.INVALID:
        flags = gpu.trt.EngineInvalidityDiagnostics.__members__.items()
        reasons = [_INVALIDITY.get(name, name) for name, flag in flags if int(flag) & int(bits)]
        raise ModelError(f"{path} cannot run here: {'; '.join(reasons)}. {_REBUILD}")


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

    def save_once(self) -> None:
        if not self._is_saved:
            self._is_saved = True
            with contextlib.suppress(OSError):  # a cache may be read-only
                write_bytes(self._path, bytes(self._cache.serialize()))


def edition_of(export: Export) -> str:
    return "rtx" if "tensorrt_rtx" in export.details.get("built_with", {}) else "datacentre"


class _Engine:
    """One graph with its context and its device buffers, which are allocated once."""

    def __init__(
        self, gpu: Gpu, runtime: Any, path: Path, digest: str, cleanup: contextlib.ExitStack
    ) -> None:
        self._gpu, self.inputs, self.outputs = gpu, dict[str, _Buffer](), dict[str, _Buffer]()
        content, self._kernels = path.read_bytes(), None
        if gpu.edition == "rtx":
            _check_validity(gpu, runtime, content, path)
        self._engine, self._context = runtime.deserialize_cuda_engine(content), None
        if self._engine is None:
            raise ModelError(f"TensorRT cannot load {path}. {_REBUILD}")
        cleanup.callback(self._release)
        if gpu.edition == "rtx":
            self._kernels = _KernelCache(gpu, self._engine, digest)
        self._context = self._engine.create_execution_context(
            *[self._kernels.config] if self._kernels else []
        )
        if self._context is None:
            raise CudaError(f"TensorRT cannot make a context for {path}. Free some GPU memory.")
        for name in map(self._engine.get_tensor_name, range(self._engine.num_io_tensors)):
            shape = tuple(self._engine.get_tensor_shape(name))
            dtype = np.dtype(gpu.trt.nptype(self._engine.get_tensor_dtype(name)))
            pointer = gpu.call("cudaMalloc", int(np.prod(shape)) * dtype.itemsize)
            cleanup.callback(gpu.call, "cudaFree", pointer)
            if not self._context.set_tensor_address(name, int(pointer)):
                raise CudaError(f"TensorRT refused the buffer of {name} in {path}.")
            is_input = self._engine.get_tensor_mode(name) == gpu.trt.TensorIOMode.INPUT
            (self.inputs if is_input else self.outputs)[name] = _Buffer(shape, dtype, int(pointer))

    def _release(self) -> None:
        self._context = None  # before the cache and the engine that it uses
        self._kernels = None
        self._engine = None

    def run(self, inputs: dict[str, Array], names: list[str], stream: Any) -> list[Array]:
        call, kinds = self._gpu.call, self._gpu.runtime.cudaMemcpyKind
        given = {name: np.ascontiguousarray(value) for name, value in inputs.items()}
        expected = {name: (buffer.shape, buffer.dtype) for name, buffer in self.inputs.items()}
        if {name: (value.shape, value.dtype) for name, value in given.items()} != expected:
            raise ModelError(f"The engine takes {expected}, not what it was given. {_REBUILD}")
        outputs = [self.outputs[name] for name in names]
        results = [np.empty(buffer.shape, buffer.dtype) for buffer in outputs]
        try:
            for name, value in given.items():
                to = self.inputs[name].pointer
                call(
                    "cudaMemcpyAsync",
                    to,
                    value.ctypes.data,
                    value.nbytes,
                    kinds.cudaMemcpyHostToDevice,
                    stream,
                )
            assert self._context is not None
            if not self._context.execute_async_v3(stream_handle=int(stream)):
                raise CudaError("TensorRT failed to run the engine; its log says why.")
            for value, buffer in zip(results, outputs, strict=True):
                call(
                    "cudaMemcpyAsync",
                    value.ctypes.data,
                    buffer.pointer,
                    value.nbytes,
                    kinds.cudaMemcpyDeviceToHost,
                    stream,
                )
        finally:  # the host arrays must outlive every copy in flight
            call("cudaStreamSynchronize", stream)
        if self._kernels:
            self._kernels.save_once()
        return results


class TensorRTBackend:
    name = "tensorrt"

    @explained("loading the engines")
    def __init__(self, export: Export) -> None:
        self.spec, self._gpu, self._lock = export.spec, Gpu(edition_of(export)), threading.Lock()
        here = self._gpu.identity()
        built = export.details.get("built_with", here)
        if built != here and self._gpu.edition != "rtx":  # whose engines are portable, and check themselves
            raise ModelError(f"{export.path} was built with {built}, and this machine has {here}. {_REBUILD}")
        self.device = here["gpu"]
        self._runtime = self._gpu.trt.Runtime(self._gpu.logger)
        with contextlib.ExitStack() as cleanup:
            self._stream = self._gpu.call("cudaStreamCreate")
            cleanup.callback(self._gpu.call, "cudaStreamDestroy", self._stream)
            self._engines = {
                name: _Engine(
                    self._gpu, self._runtime, export.graph(name), export.graph_sha256[name], cleanup
                )
                for name in self.spec.graphs
            }
            self._cleanup = cleanup.pop_all()

    def run(self, graph: str, inputs: dict[str, Array]) -> list[Array]:
        inputs = self.spec.completed(graph, inputs)
        with self._lock:  # a context serves one thread at a time
            self._gpu.select()
            return self._engines[graph].run(inputs, self.spec.outputs(graph), self._stream)

    def close(self) -> None:
        with self._lock:
            self._gpu.select()
            self._engines.clear()
            self._cleanup.close()
            self._runtime = None
