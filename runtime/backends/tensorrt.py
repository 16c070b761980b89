"""Native TensorRT engines."""

import contextlib
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sccm.base.errors import ModelError
from sccm.geometry.sphere import Array
from sccm.runtime.backends.cuda import CudaError, Gpu, explained
from sccm.runtime.exports import Export

_REBUILD = "Rebuild it on this machine with 'sccm export trt'."


@dataclass(frozen=True)
class _Buffer:
    shape: tuple[int, ...]
    dtype: Any
    pointer: int


class _Engine:
    """One graph with its context and its device buffers, which are allocated once."""

    def __init__(self, gpu: Gpu, runtime: Any, path: Path, cleanup: contextlib.ExitStack) -> None:
        self._gpu, self.inputs, self.outputs = gpu, dict[str, _Buffer](), dict[str, _Buffer]()
        self._engine, self._context = runtime.deserialize_cuda_engine(path.read_bytes()), None
        if self._engine is None:
            raise ModelError(f"TensorRT cannot load {path}. {_REBUILD}")
        cleanup.callback(self._release)
        self._context = self._engine.create_execution_context()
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
        self._context = None  # before the engine that it belongs to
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
        return results


class TensorRTBackend:
    name = "tensorrt"

    @explained("loading the engines")
    def __init__(self, export: Export) -> None:
        self.spec, self._gpu, self._lock = export.spec, Gpu(), threading.Lock()
        here = self._gpu.identity()
        built = export.details.get("built_with", here)
        if built != here:
            raise ModelError(f"{export.path} was built with {built}, and this machine has {here}. {_REBUILD}")
        self.device = here["gpu"]
        self._runtime = self._gpu.trt.Runtime(self._gpu.logger)
        with contextlib.ExitStack() as cleanup:
            self._stream = self._gpu.call("cudaStreamCreate")
            cleanup.callback(self._gpu.call, "cudaStreamDestroy", self._stream)
            self._engines = {
                name: _Engine(self._gpu, self._runtime, export.graph(name), cleanup)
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
