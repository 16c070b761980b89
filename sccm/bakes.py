"""The cache of baked models and engines."""

import contextlib
import hashlib
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock, Timeout

from sccm import __version__
from sccm.backends.exports import Export
from sccm.base.errors import ModelError
from sccm.base.files import cache_folder
from sccm.base.progress import say

MOST_KEPT, KEPT_DAYS = 8, 30
DAY = 86_400


def folder_of(key: list[object]) -> Path:
    return cache_folder() / "models" / hashlib.sha256(repr([__version__, *key]).encode()).hexdigest()[:20]


def _used(folder: Path, name: str) -> Export:
    export = Export.read(folder / name)
    with contextlib.suppress(OSError):  # a cache may be read-only
        folder.touch()
    return export


def prune(models: Path) -> None:
    """Keeps those that were used last, and any that is being made."""
    with contextlib.suppress(OSError):  # another process may be pruning too
        ages = sorted(
            (time.time() - folder.stat().st_mtime, folder) for folder in models.glob("[0-9a-f]" * 20)
        )
        for rank, (age, folder) in enumerate(ages):
            if rank >= MOST_KEPT or age > KEPT_DAYS * DAY:
                with contextlib.suppress(Timeout), FileLock(folder / "lock", blocking=False):
                    shutil.rmtree(folder, ignore_errors=True)


def cached(key: list[object], name: str, make: Callable[[Path], Export]) -> Export:
    """`make` publishes atomically, so a killed or concurrent first use leaves nothing half usable."""
    folder = folder_of(key)
    with contextlib.suppress(ModelError):
        return _used(folder, name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / "lock"):
            with contextlib.suppress(ModelError):
                return _used(folder, name)
            say(f"Preparing the model, once, in {folder}")
            made = make(folder / name)
    except OSError as error:
        raise ModelError(
            f"The model cannot be cached in {folder}: {error}. Set SCCM_CACHE to a writable folder."
        ) from error
    prune(folder.parent)
    return made
