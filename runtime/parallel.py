"""Two pieces of one request at once. A small graph wastes much of a second core, and NumPy all of it."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from sccm.base.spec import Backend
from sccm.geometry.sphere import Map

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_AT_ONCE = 4  # requests or pairs on a CPU; more would wait for each other in Python
_thread = threading.local()
_matching = set[int]()  # the threads that are answering a request


@contextlib.contextmanager
def sharing_the_cores() -> Iterator[None]:
    """Around a request. A lone one has all the cores, and beside others each keeps to its share, which wastes less."""
    _matching.add(threading.get_ident())
    try:
        yield
    finally:
        _matching.discard(threading.get_ident())


def is_in_parallel() -> bool:
    """Whether this thread should leave cores to others."""
    return getattr(_thread, "parallel", False) or len(_matching) > 1


def share_of_threads(threads: int) -> int:
    """How many of a backend's threads this thread may use now."""
    return max(1, threads // (MOST_AT_ONCE if len(_matching) > 2 else 2 if is_in_parallel() else 1))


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
