"""A bounded queue in front of the inference threads."""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fastapi import HTTPException, Request
from starlette.requests import ClientDisconnect

from sccm.base.machine import usable_cores
from sccm.base.parallel import MOST_AT_ONCE
from sccm.server.settings import Settings

T = TypeVar("T")
MOST_GPU_WORKERS = 8


async def _until_gone(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass


class WorkQueue:
    """Its counts are touched on the event loop only."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._usual_seconds = settings, 1.0
        self.workers = settings.workers
        self.threads = ThreadPoolExecutor(
            max(settings.workers, MOST_GPU_WORKERS, usable_cores(), settings.threads or 0), "sccm-match"
        )
        self._free = asyncio.Semaphore(settings.workers)
        self.held = self.uploading = 0  # held: running or waiting

    def suit(self, backend: str, processes: int = 0) -> None:
        """A pair for each worker process. Without any, a few pairs on the server's own threads."""
        if "workers" not in self._settings.model_fields_set:
            cores, on_gpu = usable_cores(), backend in ("tensorrt", "cuda")
            wanted = processes or (
                min(max(cores, 2), MOST_GPU_WORKERS) if on_gpu else min(cores, MOST_AT_ONCE)
            )
            while self.workers < wanted:
                self.workers += 1
                self._free.release()

    @property
    def waiting(self) -> int:
        """How many pairs may wait."""
        return (
            self._settings.queue
            if "queue" in self._settings.model_fields_set
            else max(self._settings.queue, 2 * self.workers)
        )

    def busy(self, reason: str, code: str = "busy") -> HTTPException:
        seconds = max(1, math.ceil(self.held * self._usual_seconds / self.workers))
        error = HTTPException(503, f"{reason} Try again in {seconds} s.", {"Retry-After": str(seconds)})
        vars(error)["code"] = code
        return error

    def _refuse_if_full(self) -> None:
        if self.held >= self.workers + self.waiting:
            raise self.busy("The queue is full.")

    @contextlib.contextmanager
    def upload_slot(self) -> Iterator[None]:
        """Uploads are counted apart from the queue, so that slow ones cannot fill it."""
        self._refuse_if_full()
        with self.any_upload_slot():
            yield

    @contextlib.contextmanager
    def any_upload_slot(self) -> Iterator[None]:
        """For an upload that will not wait in this queue."""
        if self.uploading >= self._settings.uploads:
            raise self.busy("Too many uploads are under way.")
        self.uploading += 1
        try:
            yield
        finally:
            self.uploading -= 1

    async def _take_turn(self, gone: "asyncio.Task[None]") -> None:
        turn = asyncio.ensure_future(self._free.acquire())
        try:
            await asyncio.wait(
                (turn, gone), timeout=self._settings.queue_seconds, return_when=asyncio.FIRST_COMPLETED
            )
        finally:
            missed = turn.cancel()
        if missed:
            raise ClientDisconnect if gone.done() else self.busy("The request waited too long in the queue.")

    async def run(self, request: Request, work: Callable[[Callable[[], None]], T]) -> T:
        """Run `work` on a thread. It is handed a function to call between stages, which raises once the client has gone."""
        self._refuse_if_full()
        abandoned = threading.Event()

        def checkpoint() -> None:
            if abandoned.is_set():
                raise ClientDisconnect

        self.held += 1
        gone = asyncio.create_task(_until_gone(request))
        gone.add_done_callback(lambda _: abandoned.set())
        try:
            await self._take_turn(gone)
            try:
                start = time.monotonic()
                result = await asyncio.get_running_loop().run_in_executor(self.threads, work, checkpoint)
                self._usual_seconds += (time.monotonic() - start - self._usual_seconds) / 8
                return result
            finally:
                self._free.release()
        finally:
            gone.cancel()
            self.held -= 1
