"""Dense matching and relative pose for 360-degree panoramas. Start with `sccm.Matcher`."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from sccm.base.errors import CancelledError, InputError, ModelError, SccmError, UnavailableError
from sccm.moved import MOVED, Forwarder

if TYPE_CHECKING:
    from sccm.matcher import Matcher
    from sccm.models import load_model
    from sccm.project import Project, open_project
    from sccm.reconstruction import reconstruct
    from sccm.runtime.writing.result import MatchResult

__version__ = "0.2.0"
__all__ = [
    "CancelledError",
    "InputError",
    "MatchResult",
    "Matcher",
    "ModelError",
    "Project",
    "SccmError",
    "UnavailableError",
    "load_model",
    "open_project",
    "reconstruct",
]
_LAZY = {
    "Matcher": "sccm.matcher",
    "MatchResult": "sccm.runtime.writing.result",
    "Project": "sccm.project",
    "load_model": "sccm.models",
    "open_project": "sccm.project",
    "reconstruct": "sccm.reconstruction",
}
# ONNX Runtime reads this as it is imported, and otherwise keeps and uploads a record of its use.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")  # or it prints lines for every damaged frame of a video
if sys.platform == "darwin":  # pycolmap and torch each bring an OpenMP library, and the second would abort
    os.environ.setdefault("KMP_DUPLICATE_LIB_OK", "TRUE")
sys.meta_path.insert(0, Forwarder())


def __getattr__(name: str) -> Any:
    if f"sccm.{name}" in MOVED:
        return importlib.import_module(f"sccm.{name}")
    if name not in _LAZY:
        raise AttributeError(f"module 'sccm' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)
