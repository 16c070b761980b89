"""What the job routes do: admitting uploads within the limits, and telling and changing a job's state."""

import contextlib
import hashlib
import hmac
import json
import sqlite3
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from fastapi import HTTPException

from sccm.base.errors import InputError, UnavailableError
from sccm.base.files import write_json
from sccm.runtime.options import Options
from sccm.server.jobs import store
from sccm.server.jobs.runner import Runner
from sccm.server.jobs.schemas import JobFields, JobStatus
from sccm.server.jobs.store import Job, JobStore
from sccm.server.jobs.uploads import file_into, pictures_in
from sccm.server.observing import Metrics, log
from sccm.server.settings import Settings
from sccm.sfm import corrections, links, output_folder, video
from sccm.sfm.image_files import natural
from sccm.sfm.output_folder import OutputFolder

_LATER = {"Retry-After": "60"}
_CHECK_EVERY = 1 << 20  # bytes


@contextlib.contextmanager
def storing() -> Iterator[None]:
    """A disk that is full or missing is the server's trouble, and may pass."""
    try:
        yield
    except (OSError, sqlite3.Error, UnavailableError) as error:
        log.warning("The job store failed: %s", error)
        raise HTTPException(
            503, "The server cannot store this now: SCCM_DATA is full, or not writable. Try later.", _LATER
        ) from None


class JobService:
    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self.settings, self.jobs = settings, JobStore(settings.data.absolute())
        self.runner = Runner(self.jobs, settings, metrics)
        self._arriving, self._changing = 0, threading.Lock()  # bytes of the uploads that are under way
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
        found = pictures_in(self.path(job, store.PICTURES)) or pictures_in(
            self.path(job, store.OUT) / "frames"
        )
        return {path.name: path for path in sorted(found, key=lambda path: natural(path.name))}

    def check_queue(self) -> None:
        if len(self.jobs.in_state("queued")) >= self.settings.job_queue:
            raise HTTPException(
                503, f"{self.settings.job_queue} jobs are waiting already. Try again in a minute.", _LATER
            )

    @contextlib.contextmanager
    def admitting(self, declared: int) -> Iterator[Callable[[int], None]]:
        """Gives a function to call for the bytes as they arrive, which refuses those that there is no room for."""
        used, taken, unchecked = self.jobs.used_bytes(), 0, 0

        def check(more: int) -> None:
            is_full = used + self._arriving + more > self.settings.data_megabytes * 10**6
            if is_full or self.jobs.free_bytes() - more < self.settings.free_megabytes * 10**6:
                raise HTTPException(
                    503, "The server's disk for jobs is full. Delete a job, or try later.", _LATER
                )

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
        try:
            if has_video == bool(names) or 0 < len(names) < 2:
                raise InputError(
                    "images: send at least two, as curl -F images=@A -F images=@B does; or send one video."
                )
            if has_video:
                video.check_video(
                    upload / store.VIDEO, Options(full_sphere=fields.full_sphere, partial=fields.partial)
                )
            if (upload / store.LINKS).exists():
                if names:
                    links.read_links(upload / store.LINKS, names)
                else:  # a video's frames have no names yet
                    links.read_script(upload / store.LINKS)
        except InputError as error:
            said = (
                str(error)
                .replace(str(upload / store.VIDEO), "video")
                .replace(str(upload / store.LINKS), "links")
            )
            raise type(error)(said) from None
        OutputFolder(upload / store.OUT)
        with self._changing:
            self.check_queue()
            identifier = self.jobs.add(upload, options)
        self.runner.wake()
        return identifier

    def room_in(self, job: Job) -> tuple[int, int]:
        """For more files and bytes."""
        if self.path(job, store.VIDEO).exists():
            raise InputError("This job was made from a video, and takes no pictures. Start another.")
        folder = self.path(job, store.PICTURES)
        return self.settings.job_files - len(
            list(folder.glob("*"))
        ), self.settings.job_megabytes * 10**6 - store.size_of(folder)

    def add_pictures(self, job: Job, upload: Path) -> None:
        if not (arrived := sorted(upload.glob(f"{store.PICTURES}/*"))):
            raise InputError("images: missing. Send them as curl -F images=@FILE does.")
        with self._changing:
            self.find(job.id)
            for path in arrived:
                file_into(self.path(job, store.PICTURES), path, path.name)
            self.jobs.revise(job.id)
        self.runner.wake()

    def read_corrections(self, job: Job) -> dict[str, Any]:
        return corrections.read_corrections(self.path(job, store.OUT), list(self.pictures(job))).stored()

    def correct(self, job: Job, body: bytes) -> None:
        if not (names := list(self.pictures(job))):
            raise HTTPException(409, "This job has no pictures yet. Wait until it is done.")
        try:
            checked = corrections.corrections_of(
                links.parse_script(body.decode("utf-8-sig", "replace")), names
            )
        except InputError as error:
            raise InputError(f"corrections: {error}") from None
        with self._changing:
            self.find(job.id)
            write_json(self.path(job, store.OUT) / corrections.FILE, checked.stored())
            self.jobs.revise(job.id)
        self.runner.wake()

    def cancel(self, job: Job) -> None:
        self.jobs.cancel(job.id)
        self.runner.end(job.id)

    def delete(self, job: Job) -> None:
        with contextlib.suppress(sqlite3.Error):  # on a full disk, this is what makes room
            self.jobs.cancel(job.id)
        self.runner.end(job.id)
        with self._changing:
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
            report=report,
            error=job.error,
        )
