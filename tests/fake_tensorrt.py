"""A strict double of a GPU with TensorRT and the CUDA provider. It executes graphs on the CPU.

Real builds are in test_engines.py. It has only documented calls. Work on a stream happens when the stream is
synchronised, so a result read too early is garbage, as on a GPU.
"""

import enum
import itertools
import sys
import threading
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import onnxruntime

STRONGLY_TYPED, TF32, WHOLE_GRAPH = 1, "tf32", "whole"
KINDS = {
    "HostToDevice": ("pinned", "device"),
    "DeviceToHost": ("device", "pinned"),
    "DeviceToDevice": ("device", "device"),
}
InferenceSession = onnxruntime.InferenceSession
TYPES = {"tensor(float)": np.float32, "tensor(uint8)": np.uint8}


class Machine:
    def __init__(self, monkeypatch, version="11.1.0", gpu=b"Test GPU", rtx=False):
        self.memory, self.streams, self.handles = {}, {}, itertools.count(1 << 20, 1 << 20)
        self.alive, self.selected = weakref.WeakSet(), threading.local()
        self.gpu, self.allocations, self.cache_hits, self.built_bytes = gpu, 0, 0, 0
        self.graphs, self.capture, self.replays, self.can_capture = {}, None, 0, True
        self.capability, self.largest_allocation = (8, 9), np.inf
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
        kinds = SimpleNamespace(**{f"cudaMemcpy{name}": sides for name, sides in KINDS.items()})
        calls |= {
            "cudaStreamNonBlocking": 1,
            "cudaStreamCaptureMode": SimpleNamespace(cudaStreamCaptureModeThreadLocal=1),
        }
        self.tensorrt.CudaGraphStrategy = SimpleNamespace(WHOLE_GRAPH_CAPTURE=WHOLE_GRAPH)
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
        return [*self.memory, *self.streams, *self.graphs, *self.alive]

    def queue(self, stream, work):
        assert getattr(self.selected, "device", None) == 0, "this thread has not chosen its device"
        if self.capture:
            assert self.capture[0] == stream, "other work spoils a capture"
            self.capture[1].append(work)
        else:
            self.streams[stream].append((threading.get_ident(), work))

    def view(self, pointer, size, kind):
        """The bytes at an address, which must lie within one allocation of that kind."""
        for start, (found, values) in list(self.memory.items()):
            if start <= pointer and pointer + size <= start + values.size and found == kind:
                return values[pointer - start : pointer - start + size]
        raise AssertionError(f"not {kind} memory")

    def execute(self, session, pointers, shapes, stream):
        tensors = {
            item.name: np.dtype(TYPES[item.type]) for item in (*session.get_inputs(), *session.get_outputs())
        }

        def work():
            views = {
                name: self.view(pointers[name], int(np.prod(shapes[name])) * kind.itemsize, "device")
                .view(kind)
                .reshape(shapes[name])
                for name, kind in tensors.items()
            }
            results = session.run(None, {item.name: views[item.name] for item in session.get_inputs()})
            for item, result in zip(session.get_outputs(), results, strict=True):
                assert result.shape == views[item.name].shape
                views[item.name][...] = self.spoil(result)

        self.queue(stream, work)

    def cudaGetDeviceCount(self):
        return (0, 1) if self.gpu else (35, None)

    def cudaDriverGetVersion(self):
        return 0, self.driver

    def cudaSetDevice(self, index):
        self.selected.device = index
        return (0,)

    def cudaGetDeviceProperties(self, index):
        return 0, SimpleNamespace(name=self.gpu, major=self.capability[0], minor=self.capability[1])

    def cudaGetErrorName(self, status):
        return 0, b"cudaErrorUnknown"

    def cudaGetLastError(self):
        return (0,)

    def cudaMalloc(self, size, kind="device"):
        assert not self.capture, "an allocation spoils a capture"
        self.allocations += 1
        if self.allocations > self.allocation_limit or size > self.largest_allocation:
            return 2, None
        values = np.full(size, 255, np.uint8)
        self.memory[values.ctypes.data] = kind, values
        return 0, values.ctypes.data

    def cudaMallocHost(self, size):
        return self.cudaMalloc(size, "pinned")

    def cudaFree(self, pointer, kind="device"):
        assert self.memory.pop(pointer)[0] == kind
        return (0,)

    def cudaFreeHost(self, pointer):
        return self.cudaFree(pointer, "pinned")

    def cudaStreamBeginCapture(self, stream, mode):
        assert not self.capture and not self.rtx
        self.capture = stream, []
        return (0,)

    def cudaStreamEndCapture(self, stream):
        (_, works), self.capture = self.capture, None
        if not self.can_capture:
            return 901, None
        self.graphs[handle := next(self.handles)] = works
        return 0, handle

    def cudaGraphInstantiate(self, graph, flags):
        self.graphs[handle := next(self.handles)] = self.graphs[graph]
        return 0, handle

    def cudaGraphDestroy(self, graph):
        del self.graphs[graph]
        return (0,)

    cudaGraphExecDestroy = cudaGraphDestroy

    def cudaGraphLaunch(self, graph, stream):
        self.replays += 1
        for work in self.graphs[graph]:
            self.queue(stream, work)
        return (0,)

    def cudaStreamCreateWithFlags(self, flags):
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
        ends = self.view(target, size, kind[1]), self.view(source, size, kind[0])
        self.queue(stream, lambda: np.copyto(*ends))
        return (0,)


def on_the_cpu(graph):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    return InferenceSession(graph, options, providers=["CPUExecutionProvider"])


class CudaSession:
    """ONNX Runtime's, as far as it is used with a CUDA graph: fixed addresses, one thread and the caller's stream."""

    def __init__(self, machine, path, settings):
        self._machine, self._session, self._stream = (
            machine,
            on_the_cpu(path),
            int(settings["user_compute_stream"]),
        )
        self.get_inputs, self.get_outputs = self._session.get_inputs, self._session.get_outputs
        self._thread = threading.get_ident()
        assert (settings["enable_cuda_graph"], settings["use_tf32"]) == ("1", "0")

    def get_providers(self):
        return ["CUDAExecutionProvider"]

    def disable_fallback(self):
        pass

    def io_binding(self):
        pointers, shapes = {}, {}

        def bind(name, device_type, device_id, element_type, shape, buffer_ptr):
            assert (device_type, device_id) == ("cuda", 0) and element_type in TYPES.values()
            pointers[name], shapes[name] = buffer_ptr, shape

        return SimpleNamespace(bind_input=bind, bind_output=bind, bound=(pointers, shapes))

    def run_with_iobinding(self, binding):
        assert self._thread == threading.get_ident()
        self._machine.execute(self._session, *binding.bound, self._stream)


class Logger:
    WARNING = 2

    def __init__(self, severity):
        assert severity == self.WARNING


class Parser:
    def __init__(self, network, logger):
        self._network, self.num_errors = network, 0

    def parse_from_file(self, path):
        self._network.graph = Path(path).read_bytes()
        inputs = [
            SimpleNamespace(
                name=item.name, shape=[side.dim_value or -1 for side in item.type.tensor_type.shape.dim]
            )
            for item in onnx.load_from_string(self._network.graph).graph.input
        ]
        self._network.num_inputs, self._network.get_input = len(inputs), inputs.__getitem__
        return True


class Config:
    __slots__ = ("_cache", "_flags", "_machine", "_profile")

    def __init__(self, machine):
        self._machine, self._flags, self._cache = machine, {TF32}, None

    def add_optimization_profile(self, profile):
        self._profile = profile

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

    def create_optimization_profile(self):
        shapes = {}
        return SimpleNamespace(
            shapes=shapes, set_shape=lambda name, least, usual, most: shapes.update({name: most})
        )

    def build_serialized_network(self, network, config):
        assert TF32 not in config._flags and (config._cache is None) == self._machine.rtx
        (largest,) = {
            config._profile.shapes[network.get_input(at).name][0] for at in range(network.num_inputs)
        }
        return memoryview(f"{self._machine.tensorrt.__version__}\n{largest}\n".encode() + network.graph)


class Runtime:
    def __init__(self, machine, logger):
        assert isinstance(logger, Logger)
        self._machine = machine

    engine_header_size = 64

    def get_engine_validity(self, header):
        assert self._machine.rtx and len(header) == self.engine_header_size
        return 2 * bool(self._machine.diagnostics), self._machine.diagnostics

    def deserialize_cuda_engine(self, blob):
        version, largest, graph = blob.split(b"\n", 2)
        return (
            Engine(self._machine, graph, int(largest))
            if version.decode() == self._machine.tensorrt.__version__
            else None
        )


class Engine:
    def __init__(self, machine, graph, largest):
        self._machine, self._largest, self._session = machine, largest, on_the_cpu(graph)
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
        return [-1, *self._tensors[name].shape[1:]]

    def get_tensor_dtype(self, name):
        return self._tensors[name].type

    def get_tensor_mode(self, name):
        return "in" if self._tensors[name].name in self._inputs else "out"

    def create_runtime_config(self):
        assert self._machine.rtx
        return RuntimeConfig(self._machine)

    def create_execution_context(self, config=None):
        assert not config or config.cuda_graph_strategy == WHOLE_GRAPH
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

    def set_input_shape(self, name, shape):
        self._batch = shape[0]
        return (
            shape[0] <= self._engine()._largest
            and list(shape[1:]) == self._engine().get_tensor_shape(name)[1:]
        )

    def get_tensor_shape(self, name):
        first, *rest = self._engine()._tensors[name].shape
        return self._batch * (2 if first.startswith("2") else 1), *rest

    def execute_async_v3(self, stream_handle):
        engine = self._engine()
        shapes = {name: self.get_tensor_shape(name) for name in engine._tensors}
        engine._machine.execute(engine._session, self._pointers, shapes, stream_handle)
        return True
