"""Keeping NumPy's matrix products to one thread while a pair is matched.

They are all small, and after each one OpenBLAS's threads spin on the cores that the next graph needs.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_limited = threading.Lock()
_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, and only the thread that set it can put the caller's own back."""
    with contextlib.ExitStack() as stack:
        if _limited.acquire(blocking=False):
            stack.callback(_limited.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
