"""Keeping the host program's signal handlers, which pycolmap and Ray replace with their own."""

import contextlib
import ctypes
import os
import signal
import threading
from collections.abc import Iterator

_TAKEN = ("SIGTERM", "SIGSEGV", "SIGILL", "SIGFPE", "SIGABRT", "SIGBUS")
_SIGACTION_BYTES = 256  # more than any system's struct


@contextlib.contextmanager
def handlers_kept() -> Iterator[None]:
    """Undoes the handlers that a library installs inside the block, in Python or natively."""
    numbers = [getattr(signal, name) for name in _TAKEN if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as restoring:
        for number in numbers:
            if os.name == "posix":  # unlike signal.signal, this works on any thread
                sigaction, action = ctypes.CDLL(None).sigaction, ctypes.create_string_buffer(_SIGACTION_BYTES)
                sigaction(number, None, action)
                restoring.callback(sigaction, number, action, None)
            if is_main and (handler := signal.getsignal(number)) is not None:
                restoring.callback(signal.signal, number, handler)
        yield
