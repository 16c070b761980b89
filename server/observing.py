"""Metrics, request ids and the log."""

import json
import logging
import re
import time
import traceback
import uuid
from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

log = logging.getLogger("sccm.server")
_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
_JOB_BUCKETS = (10, 30, 60, 120, 300, 600, 1800, 3600, 14400)
_SECRET = re.compile(r"(?<=[0-9a-f]{6})[0-9a-f]{26}")  # whoever knows a job's id can see its pictures
_JOB_FOLDER = re.compile(r"(jobs[/\\]+[0-9a-f]{6})[0-9a-f]{26}")


def _hide_job_ids(record: logging.LogRecord) -> bool:
    """Errors and tracebacks name files in a job's folder."""
    record.msg, record.args = _JOB_FOLDER.sub(r"\1...", record.getMessage()), None
    if record.exc_info:
        text = "".join(traceback.format_exception(record.exc_info[1])).rstrip()
        record.exc_text, record.exc_info = _JOB_FOLDER.sub(r"\1...", text), None
    return True


log.addFilter(_hide_job_ids)


class Metrics:
    def __init__(self, queued: Callable[[], float]) -> None:
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter("sccm_requests", "Requests answered", ["route", "code"], registry=registry)
        self.seconds = Histogram(
            "sccm_request_seconds", "Time a request", ["route"], buckets=_BUCKETS, registry=registry
        )
        self.stages = Histogram(
            "sccm_stage_seconds", "Time a stage", ["stage"], buckets=_BUCKETS, registry=registry
        )
        self.results = Counter("sccm_results", "Pairs matched", ["status"], registry=registry)
        Gauge("sccm_queue_depth", "Pairs running or waiting", registry=registry).set_function(queued)
        self.jobs = Gauge("sccm_jobs", "Jobs running or waiting", ["state"], registry=registry)
        self.job_bytes = Gauge("sccm_job_bytes", "Disk that the jobs take", registry=registry)
        self.job_runs = Counter("sccm_job_runs", "Runs of jobs that ended", ["outcome"], registry=registry)
        self.job_seconds = Histogram(
            "sccm_job_seconds", "Time a run", buckets=_JOB_BUCKETS, registry=registry
        )


class Observer:
    """Gives each request an id, a log line and its metrics, and turns a fault of ours into a plain 500."""

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        offered = Headers(scope=scope).get("x-request-id", "")
        identifier = offered if re.fullmatch(r"[\w.-]{1,64}", offered, re.ASCII) else uuid.uuid4().hex[:16]
        code, start = 0, time.perf_counter()

        async def send_marked(message: Message) -> None:
            nonlocal code
            if message["type"] == "http.response.start":
                code = message["status"]
                MutableHeaders(scope=message).update(
                    {"X-Request-ID": identifier, "X-Content-Type-Options": "nosniff"}
                )
            await send(message)

        try:
            await self._app(scope, receive, send_marked)
        except Exception:
            log.exception("Request %s failed", identifier)
            if not code:
                detail = f"The server failed on request {identifier}; its log has the cause."
                await JSONResponse({"detail": detail}, 500)(scope, receive, send_marked)
        finally:
            seconds, route = time.perf_counter() - start, getattr(scope.get("route"), "path", "other")
            self._metrics.requests.labels(route, code).inc()
            self._metrics.seconds.labels(route).observe(seconds)
            path = _SECRET.sub("...", scope["path"][:250])[:200]
            line = {"id": identifier, "method": scope["method"], "path": path, "code": code}
            log.info("%s", json.dumps(line | {"ms": round(1000 * seconds, 1)}))
