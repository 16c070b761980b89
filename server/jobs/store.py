"""The jobs' state, in SQLite, and their files, in a folder each."""

import contextlib
import json
import os
import re
import secrets
import shutil
import sqlite3
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from sccm.base.errors import UnavailableError

VERSION = 1
State = Literal["queued", "running", "done", "failed", "cancelled"]
ID = re.compile(r"[0-9a-f]{32}")
INCOMING, PICTURES, VIDEO, LINKS, OUT = "incoming", "pictures", "video.mp4", "links.json", "out"
_TABLE = """CREATE TABLE IF NOT EXISTS jobs (
    id TEXT PRIMARY KEY, state TEXT NOT NULL, options TEXT NOT NULL, error TEXT,
    revision INTEGER NOT NULL, bytes INTEGER NOT NULL, created REAL NOT NULL, changed REAL NOT NULL)"""


@dataclass(frozen=True)
class Job:
    id: str
    state: State
    options: dict[str, Any]
    error: str | None
    revision: int  # rises with every change of its input
    bytes: int
    created: float
    changed: float


def size_of(folder: Path) -> int:
    total = 0
    for where, _, files in os.walk(folder):
        for name in files:
            with contextlib.suppress(OSError):
                total += (Path(where) / name).lstat().st_size
    return total


class JobStore:
    """Any thread or process may use it. Nothing is written until there is a job."""

    def __init__(self, root: Path) -> None:
        self.root, self._path = root, root / "jobs.sqlite3"

    @contextlib.contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        with contextlib.closing(sqlite3.connect(self._path, timeout=20)) as database, database:
            if (version := database.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
                raise UnavailableError(
                    f"{self._path} has job store format {version}; this release reads up to {VERSION}. Upgrade SCCM."
                )
            if not version:
                database.execute(_TABLE)
                database.execute(f"PRAGMA user_version = {VERSION}")
            yield database

    def _run(self, statement: str, *values: object) -> list[Any]:
        if not self._path.exists() and not statement.startswith("INSERT"):
            return []
        with self._opened() as database:
            return database.execute(statement, values).fetchall()

    def _jobs(self, condition: str, *values: object) -> list[Job]:
        rows = self._run(f"SELECT * FROM jobs WHERE {condition} ORDER BY changed", *values)
        return [Job(row[0], row[1], json.loads(row[2]), *row[3:]) for row in rows]

    def folder(self, identifier: str) -> Path:
        return self.root / "jobs" / identifier

    def get(self, identifier: str) -> Job | None:
        return next(iter(self._jobs("id = ?", identifier)), None) if ID.fullmatch(identifier) else None

    def in_state(self, *states: State) -> list[Job]:
        """All of them if none is named. Those that have waited longest come first."""
        return self._jobs(f"state IN ({', '.join('?' * len(states))})" if states else "1", *states)

    def used_bytes(self) -> int:
        return int(next(iter(self._run("SELECT TOTAL(bytes) FROM jobs")), [0])[0])

    def free_bytes(self) -> int:
        return shutil.disk_usage(
            next(folder for folder in (self.root, *self.root.absolute().parents) if folder.exists())
        ).free

    @contextlib.contextmanager
    def incoming(self) -> Iterator[Path]:
        """A folder for an upload, which is removed unless it becomes a job."""
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        (folder := self.root / INCOMING / secrets.token_hex(8)).mkdir(parents=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def add(self, upload: Path, options: dict[str, Any]) -> str:
        folder, now, size = self.folder(identifier := secrets.token_hex(16)), time.time(), size_of(upload)
        folder.parent.mkdir(exist_ok=True)
        upload.rename(folder)
        try:
            self._run(
                "INSERT INTO jobs VALUES (?, 'queued', ?, NULL, 0, ?, ?, ?)",
                identifier,
                json.dumps(options),
                size,
                now,
                now,
            )
        except BaseException:
            folder.rename(upload)
            raise
        return identifier

    def revise(self, identifier: str) -> None:
        """Its input has changed, so it runs again, after any run that is under way."""
        self._run(
            "UPDATE jobs SET revision = revision + 1, error = NULL, bytes = ?, changed = ?, "
            "state = CASE state WHEN 'running' THEN state ELSE 'queued' END WHERE id = ?",
            size_of(self.folder(identifier)), time.time(), identifier,
        )  # fmt: skip

    def start(self, job: Job) -> bool:
        return bool(
            self._run(
                "UPDATE jobs SET state = 'running' WHERE id = ? AND state = 'queued' RETURNING id", job.id
            )
        )

    def finish(self, job: Job, state: State, error: str | None = None) -> None:
        """Unless it has been cancelled meanwhile. If it has been revised, it is queued again."""
        self._run(
            "UPDATE jobs SET state = CASE revision WHEN ? THEN ? ELSE 'queued' END, "
            "error = CASE revision WHEN ? THEN ? END, bytes = ?, changed = ? WHERE id = ? AND state = 'running'",
            job.revision, state, job.revision, error, size_of(self.folder(job.id)), time.time(), job.id,
        )  # fmt: skip

    def cancel(self, identifier: str) -> None:
        self._run(
            "UPDATE jobs SET state = 'cancelled', changed = ? WHERE id = ? AND state IN ('queued', 'running')",
            time.time(),
            identifier,
        )

    def requeue_running(self) -> None:
        self._run("UPDATE jobs SET state = 'queued' WHERE state = 'running'")

    def remove(self, identifier: str) -> None:
        """The files go first, which makes room for the journal on a full disk."""
        shutil.rmtree(self.folder(identifier), ignore_errors=True)
        self._run("DELETE FROM jobs WHERE id = ?", identifier)

    def sweep(self, hours: float) -> None:
        """Removes jobs that have expired, and what a killed server left."""
        now, jobs = time.time(), self.in_state()
        for job in (
            job for job in jobs if job.state not in ("queued", "running") and job.changed < now - 3600 * hours
        ):
            self.remove(job.id)
        known = {self.folder(job.id) for job in jobs}
        for folder in {*self.root.glob(f"{INCOMING}/*"), *self.root.glob("jobs/*")} - known:
            with contextlib.suppress(OSError):
                if (
                    max(path.stat().st_mtime for path in (folder, *folder.glob("*"), *folder.glob("*/*")))
                    < now - 3600
                ):
                    shutil.rmtree(folder)
