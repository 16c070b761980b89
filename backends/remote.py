"""One process's backend, used by others through a socket in a folder that only their user can enter."""

import contextlib
import itertools
import os
import pickle
import socket
import socketserver
import struct
import threading
import uuid
import weakref
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sccm.backends.cuda import CudaError
from sccm.base.arrays import Array
from sccm.base.errors import SccmError, WorkerDiedError
from sccm.base.spec import Call, Kept


def _send(link: socket.socket, message: object) -> None:
    """Arrays go as they lie in memory. The system copies them, so other threads can run meanwhile."""
    buffers = list[pickle.PickleBuffer]()
    head = pickle.dumps(message, 5, buffer_callback=buffers.append)
    sizes = [len(head), *(buffer.raw().nbytes for buffer in buffers)]
    link.sendall(struct.pack(f"<{len(sizes) + 1}Q", len(sizes), *sizes) + head)
    for buffer in buffers:
        link.sendall(buffer.raw())


def _receive(link: socket.socket) -> Any:
    def read(size: int) -> memoryview:
        left = whole = np.empty(size, np.uint8).data
        while left:
            if not (count := link.recv_into(left, 0, socket.MSG_WAITALL)):
                raise ConnectionError
            left = left[count:]
        return whole

    (count,) = struct.unpack("<Q", read(8))
    head, *buffers = map(read, struct.unpack(f"<{count}Q", read(8 * count)))
    return pickle.loads(head, buffers=buffers)


class _Reference(NamedTuple):
    number: str


class BackendServer(socketserver.ThreadingUnixStreamServer):
    """Each connection has a thread. What a client has kept is dropped when its last connection ends."""

    daemon_threads, request_queue_size = True, 256

    def __init__(self, address: str, backend: Any) -> None:
        super().__init__(address, socketserver.BaseRequestHandler)
        self._backend, self._lock = backend, threading.Lock()
        self._kept, self._links = dict[str, dict[str, Kept]](), Counter[str]()
        # A server that replaces this one must not take its references for its own.
        self._numbers = map(f"{uuid.uuid4().hex[:8]}-{{}}".format, itertools.count())

    def _answer(self, kept: dict[str, Kept], action: str, *arguments: Any) -> Any:
        def referred(value: Kept) -> Any:
            if isinstance(value, np.ndarray):
                return value
            kept[number := next(self._numbers)] = value
            return _Reference(number)

        def found(value: Any) -> Kept:
            if isinstance(value, _Reference) and value.number not in kept:
                raise WorkerDiedError("The GPU's process was replaced during this work. Try again.")
            return kept[value.number] if isinstance(value, _Reference) else value

        if action == "run_all":
            calls = [{name: found(value) for name, value in call.items()} for call in arguments[1]]
            return [[*map(referred, outputs)] for outputs in self._backend.run_all(arguments[0], calls)]
        if action == "keep":
            return referred(self._backend.keep(arguments[0]))
        if action == "fetch":
            return np.asarray(found(arguments[0]))
        if action == "batches":
            return self._backend.batcher.counts()
        return [getattr(self._backend, name) for name in ("name", "device", "spec", "precision")]

    def finish_request(self, request: Any, client_address: Any) -> None:
        with contextlib.suppress(OSError), contextlib.ExitStack() as cleanup:
            client = _receive(request)
            with self._lock:
                self._links[client] += 1
                kept = self._kept.setdefault(client, {})
            cleanup.callback(self._leave, client)
            while True:
                dropped, *asked = _receive(request)
                for number in dropped:
                    kept.pop(number, None)
                try:
                    reply = self._answer(kept, *asked)
                except Exception as error:
                    reply = error if isinstance(error, SccmError) else RuntimeError(repr(error))
                if isinstance(reply, CudaError):  # CUDA stays broken, so this process must be replaced
                    cleanup.callback(os._exit, 1)
                    return _send(request, WorkerDiedError(f"{reply} The GPU's process is being replaced."))
                _send(request, reply)

    def _leave(self, client: str) -> None:
        with self._lock:
            self._links[client] -= 1
            if not self._links[client]:
                del self._links[client], self._kept[client]


class _Handle:
    def __init__(self, backend: "RemoteBackend", reference: _Reference) -> None:
        self._backend, self.reference = backend, reference
        weakref.finalize(self, backend.dropped.append, reference.number)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._backend.ask("fetch", self.reference), dtype)


class RemoteBackend:
    def __init__(self, address: str) -> None:
        self._address, self._client = address, uuid.uuid4().hex
        self._idle, self.dropped = deque[socket.socket](), deque[str]()
        self.name, self.device, self.spec, self.precision = self.ask("describe")

    def _link(self) -> socket.socket:
        with contextlib.suppress(IndexError):
            while True:
                link = self._idle.pop()
                try:
                    link.recv(1, socket.MSG_DONTWAIT)
                except BlockingIOError:  # it is silent, so its server lives
                    return link
                except OSError:
                    pass
                link.close()
        with contextlib.ExitStack() as on_failure:
            link = on_failure.enter_context(socket.socket(socket.AF_UNIX))
            link.connect(self._address)
            _send(link, self._client)
            on_failure.pop_all()
        return link

    def ask(self, *asked: Any) -> Any:
        dropped = list[str]()
        with contextlib.suppress(IndexError):
            while True:
                dropped.append(self.dropped.popleft())
        try:
            with contextlib.ExitStack() as on_failure:
                _send(link := on_failure.enter_context(self._link()), (dropped, *asked))
                reply = _receive(link)
                on_failure.pop_all()
        except OSError as error:
            raise WorkerDiedError("The GPU's process has ended, and is being replaced. Try again.") from error
        self._idle.append(link)
        if isinstance(reply, Exception):
            raise reply
        return reply

    def _held(self, value: Any) -> Kept:
        return _Handle(self, value) if isinstance(value, _Reference) else value

    def run_all(self, graph: str, calls: Sequence[Call]) -> list[list[Kept]]:
        sent = [{name: getattr(value, "reference", value) for name, value in call.items()} for call in calls]
        return [[*map(self._held, outputs)] for outputs in self.ask("run_all", graph, sent)]

    def run(self, graph: str, inputs: dict[str, Array]) -> list[Array]:
        return [np.asarray(output) for output in self.run_all(graph, [inputs])[0]]

    def keep(self, values: Array) -> Kept:
        return self._held(self.ask("keep", values))

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()
