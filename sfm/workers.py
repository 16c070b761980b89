"""Threads that each take whole pairs. That wastes less of the cores than sharing them within one."""

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import cv2

from sccm.base.errors import CancelledError, WorkerDiedError
from sccm.base.machine import usable_cores
from sccm.base.parallel import MOST_AT_ONCE, ahead
from sccm.base.processes import WorkerProcesses
from sccm.base.progress import track
from sccm.runtime.blas import one_blas_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
# The usual share of a run that is done when each stage ends.
STAGES = {
    "Choosing frames": 0.03,
    "Hashing": 0.04,
    "Reading": 0.09,
    "Matching": 0.48,
    "Adjusting": 0.52,
    "Estimating layouts": 0.54,
    "Describing rooms": 0.59,
    "Looking through doors": 0.66,
    "Matching for depth": 0.8,
    "Fusing depth": 0.86,
    "Writing the cloud": 0.88,
    "Drawing the plan": 0.91,
    "Cutting faces": 0.94,
    "Cutting the tour": 0.99,
}
_STARTS = dict(zip(STAGES, [0, *STAGES.values()], strict=False))


@contextlib.contextmanager
def _opencv_threads(count: int) -> Iterator[None]:
    """Its idle threads spin on the cores of the other workers."""
    before = cv2.getNumThreads()
    cv2.setNumThreads(min(count, before))
    try:
        yield
    finally:
        cv2.setNumThreads(before)


@dataclass
class Monitor:
    """The caller's two hooks into a run."""

    progress: Callable[[str, float], None] | None = None
    cancel: Callable[[], bool] | None = None
    done: float = 0.0

    def tell(self, stage: str, share: float) -> None:
        self.done = max(self.done, share)
        if self.progress:
            self.progress(stage, self.done)


@dataclass(frozen=True)
class WorkerPool:
    workers: int
    threads: int  # for each one's graphs
    monitor: Monitor = field(default_factory=Monitor, compare=False)
    processes: WorkerProcesses | None = field(default=None, compare=False)  # one for each worker

    @staticmethod
    def here() -> "WorkerPool":
        workers = min(usable_cores(), MOST_AT_ONCE)
        return WorkerPool(workers, usable_cores() // workers)

    def check_cancelled(self) -> None:
        if self.monitor.cancel and self.monitor.cancel():
            raise CancelledError("Cancelled. Finished work is kept, so the same command resumes.")

    def track(self, items: Iterable[Item], stage: str, total: int) -> Iterator[Item]:
        """Shows progress, tells the caller of it, and stops if the caller cancels."""
        start, end = max(self.monitor.done, _STARTS.get(stage, 0)), STAGES.get(stage, 0)
        end -= 0.3 * (end - start) * (stage == "Matching")  # which comes in rounds
        self.check_cancelled()
        self.monitor.tell(stage, start)
        # Closing `map` waits for its threads, so that none still writes once the run has ended.
        with contextlib.closing(items) if isinstance(items, Generator) else contextlib.nullcontext():
            for done, item in enumerate(track(items, stage, total), 1):
                yield item
                self.monitor.tell(stage, start + (end - start) * min(done / max(total, 1), 1))
                self.check_cancelled()

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """In order, and never more than a few items ahead."""
        with one_blas_thread(), _opencv_threads(self.threads):
            yield from ahead(work, items, self.workers)

    def call(self, work: Callable[..., Result], here: object, *arguments: object) -> Result:
        """A method of `here`, or of its like in a worker process. Work whose worker dies is tried once more."""
        if self.processes is None:
            return work(here, *arguments)
        with contextlib.suppress(WorkerDiedError):
            return self.processes.call(work, *arguments)
        return self.processes.call(work, *arguments)
