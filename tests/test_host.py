"""The library inside another program, and the command under Ctrl-C."""

import signal
import subprocess
import sys
import time

import pytest

from sccm import Matcher, UnavailableError, samples
from sccm.base.interrupts import GRACE_SECONDS


def program(text):
    return subprocess.run(
        [sys.executable, "-c", text], capture_output=True, text=True, timeout=90, check=False
    )


@pytest.mark.parametrize(
    "run", ["load()", "(thread := threading.Thread(target=load)).start(); thread.join()"]
)
def test_the_host_keeps_its_sigterm_handler_whichever_thread_imports(run):
    done = program(
        "import os, signal, threading, time\nsignal.signal(signal.SIGTERM, lambda *_: os._exit(7))\n"
        f"def load():\n    import sccm.geometry.colmap\n{run}\nos.kill(os.getpid(), signal.SIGTERM)\ntime.sleep(5)"
    )
    assert done.returncode == 7


@pytest.mark.parametrize("backend", ["cpu", "openvino"])
def test_a_forked_child_is_told_what_to_do_and_can_end(export, backend):
    done = program(
        f"import os, signal, sccm\nfrom sccm.samples import A, B\nmatcher = sccm.Matcher({str(export.path)!r}, "
        f"{backend!r}, threads=2)\nmatcher.match(A, B, quality='fast')\n"
        "if child := os.fork():\n    print(os.waitpid(child, 0)[1], matcher.match(A, B, quality='fast').status)\n"
        "else:\n    signal.alarm(30)\n    try:\n        matcher.match(A, B)\n"
        "    except sccm.SccmError as error:\n        print(error)\n    matcher.close()\n    del matcher"
    )
    assert "'spawn'" in done.stdout and done.stdout.endswith("0 ok\n"), done


def test_a_closed_matcher_says_so(export):
    with Matcher(export.path, "cpu") as matcher:
        matcher.close()
    with pytest.raises(UnavailableError, match="closed"):
        matcher.match(samples.A, samples.B)


def test_ctrl_c_ends_a_command_that_is_stuck_in_native_code():
    stuck = (
        "import sccm.cli\nsccm.cli.app = lambda **_: print(flush=True) or sum(range(10**13))\nsccm.cli.main()"
    )
    # A shell's background job inherits an ignored SIGINT.
    stuck = f"import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n{stuck}"
    with subprocess.Popen([sys.executable, "-c", stuck], stdout=subprocess.PIPE) as command:
        try:
            command.stdout.readline()
            time.sleep(0.3)
            command.send_signal(signal.SIGINT)
            assert command.wait(GRACE_SECONDS + 20) == -signal.SIGKILL
        finally:
            command.kill()
