"""Threads that each take whole pairs. That wastes less of the cores than sharing them within one."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import cv2

from sccm.base.machine import usable_cores
from sccm.runtime.blas import one_blas_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_WORKERS = 4  # more would wait for each other in Python


@contextlib.contextmanager
def _opencv_threads(count: int) -> Iterator[None]:
    """Its idle threads spin on the cores of the other workers."""
    before = cv2.getNumThreads()
    cv2.setNumThreads(min(count, before))
    try:
        yield
    finally:
        cv2.setNumThreads(before)


@dataclass(frozen=True)
class Crew:
    workers: int
    threads: int  # for each one's graphs

    @staticmethod
    def here() -> "Crew":
        workers = min(usable_cores(), MOST_WORKERS)
        return Crew(workers, usable_cores() // workers)

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """In order, and never more than a few items ahead."""
        with (
            one_blas_thread(),
            _opencv_threads(self.threads),
            ThreadPoolExecutor(self.workers, "sccm-crew") as pool,
        ):
            ahead = deque[Future[Result]]()
            for item in items:
                ahead.append(pool.submit(work, item))
                if len(ahead) > 2 * self.workers:
                    yield ahead.popleft().result()
            yield from (future.result() for future in ahead)
