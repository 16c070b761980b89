"""Two pieces of one request at once. A small graph wastes much of a second core, and NumPy all of it."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from sccm.base.arrays import Map
from sccm.base.spec import Backend

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_AT_ONCE = 4  # requests or pairs in one process; more would wait for each other in Python
_thread = threading.local()
_matching = set[int]()  # the threads that are answering a request
_elsewhere = list[Callable[[], int]]()


@contextlib.contextmanager
def sharing_the_cores() -> Iterator[None]:
    """Around a request. A lone one has all the cores, and beside others each keeps to its share, which wastes less."""
    _matching.add(threading.get_ident())
    try:
        yield
    finally:
        _matching.discard(threading.get_ident())


def count_requests_by(count: Callable[[], int]) -> None:
    """For a worker process, which shares the cores with the requests of other processes."""
    _elsewhere[:] = [count]


def _requests() -> int:
    return max(len(_matching), *(count() for count in _elsewhere), 1)


def most_callers() -> int:
    """Of one backend at once. A worker process has one request, which may split in two."""
    return 2 if _elsewhere else MOST_AT_ONCE


def is_in_parallel() -> bool:
    """Whether this thread should leave cores to others."""
    return getattr(_thread, "parallel", False) or _requests() > 1


def share_of_threads(threads: int) -> int:
    """How many of a backend's threads this thread may use now. Each share is compiled for, so there are few."""
    return max(1, threads >> max((_requests() - 1).bit_length(), is_in_parallel()))


def _parallel_map(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    listed = list(items)
    if len(listed) < 2 or is_in_parallel():
        return [work(item) for item in listed]

    def share(part: list[Item]) -> list[Result]:
        _thread.parallel = True
        try:
            return [work(item) for item in part]
        finally:
            _thread.parallel = False

    with ThreadPoolExecutor(1, "sccm-parallel") as helper:
        odd = helper.submit(share, listed[1::2])
        halves = share(listed[::2]), odd.result()
    return [halves[at % 2][at // 2] for at in range(len(listed))]


def map_for(backend: Backend) -> Map:
    """`map`, with every second item on another thread if the backend can halve its cores."""
    return _parallel_map if getattr(backend, "halves", False) else map


def ahead(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """As `map`, on threads, and never more than a few items ahead."""
    with ThreadPoolExecutor(threads, "sccm-worker") as pool:
        pending = deque[Future[Result]]()
        try:
            for item in items:
                pending.append(pool.submit(work, item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)
        finally:
            pool.shutdown(cancel_futures=True)
