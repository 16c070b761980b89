"""Atomic writes, hashes and versioned JSON, for every part of the project."""

import contextlib
import errno
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sccm.base.errors import InputError, SccmError


@contextlib.contextmanager
def needing_space(path: Path) -> Iterator[None]:
    """A full disk's error names neither the file nor the remedy, so this adds them."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = f"{os.strerror(error.errno)}. Free some space, and try again. Not written"
            raise OSError(error.errno, remedy, str(path)) from error
        raise


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block succeeds.

    The block makes a file or a folder there. A folder cannot replace one that has content.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        with needing_space(path):
            yield scratch
            if scratch.is_file():
                with scratch.open("rb+") as file:
                    os.fsync(file.fileno())
            scratch.replace(path)
    finally:
        if scratch.is_dir():
            shutil.rmtree(scratch)
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_json(path: Path, content: Any) -> None:
    write_bytes(path, (json.dumps(content, indent=1, ensure_ascii=True) + "\n").encode())


def stamp(kind: str, version: int) -> dict[str, Any]:
    """The two keys with which every stored format starts."""
    return {"format": f"sccm-{kind}", "version": version}


def check_stamp(
    content: Any, kind: str, newest: int, source: object, error: type[SccmError] = InputError
) -> dict[str, Any]:
    if not isinstance(content, dict) or content.get("format") != f"sccm-{kind}":
        raise error(f'{source} is not an SCCM {kind}: it lacks "format": "sccm-{kind}".')
    version = content.get("version")
    if not isinstance(version, int) or version < 1:
        raise error(f'{source} has no valid "version"; the current {kind} format is version {newest}.')
    if version > newest:
        raise error(f"{source} has {kind} format {version}; this release reads up to {newest}. Upgrade SCCM.")
    return content


def read_stamped(path: Path, kind: str, newest: int, error: type[SccmError] = InputError) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as cause:
        raise error(f"{path} cannot be read as JSON: {cause}") from cause
    return check_stamp(content, kind, newest, path, error)


def read_text(path: Path) -> str:
    """Text as editors and spreadsheets save it: UTF-8 or UTF-16, with or without a mark, else Windows'."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def cache_folder() -> Path:
    """Where baked models, engines and rendering assets are kept."""
    if chosen := os.environ.get("SCCM_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sccm"
