"""A strict double of a GPU with TensorRT, which executes graphs with ONNX Runtime. Real builds are in test_engines.py.

It has only documented calls. Work on a stream happens when the stream is
synchronised, so a result read too early is garbage, as on a GPU.
"""

import ctypes
import enum
import itertools
import sys
import threading
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnxruntime

STRONGLY_TYPED, TF32, TO_DEVICE, TO_HOST = 1, "tf32", 1, 2
TYPES = {"tensor(float)": np.float32, "tensor(uint8)": np.uint8}


class Machine:
    def __init__(self, monkeypatch, version="11.1.0", gpu=b"Test GPU", rtx=False):
        self.memory, self.streams, self.handles = {}, {}, itertools.count(1 << 20, 1 << 20)
        self.alive, self.selected = weakref.WeakSet(), threading.local()
        self.gpu, self.allocations, self.cache_hits, self.built_bytes = gpu, 0, 0, 0
        self.driver = 0  # which is asked only when CUDA does not start
        self.spoil, self.allocation_limit = lambda output: output, np.inf
        self.tensorrt = SimpleNamespace(
            __version__=version,
            Logger=Logger,
            Builder=lambda logger: Builder(self, logger),
            OnnxParser=Parser,
            Runtime=lambda logger: Runtime(self, logger),
            NetworkDefinitionCreationFlag=SimpleNamespace(STRONGLY_TYPED=STRONGLY_TYPED),
            BuilderFlag=SimpleNamespace(TF32=TF32),
            TensorIOMode=SimpleNamespace(INPUT="in", OUTPUT="out"),
            nptype=TYPES.__getitem__,
        )
        calls = {name: getattr(self, name) for name in dir(self) if name.startswith("cuda")}
        kinds = SimpleNamespace(cudaMemcpyHostToDevice=TO_DEVICE, cudaMemcpyDeviceToHost=TO_HOST)
        self.rtx, self.diagnostics, self.compilations = rtx, 0, 0
        self.tensorrt.EngineValidity = SimpleNamespace(VALID=0, INVALID=2)
        self.tensorrt.EngineInvalidityDiagnostics = enum.Flag("Diagnostics", {"UNSUPPORTED_CC": 2}, type=int)
        monkeypatch.setitem(sys.modules, "tensorrt", None if rtx else self.tensorrt)
        for module in ("tensorrt_rtx_libs", "tensorrt_rtx_bindings"):
            monkeypatch.setitem(sys.modules, module, self.tensorrt if rtx else None)
        monkeypatch.setitem(
            sys.modules, "cuda.bindings.runtime", SimpleNamespace(cudaMemcpyKind=kinds, **calls)
        )

    def leaks(self):
        return [*self.memory, *self.streams, *self.alive]

    def queue(self, stream, work):
        assert getattr(self.selected, "device", None) == 0, "this thread has not chosen its device"
        self.streams[stream].append((threading.get_ident(), work))

    def cudaGetDeviceCount(self):
        return (0, 1) if self.gpu else (35, None)

    def cudaDriverGetVersion(self):
        return 0, self.driver

    def cudaSetDevice(self, index):
        self.selected.device = index
        return (0,)

    def cudaGetDeviceProperties(self, index):
        return 0, SimpleNamespace(name=self.gpu, major=8, minor=9)

    def cudaGetErrorName(self, status):
        return 0, {2: b"cudaErrorMemoryAllocation"}[status]

    def cudaMalloc(self, size):
        self.allocations += 1
        if self.allocations > self.allocation_limit:
            return 2, None
        self.memory[pointer := next(self.handles)] = np.full(size, 255, np.uint8)
        return 0, pointer

    def cudaFree(self, pointer):
        assert not any(self.streams.values()), "freed with work in flight"
        del self.memory[pointer]
        return (0,)

    def cudaStreamCreate(self):
        self.streams[stream := next(self.handles)] = []
        return 0, stream

    def cudaStreamDestroy(self, stream):
        assert not self.streams.pop(stream)
        return (0,)

    def cudaStreamSynchronize(self, stream):
        while self.streams[stream]:
            thread, work = self.streams[stream].pop(0)
            assert thread == threading.get_ident(), "two threads share a context"
            work()
        return (0,)

    def cudaMemcpyAsync(self, target, source, size, kind, stream):
        buffer = self.memory[{TO_DEVICE: target, TO_HOST: source}[kind]]
        assert size == buffer.size
        ends = (buffer.ctypes.data, source) if kind == TO_DEVICE else (target, buffer.ctypes.data)
        self.queue(stream, lambda: ctypes.memmove(*ends, size))
        return (0,)


class Logger:
    WARNING = 2

    def __init__(self, severity):
        assert severity == self.WARNING


class Parser:
    def __init__(self, network, logger):
        self._network, self.num_errors = network, 0

    def parse_from_file(self, path):
        self._network.graph = Path(path).read_bytes()
        return True


class Config:
    __slots__ = ("_cache", "_flags", "_machine")

    def __init__(self, machine):
        self._machine, self._flags, self._cache = machine, {TF32}, None

    def clear_flag(self, flag):
        self._flags.remove(flag)

    def create_timing_cache(self, blob):
        return SimpleNamespace(blob=blob, serialize=lambda: memoryview(self._machine.gpu))

    def set_timing_cache(self, cache, ignore_mismatch):
        if cache.blob not in (b"", self._machine.gpu):
            return ignore_mismatch
        self._machine.cache_hits += bool(cache.blob)
        self._cache = cache
        return True

    def get_timing_cache(self):
        return self._cache


class Builder:
    def __init__(self, machine, logger):
        assert isinstance(logger, Logger)
        self._machine = machine

    def create_network(self, flags):
        return SimpleNamespace()

    def create_builder_config(self):
        return Config(self._machine)

    def build_serialized_network(self, network, config):
        assert TF32 not in config._flags and (config._cache is None) == self._machine.rtx
        return memoryview(self._machine.tensorrt.__version__.encode() + b"\n" + network.graph)


class Runtime:
    def __init__(self, machine, logger):
        assert isinstance(logger, Logger)
        self._machine = machine

    engine_header_size = 64

    def get_engine_validity(self, header):
        assert self._machine.rtx and len(header) == self.engine_header_size
        return 2 * bool(self._machine.diagnostics), self._machine.diagnostics

    def deserialize_cuda_engine(self, blob):
        version, _, graph = blob.partition(b"\n")
        return (
            Engine(self._machine, graph) if version.decode() == self._machine.tensorrt.__version__ else None
        )


class Engine:
    def __init__(self, machine, graph):
        self._machine = machine
        self._session = onnxruntime.InferenceSession(graph, providers=["CPUExecutionProvider"])
        self._inputs = [item.name for item in self._session.get_inputs()]
        # Sorted, since nothing promises the order in which an engine lists its tensors.
        tensors = sorted(
            (*self._session.get_inputs(), *self._session.get_outputs()), key=lambda item: item.name
        )
        self._tensors = {item.name: item for item in tensors}
        self.num_io_tensors = len(self._tensors)
        machine.alive.add(self)

    def get_tensor_name(self, index):
        return list(self._tensors)[index]

    def get_tensor_shape(self, name):
        return self._tensors[name].shape

    def get_tensor_dtype(self, name):
        return self._tensors[name].type

    def get_tensor_mode(self, name):
        return "in" if self._tensors[name].name in self._inputs else "out"

    def create_runtime_config(self):
        assert self._machine.rtx
        return RuntimeConfig(self._machine)

    def create_execution_context(self, config=None):
        if config and not config.cache.kernels:
            self._machine.compilations += 1
            config.cache.kernels = self._machine.gpu
        return Context(self)


class RuntimeConfig:
    def __init__(self, machine):
        self._machine, self.kernels = machine, b""

    def create_runtime_cache(self):
        return RuntimeConfig(self._machine)

    def set_runtime_cache(self, cache):
        self.cache = cache

    def deserialize(self, blob):
        self.kernels = blob if blob == self._machine.gpu else b""
        return bool(self.kernels)

    def serialize(self):
        return memoryview(self.kernels)


class Context:
    def __init__(self, engine):
        self._engine, self._pointers = weakref.ref(engine), {}
        engine._machine.alive.add(self)

    def set_tensor_address(self, name, pointer):
        assert name in self._engine()._tensors and isinstance(pointer, int)
        self._pointers[name] = pointer
        return True

    def execute_async_v3(self, stream_handle):
        engine = self._engine()
        machine = engine._machine
        views = {
            name: machine.memory[self._pointers[name]].view(TYPES[item.type]).reshape(item.shape)
            for name, item in engine._tensors.items()
        }

        def work():
            outputs = [name for name in views if name not in engine._inputs]
            results = engine._session.run(outputs, {name: views[name] for name in engine._inputs})
            for name, result in zip(outputs, results, strict=True):
                views[name][...] = machine.spoil(result)

        machine.queue(stream_handle, work)
        return True
