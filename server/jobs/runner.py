"""Running queued jobs, each in a process of its own."""

import contextlib
import json
import sqlite3
import subprocess
import sys
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import IO, Any

from filelock import FileLock, Timeout

from sccm.base.errors import SccmError
from sccm.server.jobs import store
from sccm.server.jobs.store import Job, JobStore, State
from sccm.server.observing import Metrics, log
from sccm.server.settings import Settings

POLL_SECONDS, SWEEP_SECONDS = 0.5, 60.0
MOST_CRASHES = 3
_STORE_ERRORS = (OSError, sqlite3.Error, SccmError)
_KILLED = -9  # as Linux ends a process when memory runs out


@dataclass
class Run:
    process: "subprocess.Popen[bytes]"
    thread: threading.Thread | None = None
    started: float = field(default_factory=time.monotonic)
    stage: str = "Starting"
    progress: float = 0.0

    @property
    def seconds_left(self) -> float | None:
        spent = time.monotonic() - self.started
        return spent * (1 - self.progress) / self.progress if self.progress > 0.1 else None


def _relay(errors: IO[bytes]) -> None:
    """Through the server's log, which hides the job's id."""
    with errors:
        for line in errors:
            if text := line.decode(errors="replace").rstrip():
                log.warning("%s", text)


class Runner:
    """Of the servers that share a store, one runs its jobs."""

    def __init__(self, jobs: JobStore, settings: Settings, metrics: Metrics) -> None:
        self._jobs, self._settings, self._metrics = jobs, settings, metrics
        self.runs, self._crashes = dict[str, Run](), Counter[str]()
        self._wake, self._stopping, self._starting = threading.Event(), threading.Event(), threading.Lock()
        self._lock = FileLock(jobs.root / "runner.lock", thread_local=False)
        self._thread = threading.Thread(target=self._loop, name="sccm-jobs", daemon=True)

    @property
    def has_room(self) -> bool:
        return self._jobs.free_bytes() >= self._settings.free_megabytes * 10**6

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def end(self, identifier: str) -> None:
        """Its finished work is in its cache, and its last result is whole."""
        with self._starting:
            run = self.runs.get(identifier)
        if run:
            run.process.kill()
            run.process.wait()

    def stop(self) -> None:
        """The jobs stay `running` in the store, and resume at the next start."""
        self._stopping.set()
        self.wake()
        self._thread.join()
        for identifier, run in list(self.runs.items()):
            self.end(identifier)
            if run.thread:
                run.thread.join()
        self._lock.release()

    def _arguments(self, job: Job) -> dict[str, Any]:
        folder, settings = self._jobs.folder(job.id), self._settings
        source = folder / (store.VIDEO if (folder / store.VIDEO).exists() else store.PICTURES)
        sent = {"links": folder / store.LINKS, "gpx": folder / store.GPX}
        given = {"folder": source, "out": folder / store.OUT, "model": settings.model}
        given |= {name: path for name, path in sent.items() if path.exists()}
        return (
            job.options
            | {"backend": settings.backend, "ray": settings.ray, "precision": settings.precision}
            | {name: path and str(path) for name, path in given.items()}
        )

    def _launch(self, job: Job) -> None:
        with self._starting:
            if not self._jobs.start(job):
                return
            try:
                command = [sys.executable, "-m", "sccm.cli", "run-job", json.dumps(self._arguments(job))]
                process = subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.PIPE,
                    start_new_session=True,
                )
            except OSError:
                self._jobs.finish(job, "queued")
                raise
            run = self.runs[job.id] = Run(process)
        run.thread = threading.Thread(target=self._follow, args=(job, run), name="sccm-job", daemon=True)
        run.thread.start()

    def _outcome(self, job: Job, last: dict[str, Any], code: int) -> tuple[State, str | None]:
        if last.get("done"):
            return "done", None
        if not self.has_room:  # it waits, and loses nothing
            return "queued", None
        if "error" in last and not last.get("may_pass"):
            return "failed", last["error"].replace(f"{self._jobs.folder(job.id)}/", "")
        self._crashes[job.id] += 1
        if self._crashes[job.id] < MOST_CRASHES:
            return "queued", None
        how = "was killed, perhaps for lack of memory" if code == _KILLED else f"crashed with status {code}"
        said = last.get("error", f"Its process {how}. The server's log may have the cause.")
        return "failed", said.replace(f"{self._jobs.folder(job.id)}/", "")

    def _follow(self, job: Job, run: Run) -> None:
        last: dict[str, Any] = {}
        relay = threading.Thread(target=_relay, args=(run.process.stderr,), name="sccm-job-log", daemon=True)
        try:
            with run.process:
                relay.start()
                for line in run.process.stdout or ():
                    with contextlib.suppress(ValueError, TypeError):
                        last = dict(json.loads(line))
                        run.stage, run.progress = (
                            last.get("stage", run.stage),
                            last.get("progress", run.progress),
                        )
                relay.join()
            self._record(job, run, *self._outcome(job, last, run.process.returncode))
        finally:
            del self.runs[job.id]
            self.wake()

    def _record(self, job: Job, run: Run, state: State, error: str | None) -> None:
        while not self._stopping.is_set():
            with contextlib.suppress(*_STORE_ERRORS):
                if (now := self._jobs.get(job.id)) and now.state == "running":
                    self._jobs.finish(job, state, error)
                    self._metrics.job_runs.labels("retried" if state == "queued" else state).inc()
                    self._metrics.job_seconds.observe(time.monotonic() - run.started)
                if not now:
                    self._jobs.clear_remains(job.id)
                if state != "queued" or not now or now.state != "running":
                    self._crashes.pop(job.id, None)
                break
            self._stopping.wait(POLL_SECONDS)

    def _step(self, sweep: bool) -> None:
        if not self._lock.is_locked:
            if not self._jobs.is_in_use:
                return
            self._lock.acquire(blocking=False)
            sweep = True
        if not self.runs and self._jobs.in_state("running"):
            self._jobs.requeue_running()
        for identifier in list(self.runs):
            if not (job := self._jobs.get(identifier)) or job.state != "running":  # by another server
                self.end(identifier)
        for job in self._jobs.in_state("queued"):
            if len(self.runs) < self._settings.job_workers and job.id not in self.runs and self.has_room:
                self._launch(job)
        if sweep:
            self._jobs.sweep(self._settings.job_hours)

    def _loop(self) -> None:
        swept, said = time.monotonic(), ""
        while not self._stopping.is_set():
            self._wake.clear()
            if sweep := time.monotonic() - swept > min(SWEEP_SECONDS, 3600 * self._settings.job_hours):
                swept = time.monotonic()
            try:
                self._step(sweep)
            except Timeout:
                pass
            except Exception as error:  # nothing may end this thread
                if said != (said := str(error)):
                    log.warning("Jobs are waiting: %s", error, exc_info=not isinstance(error, _STORE_ERRORS))
            self._wake.wait(POLL_SECONDS)
