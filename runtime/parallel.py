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
_thread = threading.local()
_matching = set[int]()  # the threads that are answering a request


@contextlib.contextmanager
def sharing_the_cores() -> Iterator[None]:
    """Around a request. A lone one has all the cores, and beside another each keeps to half, which wastes less."""
    _matching.add(threading.get_ident())
    try:
        yield
    finally:
        _matching.discard(threading.get_ident())


def is_in_parallel() -> bool:
    """Whether this thread should keep to half of the cores."""
    return getattr(_thread, "parallel", False) or len(_matching) > 1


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
