"""run-job: one reconstruction for the server, which reads its progress from the standard output."""

import json
import os
import sys
import threading
import traceback
from typing import Any

import typer

from sccm.base.errors import InputError, SccmError

app = typer.Typer()
NICENESS = 10  # so that /match keeps answering


def _tell(**message: Any) -> None:
    print(json.dumps(message), flush=True)


def _end_with_the_server() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


@app.command(hidden=True)
def run_job(arguments: str) -> None:
    """The arguments are those of `reconstruct`, as JSON."""
    threading.Thread(target=_end_with_the_server, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(NICENESS)
    from sccm.reconstruction import reconstruct

    try:
        given = json.loads(arguments)
        reconstruct(**given, progress=lambda stage, share: _tell(stage=stage, progress=round(share, 4)))
    except (SccmError, OSError) as error:
        _tell(error=str(error), may_pass=not isinstance(error, InputError))
    except MemoryError:
        _tell(error="It ran out of memory. Give the server more, or split the shoot.", may_pass=True)
    except Exception as error:
        traceback.print_exc()
        _tell(
            error=f"SCCM failed with {type(error).__name__}. The server's log has the cause.", may_pass=True
        )
    else:
        _tell(done=True)
