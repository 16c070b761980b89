"""Dense matching and relative pose for 360-degree panoramas. Start with `sccm.Matcher`."""

import importlib
from typing import TYPE_CHECKING, Any

from sccm.errors import InputError, ModelError, SccmError, UnavailableError

if TYPE_CHECKING:
    from sccm.matcher import Matcher
    from sccm.runtime.result import MatchResult

__version__ = "0.1.0"
__all__ = ["InputError", "MatchResult", "Matcher", "ModelError", "SccmError", "UnavailableError"]
_LAZY = {"Matcher": "sccm.matcher", "MatchResult": "sccm.runtime.result"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'sccm' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)
