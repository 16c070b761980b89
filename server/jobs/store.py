"""The jobs' state, in SQLite, and their files, in a folder each. A folder also holds a copy of its job's row."""

import contextlib
import json
import os
import re
import secrets
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal

from pydantic import TypeAdapter

from sccm.base.errors import UnavailableError
from sccm.base.files import read_stamped, stamp, write_json

VERSION, RECORD_VERSION = 1, 1
State = Literal["queued", "running", "done", "failed", "cancelled"]
ID = re.compile(r"[0-9a-f]{32}")
DATABASE, RECORD = "jobs.sqlite3", "job.json"
INCOMING, PICTURES, VIDEO, LINKS, OUT = "incoming", "pictures", "video.mp4", "links.json", "out"
GPX = "track.gpx"
DAMAGED = "The server's record of this job's options is damaged. Download any result, and start the job anew."
# For each file of a job, the one that takes its place, or None to remove it.
Files = Mapping[Path, Path | None]
_SCRATCH, _SCRATCH_SECONDS = "sccm-scratch-", 3600
_JOURNAL_BYTES = 1 << 20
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

    @property
    def is_unfinished(self) -> bool:
        return self.state in ("queued", "running")


_JOB, _COLUMNS = TypeAdapter(Job), [field.name for field in fields(Job)]


def size_of(folder: Path) -> int:
    total = 0
    for where, _, files in os.walk(folder):
        for name in files:
            with contextlib.suppress(OSError):
                total += (Path(where) / name).lstat().st_size
    return total


class _Transaction:
    """Changes rows and moves files. If it fails, the files are moved back."""

    def __init__(self, database: sqlite3.Connection, undo: contextlib.ExitStack) -> None:
        self.database, self._undo, self.saved = database, undo, list[Job]()

    def save(self, job: Job) -> None:
        row = asdict(job) | {"options": json.dumps(job.options)}
        self.database.execute("INSERT OR REPLACE INTO jobs VALUES (?, ?, ?, ?, ?, ?, ?, ?)", [*row.values()])
        self.saved.append(job)

    def move(self, source: Path, target: Path) -> None:
        target.parent.mkdir(exist_ok=True)
        source.rename(target)
        self._undo.callback(target.rename, source)

    def put(self, source: Path | None, target: Path, spare: Path) -> None:
        """What was at `target` goes to `spare`. A file that is replaced is never missing meanwhile."""
        if source is None:
            self.move(target, spare)
        elif target.exists():
            shutil.copy2(target, spare)
            source.replace(target)
            self._undo.callback(spare.replace, target)
        else:
            self.move(source, target)


class JobStore:
    """Any thread or process may use it. Nothing is written until there is a job."""

    def __init__(self, root: Path) -> None:
        self.root, self._path = root, root / DATABASE

    @property
    def is_in_use(self) -> bool:
        return self._path.exists() or (self.root / INCOMING).exists() or (self.root / "jobs").exists()

    @contextlib.contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        with contextlib.closing(sqlite3.connect(self._path, timeout=20, isolation_level=None)) as database:
            database.text_factory = lambda text: text.decode(errors="replace")
            if (version := database.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
                raise UnavailableError(
                    f"{DATABASE} has job store format {version}; this release reads up to {VERSION}. Upgrade SCCM."
                )
            if not version:
                database.execute(_TABLE)
                database.execute(f"PRAGMA user_version = {VERSION}")
            yield database

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[_Transaction]:
        """One at a time among all processes, so what is read inside it stays true."""
        with self._opened() as database, contextlib.ExitStack() as undo:
            database.execute("BEGIN IMMEDIATE")
            yield (change := _Transaction(database, undo))
            for job in change.saved:
                self._write_record(job)
            database.execute("COMMIT")
            undo.pop_all()

    def _rows(self, statement: str, *values: object) -> list[Any]:
        if not self._path.exists():
            return []
        with self._opened() as database:
            return database.execute(statement, values).fetchall()

    def _write_record(self, job: Job) -> None:
        """If this fails, the next sweep does it."""
        with contextlib.suppress(OSError):
            if (folder := self.folder(job.id)).is_dir():
                write_json(folder / RECORD, stamp("job", RECORD_VERSION) | asdict(job))

    def _record(self, identifier: str) -> Job | None:
        with contextlib.suppress(ValueError):
            job = _JOB.validate_python(read_stamped(self.folder(identifier) / RECORD, "job", RECORD_VERSION))
            return job if job.id == identifier and ID.fullmatch(identifier) else None
        return None

    @staticmethod
    def _decoded(row: Any) -> Job | None:
        with contextlib.suppress(ValueError, TypeError):
            return _JOB.validate_python(
                dict(zip(_COLUMNS, row, strict=True)) | {"options": json.loads(row[2])}
            )
        return None

    def _restored(self, identifier: str) -> Job:
        """A job whose row is lost or damaged. Its time starts anew, since the copy may be behind."""
        now = time.time()
        job = self._record(identifier) or Job(identifier, "failed", {}, DAMAGED, 0, 0, now, now)
        return replace(job, changed=now)

    def _jobs(self, condition: str, *values: object) -> list[Job]:
        rows = self._rows(f"SELECT * FROM jobs WHERE {condition} ORDER BY changed", *values)
        return [self._decoded(row) or self._restored(row[0]) for row in rows if ID.fullmatch(str(row[0]))]

    def _listed(self, identifier: str) -> Job | None:
        return next(iter(self._jobs("id = ?", identifier)), None)

    def _relist(self, identifier: str) -> None:
        if self._record(identifier):
            with self._transaction() as change:
                if self._record(identifier) and not self._listed(identifier):
                    change.save(self._restored(identifier))

    def _update(self, identifier: str, changed: Callable[[Job], Job | None]) -> bool:
        """`changed` is given the job as it is now, and gives None to leave it so."""
        with self._transaction() as change:
            if job := (now := self._listed(identifier)) and changed(now):
                change.save(job)
        return job is not None

    def folder(self, identifier: str) -> Path:
        return self.root / "jobs" / identifier

    def get(self, identifier: str) -> Job | None:
        if not ID.fullmatch(identifier):
            return None
        if job := self._listed(identifier):
            return job
        self._relist(identifier)
        return self._listed(identifier)

    def in_state(self, *states: State) -> list[Job]:
        """All of them if none is named. Those that have waited longest come first."""
        found = self._jobs(f"state IN ({', '.join('?' * len(states))})" if states else "1", *states)
        return [job for job in found if not states or job.state in states]

    def used_bytes(self) -> int:
        return int(next(iter(self._rows("SELECT TOTAL(bytes) FROM jobs")), [0])[0])

    def free_bytes(self) -> int:
        return shutil.disk_usage(
            next(folder for folder in (self.root, *self.root.absolute().parents) if folder.exists())
        ).free

    @contextlib.contextmanager
    def incoming(self) -> Iterator[Path]:
        """A scratch folder, which is removed unless it becomes a job. Its name proves it ours."""
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        (folder := self.root / INCOMING / f"{_SCRATCH}{secrets.token_hex(8)}").mkdir(parents=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def add(
        self, upload: Path, options: dict[str, Any], admit: Callable[[int], None] = lambda _: None
    ) -> str:
        """`admit` is told the bytes while nothing else can change the store, and may refuse them."""
        now = time.time()
        job = Job(secrets.token_hex(16), "queued", options, None, 0, size_of(upload), now, now)
        with self._transaction() as change:
            admit(job.bytes)
            change.save(job)
            change.move(upload, self.folder(job.id))
        return job.id

    def revise(
        self, identifier: str, files: Files | None = None, admit: Callable[[Job, int], None] = lambda *_: None
    ) -> bool:
        """Changes all of these files or none. The job then runs again, after any run that is under way.

        `admit` is as in `add`, and is also given the job.
        """
        files, size = files or {}, size_of(self.folder(identifier))
        more = sum(path.stat().st_size for path in files.values() if path)
        more -= sum(path.stat().st_size for path in files if path.exists())
        with self.incoming() as spares, self._transaction() as change:
            if job := self._listed(identifier):
                admit(job, more)
                state: State = "running" if job.state == "running" else "queued"
                job = replace(job, state=state, error=None, bytes=size + more, changed=time.time())
                change.save(replace(job, revision=job.revision + 1))
                for number, (target, source) in enumerate(files.items()):
                    change.put(source, target, spares / str(number))
        return job is not None

    def start(self, job: Job) -> bool:
        return self._update(
            job.id, lambda now: replace(now, state="running") if now.state == "queued" else None
        )

    def finish(self, job: Job, state: State, error: str | None = None) -> None:
        """Unless it has been cancelled meanwhile. If it has been revised, it is queued again."""
        size = size_of(self.folder(job.id))

        def finished(now: Job) -> Job | None:
            ended = replace(now, state=state, error=error, bytes=size, changed=time.time())
            if now.state != "running":
                return None
            return ended if now.revision == job.revision else replace(ended, state="queued", error=None)

        self._update(job.id, finished)

    def cancel(self, identifier: str) -> None:
        self._update(
            identifier,
            lambda now: replace(now, state="cancelled", changed=time.time()) if now.is_unfinished else None,
        )

    def requeue_running(self) -> None:
        for job in self.in_state("running"):
            self._update(job.id, lambda now: replace(now, state="queued") if now.state == "running" else None)

    def remove(self, identifier: str, only_if: Callable[[Job], bool] | None = None) -> None:
        """The row and the folder go in one step. On a full disk the files go first, to make room for that."""
        folder = self.folder(identifier)

        def is_due() -> bool:
            return (job := self._listed(identifier)) is not None and (not only_if or only_if(job))

        if self.free_bytes() < _JOURNAL_BYTES and is_due():
            shutil.rmtree(folder, ignore_errors=True)
        with self.incoming() as spares, self._transaction() as change:
            if is_due():
                change.database.execute("DELETE FROM jobs WHERE id = ?", [identifier])
                if folder.exists():
                    change.move(folder, spares / "job")

    def _mend(self) -> None:
        """Makes the rows and the folders' copies of them agree."""
        rows = {row[0]: self._decoded(row) for row in self._rows("SELECT * FROM jobs")}
        for folder in self.root.glob("jobs/*"):
            if folder.name not in rows:
                self._relist(folder.name)
            elif not (job := rows[folder.name]) or job != self._record(job.id):
                self._update(folder.name, lambda now: now)

    def clear_remains(self, identifier: str) -> None:
        """Of a deleted job, whose run went on writing until it was stopped."""
        if [path.name for path in self.folder(identifier).glob("*")] == [OUT]:
            shutil.rmtree(self.folder(identifier), ignore_errors=True)

    def sweep(self, hours: float) -> None:
        """Removes jobs that have expired, and the scratch folders of a killed server. Nothing else is touched."""
        now = time.time()

        def has_expired(job: Job) -> bool:
            return not job.is_unfinished and job.changed < now - 3600 * hours

        for folder in self.root.glob(f"{INCOMING}/{_SCRATCH}{'[0-9a-f]' * 16}"):
            with contextlib.suppress(OSError):
                paths = (folder, *folder.glob("*"), *folder.glob("*/*"))
                if max(path.stat().st_mtime for path in paths) < now - _SCRATCH_SECONDS:
                    shutil.rmtree(folder)
        for job in filter(has_expired, self.in_state()):
            self.remove(job.id, has_expired)
        self._mend()
