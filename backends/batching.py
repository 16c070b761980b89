"""Joining the calls of many threads into batches. A call waits only for the batch that its graph is running."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from sccm.base.errors import GpuMemoryError
from sccm.base.spec import Call, Kept, ModelSpec

Execute = Callable[[str, list[Call]], list[list[Kept]]]  # runs one batch of a graph
_Waiting = tuple[Call, Future[list[Kept]]]


def batch_sizes(spec: ModelSpec, graph: str) -> list[int]:
    """A batch is filled up to one of a few sizes, since each needs buffers and a CUDA graph of its own."""
    largest = spec.largest_batch(graph)
    return sorted({1, min(2, largest), largest})


class _Queue:
    """One graph's calls, and the one thread that runs them."""

    def __init__(self, graph: str, sizes: list[int], execute: Execute) -> None:
        self._graph, self._execute, self.sizes = graph, execute, sizes
        self._waiting, self.thread = deque[_Waiting](), ThreadPoolExecutor(1, f"sccm-{graph}")
        self.batches = Counter[int]()

    def add(self, calls: Sequence[Call]) -> list[Future[list[Kept]]]:
        waiting = [(call, Future[list[Kept]]()) for call in calls]
        self._waiting.extend(waiting)
        self.thread.submit(self._drain)
        return [future for _, future in waiting]

    def _drain(self) -> None:
        while count := min(len(self._waiting), self.sizes[-1]):
            self._run([self._waiting.popleft() for _ in range(count)])

    def _run(self, batch: list[_Waiting]) -> None:
        try:
            results = self._execute(self._graph, [call for call, _ in batch])
        except Exception as error:
            if len(batch) == 1:
                batch[0][1].set_exception(error)
                return
            if isinstance(error, GpuMemoryError):
                self.sizes = [size for size in self.sizes if size < len(batch)]
            for each in batch:  # so that only the call at fault fails
                self._run([each])
        else:
            self.batches[len(batch)] += 1
            for (_, future), outputs in zip(batch, results, strict=True):
                future.set_result(outputs)


class Batcher:
    def __init__(self, spec: ModelSpec, execute: Execute) -> None:
        self._spec, self._execute = spec, execute
        self._queues, self._lock = dict[str, _Queue](), threading.Lock()

    def run_all(self, graph: str, calls: Sequence[Call]) -> list[list[Kept]]:
        with self._lock:
            if graph not in self._queues:
                self._queues[graph] = _Queue(graph, batch_sizes(self._spec, graph), self._execute)
        return [future.result() for future in self._queues[graph].add(calls)]

    def counts(self) -> dict[str, dict[int, int]]:
        """For each graph, how many batches have held so many calls."""
        with self._lock:
            return {graph: dict(queue.batches) for graph, queue in self._queues.items()}

    def close(self) -> None:
        for queue in self._queues.values():
            queue.thread.shutdown()
