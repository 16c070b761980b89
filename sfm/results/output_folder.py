"""Replacing a result whole or not at all, and never losing a file that somebody else wrote or edited.

A run writes into `.staging`. Renaming that to `.commit` is the one step that makes the new result count. Its files
are then moved into place, which the next run finishes if this one is killed. A manifest lists what is ours.
"""

import contextlib
import itertools
import os
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from filelock import FileLock, Timeout

from sccm.base.errors import InputError, UnavailableError
from sccm.base.files import read_stamped, sha256, stamp, write_json
from sccm.sfm.reading.image_files import MARKER
from sccm.sfm.workspace import Workspace

VERSION = 2  # of the folder; version 1 had no manifest
MANIFEST, MANIFEST_VERSION = "manifest.json", 1
MOST_READS = 40
STAGING, COMMIT, PREVIOUS, EDITED, CACHE = ".staging", ".commit", "previous", "edited", "cache"
OUTPUTS = ("database.db", "sparse", "poses.json", "points.ply", "plan.png", "report.json", CACHE)
T = TypeVar("T")
Manifest = dict[str, dict[str, Any]]  # for each file: its size, its time and its hash


def describe_file(path: Path) -> dict[str, Any]:
    status = path.stat()
    return {"bytes": status.st_size, "modified": status.st_mtime_ns, "sha256": sha256(path)}


def _is_intact(path: Path, noted: dict[str, Any] | None) -> bool:
    if noted is None or not path.is_file() or (status := path.stat()).st_size != noted.get("bytes"):
        return False
    return bool(status.st_mtime_ns == noted.get("modified") or sha256(path) == noted.get("sha256"))


def read_manifest(folder: Path) -> Manifest | None:
    """None if it is missing or damaged. Names that lead out of the folder are dropped."""
    try:
        files = read_stamped(folder / MANIFEST, "manifest", MANIFEST_VERSION)["files"]
        return {
            name: dict(noted)
            for name, noted in files.items()
            if (folder / name).is_relative_to(folder)
            and ".." not in PurePosixPath(name.replace("\\", "/")).parts
        }
    except (InputError, KeyError, AttributeError, TypeError, ValueError):
        return None


def write_manifest(folder: Path, files: Manifest, **more: Any) -> None:
    write_json(folder / MANIFEST, stamp("manifest", MANIFEST_VERSION) | more | {"files": files})


def current(out: Path, name: str) -> Path:
    """Where a file of the newest result is, even while it is being moved into place."""
    return pending if (pending := out / COMMIT / name).exists() else out / name


def current_manifest(out: Path) -> Manifest:
    """That of the newest result. It is empty until a run has finished."""
    return read_manifest(out / COMMIT) or read_manifest(out) or {}


def read_consistently(out: Path, read: Callable[[Manifest], T]) -> T:
    """What `read` gives from one result, with no lock: it is called again if a run moved the files meanwhile."""

    def state() -> tuple[bool, Manifest]:
        return (out / COMMIT).exists(), current_manifest(out)

    for tries_left in reversed(range(MOST_READS)):
        before = state()
        try:
            found = read(before[1])
        except (FileNotFoundError, InputError):
            if not tries_left or (not before[0] and state() == before):
                raise
        else:
            if state()[1] == before[1]:
                return found
        time.sleep(0.05)
    raise UnavailableError("The result keeps changing. Try again.")


def _link_or_copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.stat().st_dev == target.parent.stat().st_dev:
        source.replace(target)
    else:
        shutil.move(source, target)


def _next_number(folder: Path) -> str:
    return next(
        f"{folder.name}/{number}" for number in itertools.count(1) if not (folder / str(number)).exists()
    )


@dataclass(frozen=True)
class Keeping:
    """The folders, inside the output, to which a commit will move what it must not lose."""

    previous: str | None
    edited: str | None
    edited_files: list[str]


class OutputFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.workspace = path, Workspace(path / STAGING, path / CACHE)
        self.version = VERSION
        if (path / MARKER).exists():
            if (path / MARKER).stat().st_size:
                self.version = read_stamped(path / MARKER, "collection", VERSION)["version"]
        elif taken := [name for name in OUTPUTS if (path / name).exists()]:
            raise InputError(
                f"{path / taken[0]} was not made by this command and would be replaced. Choose another folder."
            )
        else:
            write_manifest(path, {})
        if self.version == VERSION:
            self.mark()

    def mark(self) -> None:
        self.version = VERSION
        write_json(self.path / MARKER, stamp("collection", VERSION))

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Finishes or clears away whatever a killed run left."""
        try:
            lock = FileLock(self.path / ".lock").acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"Another run is writing to {self.path}. Wait for it, or choose another folder."
            ) from None
        with lock:
            if (self.path / COMMIT).exists():
                self._move_into_place()
            for left in [self.path / STAGING, *self.path.rglob(".partial-" + "[0-9a-f]" * 12 + "*")]:
                if left.is_dir():
                    shutil.rmtree(left)
                else:
                    left.unlink(missing_ok=True)
            try:
                yield
            finally:
                shutil.rmtree(self.path / STAGING, ignore_errors=True)

    def holds(self, product: str) -> bool:
        """Whether an earlier run made this file or folder, and the user has not deleted it."""
        made = {name.partition("/")[0] for name in read_manifest(self.path) or ()}
        return product in made and (self.path / product).exists()

    def check_free(self, product: str) -> None:
        """Refuses, before any work, to write into a file or folder that is the user's."""
        if (self.path / product).exists() and read_manifest(self.path) == {}:
            raise InputError(
                f"{self.path / product} was not made by this command and would be replaced. Move it."
            )

    def is_intact(self) -> bool:
        files = read_manifest(self.path)
        return bool(files) and all(
            _is_intact(self.path / name, noted) for name, noted in (files or {}).items()
        )

    def stage_unchanged(self, folders: list[str]) -> None:
        """Offers the run its earlier files in these folders, so that it need not make them again."""
        for name, noted in (read_manifest(self.path) or {}).items():
            if name.startswith(tuple(f"{folder}/" for folder in folders)) and _is_intact(
                self.path / name, noted
            ):
                _link_or_copy(self.path / name, self.path / STAGING / name)

    def staged(self) -> list[str]:
        staging = self.path / STAGING
        return sorted(path.relative_to(staging).as_posix() for path in staging.rglob("*") if path.is_file())

    def plan_keeping(self, keep_result: bool, more: list[str]) -> Keeping:
        """`more` are the files that are still to be staged."""
        old = read_manifest(self.path) or {}
        in_the_way = {name for name in {*old, *self.staged(), *more} if (self.path / name).is_file()}
        edited = [name for name in sorted(in_the_way) if not _is_intact(self.path / name, old.get(name))]
        edited = [name for name in edited if (self.path / name).stat().st_size]
        previous = _next_number(self.path / PREVIOUS) if keep_result else None
        return Keeping(previous, _next_number(self.path / EDITED) if edited else None, edited)

    def commit(self, keeping: Keeping) -> None:
        staging = self.path / STAGING
        write_manifest(
            staging, {name: describe_file(staging / name) for name in self.staged()}, **vars(keeping)
        )
        staging.rename(self.path / COMMIT)
        self._move_into_place()

    def _keep(self, keeping: dict[str, Any], old: Manifest) -> None:
        for folder, names in (
            (keeping["previous"], [*old, MANIFEST, MARKER]),
            (keeping["edited"], keeping["edited_files"]),
        ):
            if folder and not (self.path / folder).exists():
                shutil.rmtree(scratch := self.path / COMMIT / ".kept", ignore_errors=True)
                scratch.mkdir()
                for name in (name for name in names if (self.path / name).is_file()):
                    _link_or_copy(self.path / name, scratch / name)
                _move(scratch, self.path / folder)

    def _move_into_place(self) -> None:
        """Each step can be repeated, and the manifest comes last."""
        commit, old = self.path / COMMIT, read_manifest(self.path) or {}
        if (new := read_manifest(commit)) is not None:
            self._keep(read_stamped(commit / MANIFEST, "manifest", MANIFEST_VERSION), old)
            for name in old.keys() - new.keys():
                (self.path / name).unlink(missing_ok=True)
                with contextlib.suppress(OSError):
                    for parent in PurePosixPath(name).parents[:-1]:
                        (self.path / parent).rmdir()
            for name in (name for name in [*new, MANIFEST] if (commit / name).exists()):
                _move(commit / name, self.path / name)
        shutil.rmtree(commit)
