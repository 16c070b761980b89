"""What `cuda` and `tensorrt` share. Each graph has fixed buffers and a stream for each size of batch, and a thread."""

import abc
import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sccm.backends.batching import Batcher, batch_sizes
from sccm.backends.buffers import Device, Layout, Resident
from sccm.backends.cuda import Cuda
from sccm.backends.exports import Export
from sccm.base.arrays import Array
from sccm.base.errors import GpuMemoryError, ModelError
from sccm.base.spec import Call, Kept

Launch = Callable[[], None]  # queues one run on its stream


class Loaded(NamedTuple):
    """A graph, for one size of batch."""

    layouts: dict[str, Layout]  # of its inputs and outputs
    bind: Callable[[dict[str, int]], Launch]  # given their addresses


class _Runner:
    def __init__(
        self, backend: "DeviceBackend", graph: str, size: int, cleanup: contextlib.ExitStack
    ) -> None:
        self._device, self._size = backend.gpu, size
        self._inputs, self._outputs = backend.spec.inputs(graph), backend.spec.outputs(graph)
        self._stream = self._device.stream(cleanup)
        layouts, bind = backend.load(graph, size, self._stream, cleanup)
        self._buffers = {name: Resident(self._device, layout) for name, layout in layouts.items()}
        self._staged = {name: self._device.pinned(layout, cleanup) for name, layout in layouts.items()}
        self._launch = bind({name: buffer.pointer for name, buffer in self._buffers.items()})

    def _check(self, call: Call) -> None:
        expected = {
            name: ((1, *self._buffers[name].shape[1:]), self._buffers[name].dtype) for name in self._inputs
        }
        if any(
            name not in call or (call[name].shape, call[name].dtype) != kind
            for name, kind in expected.items()
        ):
            raise ModelError(f"The engine takes {expected}, not what it was given.")

    def _fill(self, name: str, values: list[Kept]) -> None:
        buffer, staged = self._buffers[name], self._staged[name]
        size, places = buffer.layout.size // self._size, dict[int, int]()
        for at, value in enumerate(values):
            target = buffer.pointer + at * size
            source: int | Array | None = (
                value.pointer if isinstance(value, Resident) else places.get(id(value))
            )
            if source is None:
                np.copyto(source := staged[at : at + 1], value)
            self._device.copy(target, source, size, self._stream)
            places[id(value)] = target

    def _kept(self, name: str, count: int) -> list[Resident]:
        buffer = self._buffers[name]
        kept = [Resident(self._device, Layout((1, *buffer.shape[1:]), buffer.dtype)) for _ in range(count)]
        for at, each in enumerate(kept):
            self._device.copy(
                each.pointer, buffer.pointer + at * each.layout.size, each.layout.size, self._stream
            )
        return kept

    def run(self, calls: list[Call]) -> list[list[Kept]]:
        for call in calls:
            self._check(call)
        filled, kept = calls + calls[-1:] * (self._size - len(calls)), dict[str, list[Resident]]()
        with self._device.finishing(self._stream):
            for name in self._inputs:
                self._fill(name, [call[name] for call in filled])
            self._launch()
            for name in self._outputs:
                if name.startswith("feature"):
                    kept[name] = self._kept(name, len(calls))
                else:
                    buffer = self._buffers[name]
                    self._device.copy(self._staged[name], buffer.pointer, buffer.layout.size, self._stream)
        # The matching graph gives the whole batch one way, and then the other way.
        return [
            [
                kept[name][at] if name in kept else self._staged[name][at :: self._size].copy()
                for name in self._outputs
            ]
            for at in range(len(calls))
        ]


class DeviceBackend(abc.ABC):
    name: str

    def __init__(self, export: Export, cuda: Cuda) -> None:
        self.export, self.spec, self.precision = export, export.spec, export.precision
        self.gpu, self.device = Device(cuda), cuda.gpu()["gpu"]
        self.expects_load = False  # if so, a graph's first call prepares its larger batches too
        self._runners, self._cleanup = dict[tuple[str, int], _Runner](), contextlib.ExitStack()
        self.batcher = Batcher(self.spec, self._execute)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self.close)
            self.run("encode", {"image": np.zeros((1, self.spec.rows, 2 * self.spec.rows, 3), np.uint8)})
            on_failure.pop_all()

    @abc.abstractmethod
    def load(self, graph: str, size: int, stream: Any, cleanup: contextlib.ExitStack) -> Loaded: ...

    def _first_run(self, graph: str, size: int, calls: list[Call]) -> list[list[Kept]]:
        with self.gpu.alone(), contextlib.ExitStack() as cleanup:
            runner = _Runner(self, graph, size, cleanup)
            results = runner.run(calls)
            self._runners[graph, size] = runner
            self._cleanup.enter_context(cleanup.pop_all())
            return results

    def _execute(self, graph: str, calls: list[Call]) -> list[list[Kept]]:
        sizes = batch_sizes(self.spec, graph)
        size = next(size for size in sizes if size >= len(calls))
        if runner := self._runners.get((graph, size)):
            with self.gpu.shared():
                return runner.run(calls)
        results = self._first_run(graph, size, calls)
        with contextlib.suppress(GpuMemoryError):
            for other in (it for it in sizes if self.expects_load and (graph, it) not in self._runners):
                self._first_run(graph, other, calls[:1])
        return results

    def run_all(self, graph: str, calls: Sequence[Call]) -> list[list[Kept]]:
        return self.batcher.run_all(graph, [self.spec.completed(graph, call) for call in calls])

    def run(self, graph: str, inputs: dict[str, Array]) -> list[Array]:
        return [np.asarray(output) for output in self.run_all(graph, [inputs])[0]]

    def keep(self, values: Array) -> Kept:
        return self.gpu.upload(values)

    def close(self) -> None:
        self.batcher.close()
        with self.gpu.alone():
            self._runners.clear()
            self._cleanup.close()
        self.gpu.close()
