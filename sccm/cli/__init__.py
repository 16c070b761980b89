"""The `sccm` command. Commands import lazily and hold no logic of their own."""

import io
import sys
from typing import Annotated

import typer

from sccm import __version__
from sccm.base.errors import GET_TORCH, TORCH_MODULES, SccmError
from sccm.base.interrupts import end_on_interrupt
from sccm.cli import bench, data, exporting, job, matching, training

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.add_typer(matching.app)
app.add_typer(training.app)
app.add_typer(job.app)
app.add_typer(exporting.app, name="export")
app.add_typer(data.app, name="data")
app.add_typer(bench.app, name="bench")


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _about(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Dense matching and relative pose for 360-degree panoramas."""


def _fail(message: str) -> None:
    from sccm.base.progress import say

    say(f"Error: {message}")
    sys.exit(1)


def main() -> None:
    end_on_interrupt()
    if isinstance(
        sys.stdout, io.TextIOWrapper
    ):  # on Windows, redirected output cannot hold every file's name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="sccm")
    except (SccmError, OSError) as error:
        _fail(str(error))
    except ModuleNotFoundError as error:
        if str(error.name).partition(".")[0] not in TORCH_MODULES:
            raise
        _fail(f"This command needs PyTorch and its tools, and {error.name} is not installed. {GET_TORCH}")
