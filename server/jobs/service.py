"""What the job routes do: admitting uploads within the limits, and telling and changing a job's state."""

import contextlib
import hashlib
import hmac
import json
import sqlite3
import threading
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from fastapi import HTTPException

from sccm.base.errors import InputError, UnavailableError
from sccm.base.files import write_json
from sccm.runtime.options import Options
from sccm.server.jobs import revisions, store
from sccm.server.jobs.naming import Arrival, choose_names
from sccm.server.jobs.runner import Runner
from sccm.server.jobs.schemas import JobFields, JobStatus
from sccm.server.jobs.store import Job, JobStore
from sccm.server.jobs.uploads import pictures_in
from sccm.server.observing import Metrics, log
from sccm.server.settings import Settings
from sccm.sfm.reading import corrections, gps_tracks, links, video
from sccm.sfm.reading.image_files import natural
from sccm.sfm.reading.inputs import names_in
from sccm.sfm.results import output_folder
from sccm.sfm.results.output_folder import OutputFolder

_LATER = {"Retry-After": "60"}
_CHECK_EVERY = 1 << 20  # bytes


_FULL = "The server's disk for jobs is full. Delete a job, or try later."


def _trouble(error: Exception) -> str:
    if isinstance(error, UnavailableError):
        return str(error)
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
        return (
            f"The server's list of jobs is damaged. Move {store.DATABASE} out of SCCM_DATA, "
            "and the jobs are listed again from their folders."
        )
    if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        return f"Another program has locked {store.DATABASE}. Try later."
    return "The server cannot store this now: SCCM_DATA is full, or not writable. Try later."


@contextlib.contextmanager
def storing() -> Iterator[None]:
    """A store that is full, missing or damaged is the server's trouble, and may pass."""
    try:
        yield
    except (OSError, sqlite3.Error, UnavailableError) as error:
        log.warning("The job store failed: %s", error)
        raise HTTPException(503, _trouble(error), _LATER) from None


class _OutdatedError(Exception):
    """Another server changed the job while a request was being checked."""


class JobService:
    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self.settings, self.jobs = settings, JobStore(settings.data.absolute())
        self.runner = Runner(self.jobs, settings, metrics)
        self._arriving = 0  # bytes of the uploads that are under way, counted on the event loop
        self._locks, self._locking = weakref.WeakValueDictionary[str, threading.Lock](), threading.Lock()
        metrics.jobs.labels("queued").set_function(
            lambda: self._counted(lambda: len(self.jobs.in_state("queued")))
        )
        metrics.jobs.labels("running").set_function(lambda: len(self.runner.runs))
        metrics.job_bytes.set_function(lambda: self._counted(self.jobs.used_bytes))

    @staticmethod
    def _counted(count: Callable[[], int]) -> float:
        with contextlib.suppress(OSError, sqlite3.Error, UnavailableError):
            return count()
        return float("nan")

    def find(self, identifier: str) -> Job:
        if job := self.jobs.get(identifier):
            return job
        raise HTTPException(404, "There is no such job. It may have expired or been deleted.")

    def path(self, job: Job, part: str) -> Path:
        return self.jobs.folder(job.id) / part

    def token(self, identifier: str) -> str:
        """What stands for the key in a browser's links, which cannot carry a header."""
        key = self.settings.api_key.get_secret_value() if self.settings.api_key else ""
        return hmac.new(key.encode(), identifier.encode(errors="replace"), hashlib.sha256).hexdigest()[:32]

    def pictures(self, job: Job) -> dict[str, Path]:
        found = pictures_in(revisions.source_of(self.jobs.folder(job.id)))
        return {path.name: path for path in sorted(found, key=lambda path: natural(path.name))}

    def has_result(self, job: Job) -> bool:
        return bool(output_folder.current_manifest(self.path(job, store.OUT)))

    def check_queue(self) -> None:
        if len(self.jobs.in_state("queued")) >= self.settings.job_queue:
            raise HTTPException(
                503, f"{self.settings.job_queue} jobs are waiting already. Try again in a minute.", _LATER
            )

    def _check_room(self, more: int) -> None:
        if more > 0 and self.jobs.used_bytes() + more > self.settings.data_megabytes * 10**6:
            raise HTTPException(503, _FULL, _LATER)

    @contextlib.contextmanager
    def admitting(self, declared: int, stored: int | None = None) -> Iterator[Callable[[int], None]]:
        """Gives a function to call for the bytes as they arrive, which refuses those that there is no room for.

        `stored` is the store's `used_bytes`, for a caller that must not wait for the database.
        """
        used, taken, unchecked = self.jobs.used_bytes() if stored is None else stored, 0, 0

        def check(more: int) -> None:
            is_full = used + self._arriving + more > self.settings.data_megabytes * 10**6
            if is_full or self.jobs.free_bytes() - more < self.settings.free_megabytes * 10**6:
                raise HTTPException(503, _FULL, _LATER)

        def take(count: int) -> None:
            nonlocal taken, unchecked
            self._arriving, taken, unchecked = self._arriving + count, taken + count, unchecked + count
            if unchecked > _CHECK_EVERY:
                unchecked = 0
                check(0)

        check(declared if declared <= self.settings.job_megabytes * 10**6 else 0)
        try:
            yield take
        finally:
            self._arriving -= taken

    def create(self, upload: Path, fields: JobFields) -> str:
        options, names = fields.checked(), [path.name for path in upload.glob(f"{store.PICTURES}/*")]
        has_video = (upload / store.VIDEO).exists()
        with revisions.in_the_request_s_words(upload):
            if has_video == bool(names) or 0 < len(names) < 2:
                raise InputError(
                    "images: send at least two, as curl -F images=@A -F images=@B does; or send one video."
                )
            if has_video:
                video.check_video(
                    upload / store.VIDEO, Options(full_sphere=fields.full_sphere, partial=fields.partial)
                )
                if (upload / store.LINKS).exists():  # its frames have no names yet
                    try:
                        links.read_script(upload / store.LINKS)
                    except InputError as error:
                        raise type(error)(f"links: {error}") from None
            else:
                revisions.check_inputs(upload, options)
        if (upload / store.GPX).exists():
            try:
                gps_tracks.read_gpx(upload / store.GPX)
            except InputError as error:
                raise type(error)(f"gpx: {error}") from None
        elif fields.gpx_offset:
            raise InputError("gpx_offset: it needs the track too. Send that as curl -F gpx=@FILE does.")
        OutputFolder(upload / store.OUT)

        def admit(size: int) -> None:
            self.check_queue()
            self._check_room(size)

        identifier = self.jobs.add(upload, options, admit)
        self.runner.wake()
        return identifier

    def _revise(self, job: Job, plan: Callable[[Path], store.Files], grows: bool = False) -> None:
        """`plan` checks the request, and gives the files to change. It may write them into the folder that it gets."""

        def admit(now: Job, more: int) -> None:
            if now.revision != job.revision:
                raise _OutdatedError
            if not now.options:
                raise HTTPException(409, store.DAMAGED)
            if not now.is_unfinished:
                self.check_queue()
            self._check_room(more * grows)

        with self._locking:
            lock = self._locks.setdefault(job.id, threading.Lock())
        with lock:
            while True:
                job = self.find(job.id)
                with contextlib.suppress(_OutdatedError), self.jobs.incoming() as scratch:
                    if self.jobs.revise(job.id, plan(scratch), admit):
                        return self.runner.wake()

    def _files(self, job: Job) -> dict[str, Path]:
        if self.path(job, store.VIDEO).exists():
            raise InputError(
                "This job was made from a video, so its pictures cannot be changed. Start another."
            )
        return revisions.files_in(self.path(job, store.PICTURES))

    def room_in(self, job: Job) -> tuple[int, int]:
        """For more files and bytes."""
        used = store.size_of(self.path(job, store.PICTURES))
        return self.settings.job_files - len(self._files(job)), self.settings.job_megabytes * 10**6 - used

    def add_pictures(self, job: Job, upload: Path) -> None:
        if not (arrived := revisions.files_in(upload / store.PICTURES)):
            raise InputError("images: missing. Send them as curl -F images=@FILE does.")

        def plan(scratch: Path) -> store.Files:
            added = choose_names([Arrival(*file) for file in arrived.items()], present := self._files(job))
            sizes, settings = [path.stat().st_size for path in (present | added).values()], self.settings
            if len(sizes) > settings.job_files or sum(sizes) > settings.job_megabytes * 10**6:
                most = f"{settings.job_files} files and {settings.job_megabytes} MB"
                raise HTTPException(
                    413, f"images: a job holds at most {most}. Remove some, or split the shoot."
                )
            return revisions.with_pictures(self.jobs.folder(job.id), job.options, added, scratch)

        self._revise(job, plan, grows=True)

    def remove_picture(self, job: Job, name: str) -> None:
        def plan(scratch: Path) -> store.Files:
            if name not in (present := self._files(job)):
                raise HTTPException(404, "This job has no such picture. Its status lists them.")
            removed = dict.fromkeys(revisions.with_its_masks(name, present))
            return revisions.with_pictures(self.jobs.folder(job.id), job.options, removed, scratch)

        self._revise(job, plan)

    def read_corrections(self, job: Job) -> dict[str, Any]:
        """An earlier release let them name a mask, which no run accepts. Those are left out."""
        source = revisions.source_of(folder := self.jobs.folder(job.id))
        files = revisions.files_in(source)
        with revisions.in_the_request_s_words(folder):
            decided = corrections.read_corrections(folder / store.OUT, list(files))
        return decided.without(files.keys() - names_in(source, files) if files else ()).stored()

    def correct(self, job: Job, body: bytes, if_match: str | None = None) -> str:
        """Gives their new ETag."""
        folder, tags = self.jobs.folder(job.id), list[str]()
        # A proxy that compresses marks the tag as weak.
        expected = {tag.strip().removeprefix("W/") for tag in (if_match or "*").split(",")}

        def plan(scratch: Path) -> store.Files:
            if not expected & {"*", revisions.corrections_tag(folder)}:
                raise HTTPException(
                    412,
                    "If-Match: the corrections have changed since. Read them again, and repeat your change.",
                )
            if not self.pictures(job):
                raise HTTPException(409, "This job has no pictures yet. Wait until it is done.")
            try:
                checked = corrections.parse_corrections(body, names_in(revisions.source_of(folder)))
            except InputError as error:
                raise type(error)(f"corrections: {error}") from None
            write_json(new := scratch / store.OUT / corrections.FILE, checked.stored())
            tags.append(revisions.corrections_tag(scratch))
            return {folder / store.OUT / corrections.FILE: new}

        self._revise(job, plan)
        return tags[-1]

    def cancel(self, job: Job) -> None:
        self.jobs.cancel(job.id)
        self.runner.end(job.id)

    def delete(self, job: Job) -> None:
        with contextlib.suppress(sqlite3.Error):  # on a full disk, deleting is what makes room
            self.jobs.cancel(job.id)
        self.runner.end(job.id)
        self.jobs.remove(job.id)

    def status(self, job: Job) -> JobStatus:
        run, report = self.runner.runs.get(job.id) if job.state == "running" else None, None
        stage = run.stage if run else job.state.capitalize()
        if job.state == "queued" and not self.runner.has_room:
            stage = "Waiting for disk space"
        if job.state == "done":
            with contextlib.suppress(OSError, ValueError):
                report = json.loads(
                    output_folder.current(self.path(job, store.OUT), "report.json").read_bytes()
                )
        return JobStatus(
            id=job.id,
            state=job.state,
            stage=stage,
            progress=run.progress if run else float(job.state == "done"),
            seconds_left=run.seconds_left if run else None,
            revision=job.revision,
            expires=job.changed + 3600 * self.settings.job_hours,
            files=f"/reconstructions/{job.id}/shared/{self.token(job.id)}/",
            pictures=list(self.pictures(job)),
            has_result=self.has_result(job),
            report=report,
            error=job.error,
        )
