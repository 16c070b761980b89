"""Keeping NumPy's matrix products to one thread while a pair is matched.

They are all small, and after each one OpenBLAS's threads spin on the cores that the next graph needs.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock, _limits, _users = threading.Lock(), contextlib.ExitStack(), 0
_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last to leave puts the caller's own setting back."""
    global _users
    with _lock:
        if not _users:
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()
