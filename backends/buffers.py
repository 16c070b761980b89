"""A GPU's memory, pinned host memory and streams. Freeing memory stops the whole GPU, so it is kept for reuse."""

import contextlib
import ctypes
import math
import threading
import weakref
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sccm.backends.cuda import Cuda
from sccm.base.arrays import Array
from sccm.base.errors import GpuMemoryError


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def size(self) -> int:
        """In bytes."""
        return math.prod(self.shape) * self.dtype.itemsize


class Resident:
    """An array on the GPU. Its memory is reused once nothing refers to it."""

    def __init__(self, device: "Device", layout: Layout) -> None:
        self._device, self.layout, self.pointer = device, layout, device.take(layout.size)
        self.shape, self.dtype = layout.shape, layout.dtype
        weakref.finalize(self, device.give_back, self.pointer, layout.size)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._device.fetch(self), dtype)


class Device:
    """Any thread may use it, inside `shared` or `alone`."""

    def __init__(self, cuda: Cuda) -> None:
        self.cuda, self._kinds = cuda, cuda.runtime.cudaMemcpyKind
        self._idle = defaultdict[tuple[int, bool], deque[int]](deque)
        self._owned, self._streams, self._spare_streams = dict[int, bool](), list[Any](), deque[Any]()
        self._users, self._turn, self._left = 0, threading.Lock(), threading.Condition()

    @contextlib.contextmanager
    def shared(self) -> Iterator[None]:
        with self._turn, self._left:
            self._users += 1
        try:
            self.cuda.select()
            yield
        finally:
            with self._left:
                self._users -= 1
                self._left.notify_all()

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """Another thread's allocation would spoil the capture of a CUDA graph."""
        with self._turn:
            with self._left:
                self._left.wait_for(lambda: not self._users)
            self.cuda.select()
            yield

    def take(self, size: int, pinned: bool = False) -> int:
        with contextlib.suppress(IndexError):
            return self._idle[size, pinned].pop()
        allocate = "cudaMallocHost" if pinned else "cudaMalloc"
        try:
            pointer = int(self.cuda.call(allocate, size))
        except GpuMemoryError:
            self._free_idle()
            pointer = int(self.cuda.call(allocate, size))
        self._owned[pointer] = pinned
        return pointer

    def give_back(self, pointer: int, size: int, pinned: bool = False) -> None:
        if pointer in self._owned:
            self._idle[size, pinned].append(pointer)

    def _free(self, pointer: int) -> None:
        self.cuda.call("cudaFreeHost" if self._owned.pop(pointer) else "cudaFree", pointer)

    def _free_idle(self) -> None:
        for pointers in list(self._idle.values()):
            with contextlib.suppress(IndexError):
                while True:
                    self._free(pointers.pop())

    def pinned(self, layout: Layout, cleanup: contextlib.ExitStack) -> Array:
        """Only from such memory does a copy run beside other work."""
        pointer = self.take(layout.size, pinned=True)
        cleanup.callback(self.give_back, pointer, layout.size, True)
        memory = np.ctypeslib.as_array((ctypes.c_uint8 * layout.size).from_address(pointer))
        return np.reshape(memory.view(layout.dtype), layout.shape)

    def stream(self, cleanup: contextlib.ExitStack) -> Any:
        """One that never waits for another."""
        try:
            stream = self._spare_streams.pop()
        except IndexError:
            self._streams.append(
                stream := self.cuda.call("cudaStreamCreateWithFlags", self.cuda.runtime.cudaStreamNonBlocking)
            )
        cleanup.callback(self._spare_streams.append, stream)
        return stream

    @contextlib.contextmanager
    def finishing(self, stream: Any) -> Iterator[None]:
        """No buffer may be reused while a copy is in flight, so this waits after an error too."""
        try:
            yield
        finally:
            self.cuda.call("cudaStreamSynchronize", stream)

    def copy(self, target: int | Array, source: int | Array, size: int, stream: Any) -> None:
        """Between pointers on the GPU and pinned arrays."""
        sides = ("Device" if isinstance(side, int) else "Host" for side in (source, target))
        ends = (side if isinstance(side, int) else side.ctypes.data for side in (target, source))
        self.cuda.call(
            "cudaMemcpyAsync", *ends, size, getattr(self._kinds, f"cudaMemcpy{'To'.join(sides)}"), stream
        )

    def upload(self, values: Array) -> Resident:
        with self.shared(), contextlib.ExitStack() as cleanup:
            kept = Resident(self, Layout(values.shape, values.dtype))
            staged, stream = self.pinned(kept.layout, cleanup), self.stream(cleanup)
            np.copyto(staged, values)
            with self.finishing(stream):
                self.copy(kept.pointer, staged, kept.layout.size, stream)
            return kept

    def fetch(self, kept: Resident) -> Array:
        with self.shared(), contextlib.ExitStack() as cleanup:
            staged, stream = self.pinned(kept.layout, cleanup), self.stream(cleanup)
            with self.finishing(stream):
                self.copy(staged, kept.pointer, kept.layout.size, stream)
            return staged.copy()

    def close(self) -> None:
        with self.alone():
            self._idle.clear()
            for pointer in list(self._owned):
                self._free(pointer)
            while self._streams:
                self.cuda.call("cudaStreamDestroy", self._streams.pop())
