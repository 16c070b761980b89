"""Worker processes that each take one piece of work at a time. One that dies fails only that piece, and is replaced."""

import contextlib
import functools
import os
import queue
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future, wait
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sccm.base import errors, parallel
from sccm.base.progress import say

Result = TypeVar("Result")
Start = Callable[[], Any]  # makes what a worker keeps. Each piece of work is given that first.
IDLE, BUSY, ABANDONED = range(3)
POLL_SECONDS, RETRY_SECONDS = 0.05, 1.0
_here: dict[str, Any] = {}  # in a worker


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(RETRY_SECONDS)
    os._exit(1)


def _begin(parent: int, start: Start) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    _here["start"] = start


def _work(work: Callable[..., Result], arguments: Sequence[Any]) -> Result:
    if "kept" not in _here:
        _here["kept"] = _here["start"]()
    return work(_here["kept"], *arguments)


def _pid(_: object) -> int:
    return os.getpid()


class WorkerProcess:
    """A pool of one, since a death breaks a whole pool. Unlike `multiprocessing`, loky never imports the caller's script."""

    def __init__(self, start: Start, environment: Mapping[str, str] | None = None) -> None:
        self._start, self._environment, self._is_closed = start, dict(environment or {}), False
        self._pool = self._new_pool()

    def _new_pool(self) -> Any:
        import loky

        return loky.ProcessPoolExecutor(
            1, initializer=_begin, initargs=(os.getpid(), self._start), env=self._environment
        )

    def submit(self, work: Callable[..., Result], *arguments: Any) -> Future[Result]:
        future: Future[Result] = self._pool.submit(_work, work, arguments)
        return future

    def replace(self) -> bool:
        """Tries until a new process has started. False if this one is closed first."""
        while not self._is_closed:
            self._pool.shutdown(kill_workers=True)
            self._pool = self._new_pool()
            try:
                self.submit(_pid).result()
            except (Exception, CancelledError) as error:
                if not self._is_closed:
                    say(f"A worker process did not start again: {error}")
                    time.sleep(RETRY_SECONDS)
            else:
                return True
        return False

    def close(self) -> None:
        self._is_closed = True
        self._pool.shutdown(kill_workers=True)


def _joined(states: Path, number: int, start: Start) -> Any:
    shared = np.memmap(states, np.uint8, "r")
    _here["is_abandoned"] = lambda: shared[number] == ABANDONED
    parallel.count_requests_by(lambda: int(np.count_nonzero(shared)))
    return start()


def check_abandoned() -> None:
    """In a worker, between the stages of its work."""
    if _here["is_abandoned"]():
        raise errors.CancelledError("Nobody waits for this work any more.")


class WorkerProcesses:
    """The lowest idle one is taken, so the later ones run only beside others, and never prepare for running alone."""

    def __init__(self, starts: Sequence[Start], environment: Mapping[str, str] | None = None) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="sccm-", ignore_cleanup_errors=True)
        states = Path(self._folder.name) / "states"
        self._states = np.memmap(states, np.uint8, "w+", shape=len(starts))
        self._workers = [
            WorkerProcess(functools.partial(_joined, states, number, start), environment)
            for number, start in enumerate(starts)
        ]
        self._idle, self.deaths = queue.PriorityQueue[int](), 0
        for number in range(len(starts)):
            self._idle.put(number)

    def __len__(self) -> int:
        return len(self._workers)

    def start(self) -> list[int]:
        """Waits until all have started, which otherwise each does at its first work. Gives their process ids."""
        first = self._workers[0].submit(_pid).result()  # what it compiles, the others find in the cache
        self._states[:] = BUSY
        others = [future.result() for future in [worker.submit(_pid) for worker in self._workers[1:]]]
        self._states[:] = IDLE
        return [first, *others]

    def _replace(self, number: int) -> None:
        def replace() -> None:
            if self._workers[number].replace():
                self._idle.put(number)

        self.deaths, self._states[number] = self.deaths + 1, IDLE
        threading.Thread(target=replace, name="sccm-replace", daemon=True).start()

    def _submit(
        self, checkpoint: Callable[[], None], work: Callable[..., Result], *arguments: Any
    ) -> tuple[int, Future[Result]]:
        while True:
            checkpoint()
            with contextlib.suppress(queue.Empty):
                self._states[number := self._idle.get(timeout=POLL_SECONDS)] = BUSY
                try:
                    return number, self._workers[number].submit(work, *arguments)
                except BrokenExecutor:  # it died while idle
                    self._replace(number)

    def call(
        self, work: Callable[..., Result], *arguments: Any, checkpoint: Callable[[], None] = lambda: None
    ) -> Result:
        """`checkpoint` is called while waiting. If it raises, the work is abandoned at its next stage."""
        number, future = self._submit(checkpoint, work, *arguments)
        try:
            while not wait([future], POLL_SECONDS).done:
                checkpoint()
            return future.result()
        except BrokenExecutor as error:
            raise errors.WorkerDiedError(
                "A worker process died, perhaps for lack of memory, and is being replaced. Try again."
            ) from error
        finally:
            self._states[number] = ABANDONED
            if isinstance(future.exception(), BrokenExecutor):
                self._replace(number)
            else:
                self._states[number] = IDLE
                self._idle.put(number)

    def close(self) -> None:
        for worker in self._workers:
            worker.close()
        self._folder.cleanup()
