"""Failures that the user can mend. Each message names the cause and the remedy."""

import importlib
from types import ModuleType


class SccmError(Exception):
    """The base of all of them; the command line prints these without a traceback."""


class InputError(SccmError, ValueError):
    """A picture, option, config or dataset cannot be used as given."""


class UnreadableError(InputError):
    """Not a picture in a supported format, or a damaged one."""


class TooLargeError(InputError):
    """Past a stated limit."""


class CancelledError(SccmError):
    """The caller asked for long work to stop."""


class ModelError(SccmError):
    """A checkpoint, export or engine is missing, damaged or fails its checks."""


class UnavailableError(SccmError):
    """A package, backend or device that was asked for is not on this machine."""


class AbsentError(UnavailableError):
    """Nothing suggests that it was meant to be here, so `auto` passes it over in silence."""


class GpuMemoryError(UnavailableError):
    """The GPU is full."""

    def __str__(self) -> str:
        return "The GPU's memory is full. Try again later, or stop what else uses that GPU."


class WorkerDiedError(UnavailableError):
    """A process that was doing the work has ended. The work may be tried again."""


TORCH_MODULES = ("torch", "onnx", "onnxscript", "safetensors", "yaml")
GET_TORCH = (
    "Install the whole project: pip install . in its folder, or its git URL without #subdirectory=lite."
)
LITE_EXTRAS = ("medium", "openvino", "ray", "telemetry")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        wanted = f"{'./lite' if extra in LITE_EXTRAS else '.'}[{extra}]"  # the whole project brings torch
        raise UnavailableError(
            f'{module} cannot be imported ({error}). In the project folder, run: pip install "{wanted}"'
        ) from error
