"""Making sure that Ctrl-C ends a command."""

import functools
import os
import signal
import subprocess
import sys
import threading

GRACE_SECONDS = 4
_WATCHDOG = f"""
import os, select, sys, time
while (numbers := os.read(0, 64)) and {int(signal.SIGINT)} not in numbers:
    pass
deadline = time.monotonic() + {GRACE_SECONDS}
while numbers and (left := deadline - time.monotonic()) > 0:
    numbers = os.read(0, 64) if select.select([0], [], [], left)[0] else numbers
if numbers and os.getppid() == int(sys.argv[1]):
    os.kill(os.getppid(), 9)
"""


@functools.cache
def end_on_interrupt() -> "subprocess.Popen[bytes] | None":
    """From now on, this process is killed if it outlives a Ctrl-C by `GRACE_SECONDS`.

    Native code can hold the interpreter for minutes, so another process watches. It ends with this one.
    """
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        return None
    reading, writing = os.pipe()
    command, silent = [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(os.getpid())], subprocess.DEVNULL
    watchdog = subprocess.Popen(command, stdin=reading, stdout=silent, stderr=silent, start_new_session=True)
    os.close(reading)
    os.set_blocking(writing, False)
    signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
    return watchdog
