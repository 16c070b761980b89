"""Metrics, request ids and the log."""

import contextlib
import json
import logging
import re
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sccm.base.errors import WorkerDiedError
from sccm.server.problems import problem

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

    def watch(self, loaded: Callable[[], Any]) -> None:
        """Adds what is known of the model, once it is loaded."""
        self.registry.register(_ModelCollector(loaded))


class _ModelCollector(Collector):
    def __init__(self, loaded: Callable[[], Any]) -> None:
        self._loaded = loaded

    def collect(self) -> Iterator[Metric]:
        if not (loaded := self._loaded()):
            return
        yield InfoMetricFamily("sccm_model", "The model that answers, and how it runs", loaded.info)
        deaths = loaded.workers.deaths if loaded.workers else 0
        yield CounterMetricFamily("sccm_worker_deaths", "Worker processes that were replaced", deaths)
        batches = CounterMetricFamily(
            "sccm_batches", "Batches that held so many calls", labels=["gpu", "graph", "calls"]
        )
        with contextlib.suppress(WorkerDiedError):
            for gpu, graphs in enumerate(loaded.batches()):
                for graph, counts in graphs.items():
                    for calls, count in counts.items():
                        batches.add_metric([str(gpu), graph, str(calls)], count)
        yield batches


class Observer:
    """Gives each request an id, a log line and its metrics, and turns a fault of ours into a plain 500."""

    def __init__(
        self, app: ASGIApp, metrics: Metrics, model: Callable[[], str | None] = lambda: None
    ) -> None:
        self._app, self._metrics, self._model = app, metrics, model

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        offered = Headers(scope=scope).get("x-request-id", "")
        identifier = offered if re.fullmatch(r"[\w.-]{1,64}", offered, re.ASCII) else uuid.uuid4().hex[:16]
        code, start = 0, time.perf_counter()
        model = self._model() if scope["path"].startswith("/match") else None

        async def send_marked(message: Message) -> None:
            nonlocal code
            if message["type"] == "http.response.start":
                code = message["status"]
                MutableHeaders(scope=message).update(
                    {"X-Request-ID": identifier, "X-Content-Type-Options": "nosniff"}
                )
                if model and code != 401:
                    MutableHeaders(scope=message)["X-Model-SHA256"] = model
            await send(message)

        try:
            await self._app(scope, receive, send_marked)
        except Exception:
            log.exception("Request %s failed", identifier)
            if not code:
                detail = f"The server failed on request {identifier}; its log has the cause."
                await problem(500, detail)(scope, receive, send_marked)
        finally:
            seconds, route = time.perf_counter() - start, getattr(scope.get("route"), "path", "other")
            self._metrics.requests.labels(route, code).inc()
            self._metrics.seconds.labels(route).observe(seconds)
            path = _SECRET.sub("...", scope["path"][:250])[:200]
            line = {"id": identifier, "method": scope["method"], "path": path, "code": code}
            line |= {"model_sha256": model} if model else {}
            log.info("%s", json.dumps(line | {"ms": round(1000 * seconds, 1)}))
