"""The HTTP routes (docs/api.md)."""

import contextlib
import hashlib
import hmac
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.requests import ClientDisconnect

from sccm import __version__
from sccm.base.errors import InputError, TooLargeError, UnreadableError
from sccm.runtime.pipeline import MAX_MATCHES, Pipeline
from sccm.runtime.reading.decoding import MAX_BYTES, MAX_PIXELS
from sccm.server import pages, schemas, uploads
from sccm.server.answering import answer
from sccm.server.jobs.routes import job_routes
from sccm.server.jobs.service import JobService
from sccm.server.observing import Metrics, Observer
from sccm.server.queueing import WorkQueue
from sccm.server.settings import Settings

CLIENT_GONE = 499  # for the log and the metrics; nobody receives it
_BEARER = HTTPBearer(auto_error=False, description="Needed only when the server sets SCCM_API_KEY.")
_NO_KEY = schemas.problems(_401="The API key is missing or wrong")
_LOADING = schemas.problems(_503="The model is still loading")
_MATCH_RESPONSES = _NO_KEY | schemas.problems(
    _408="The upload was too slow",
    _413="Over 100 MB a file, or over 300 megapixels",
    _415="Not a picture, or a damaged one",
    _422="A bad field, or not a panorama",
    _503="The queue is full or the model is loading; see Retry-After",
)
_MATCH_RESPONSES[200] = {
    "model": schemas.MatchResponse,
    "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
    "description": "The result, as JSON or as npz",
}


@dataclass
class Loaded:
    pipeline: Pipeline
    info: dict[str, str]


def _key_check(settings: Settings) -> Callable[..., Any]:
    async def check(given: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]) -> None:
        if settings.api_key is None:
            return
        offered = given.credentials.encode("latin1") if given else b""
        # Digests have one length, so not even the key's length shows in the timing.
        digests = (
            hashlib.sha256(key).digest() for key in (offered, settings.api_key.get_secret_value().encode())
        )
        if not hmac.compare_digest(*digests):
            detail = "Authorization: the API key is missing or wrong. Send 'Authorization: Bearer KEY'."
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})

    return check


def _add_error_handlers(app: FastAPI) -> None:
    @app.exception_handler(InputError)
    async def refuse(_: Request, error: InputError) -> Response:
        code = 413 if isinstance(error, TooLargeError) else 415 if isinstance(error, UnreadableError) else 422
        return JSONResponse({"detail": str(error)}, code)

    @app.exception_handler(ClientDisconnect)
    async def drop(*_: object) -> Response:
        return Response(status_code=CLIENT_GONE)


def create_app(settings: Settings, loaded: Loaded | None = None) -> FastAPI:
    """Until `app.state.loaded` is set, the app is alive but not ready."""
    queue, job_queue = WorkQueue(settings), WorkQueue(settings.model_copy(update={"workers": 1}))
    metrics = Metrics(lambda: queue.held)
    jobs = JobService(settings, metrics)

    @contextlib.asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        jobs.runner.start()
        yield
        jobs.runner.stop()
        queue.threads.shutdown()
        job_queue.threads.shutdown()

    app = FastAPI(
        title="SCCM",
        summary="Dense matching and relative pose for 360-degree panoramas",
        version=__version__,
        lifespan=lifespan,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.loaded = loaded
    app.add_middleware(Observer, metrics=metrics)
    if settings.origins:
        shown = ["ETag", "Location", "Retry-After", "Server-Timing", "X-Request-ID"]
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.origins,
            allow_methods=["*"],
            allow_headers=["*"],
            expose_headers=shown,
        )
    _add_error_handlers(app)
    keyed = [Depends(_key_check(settings))]

    def ready() -> Loaded:
        if not isinstance(app.state.loaded, Loaded):
            raise queue.busy("The model is still loading.")
        queue.suit(app.state.loaded.info["backend"])
        return app.state.loaded

    @app.post("/match", dependencies=keyed, responses=_MATCH_RESPONSES, openapi_extra=schemas.match_request())
    async def match(request: Request) -> Response:
        """Match two panoramas: a dense warp, its certainty, sampled matches and the relative pose."""
        pipeline, start = ready().pipeline, time.perf_counter()
        with contextlib.ExitStack() as cleanup:
            with queue.upload_slot():
                upload = await uploads.receive(request, settings, cleanup)
            uploaded = time.perf_counter()
            result, response = await queue.run(
                request, lambda checkpoint: answer(pipeline, upload, checkpoint)
            )
        waited = max(0, time.perf_counter() - uploaded - sum(result.timings.values()))
        timings = {"upload": uploaded - start, "queue": waited, **result.timings}
        for stage, seconds in timings.items():
            metrics.stages.labels(stage).observe(seconds)
        metrics.results.labels(result.status).inc()
        response.headers["Server-Timing"] = ", ".join(
            f"{name};dur={1000 * value:.1f}" for name, value in timings.items()
        )
        response.headers["Cache-Control"] = "no-store"
        return response

    @app.get("/healthz")
    async def alive() -> schemas.Health:
        """The process is alive."""
        return schemas.Health()

    @app.get("/readyz", responses=_LOADING)
    async def warmed_up() -> schemas.Health:
        """The model is loaded and has matched a pair."""
        ready()
        return schemas.Health()

    @app.get("/info", dependencies=keyed, responses=_NO_KEY | _LOADING)
    async def info() -> schemas.Info:
        """The model, the backend and device really in use, and the limits."""
        limits = schemas.Limits(
            file_bytes=MAX_BYTES,
            pixels=MAX_PIXELS,
            matches=MAX_MATCHES,
            queue=settings.queue,
            job_files=settings.job_files,
            job_bytes=settings.job_megabytes * 10**6,
            job_queue=settings.job_queue,
            job_hours=settings.job_hours,
        )
        return schemas.Info(version=__version__, limits=limits, **ready().info)

    text: dict[int | str, dict[str, Any]] = {200: {"content": {"text/plain": {"schema": {"type": "string"}}}}}

    @app.get("/metrics", dependencies=keyed, response_class=Response, responses=text | _NO_KEY)
    def prometheus_metrics() -> Response:
        """Counters and histograms in Prometheus' format."""
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    app.include_router(job_routes(jobs, job_queue, keyed[0], lambda: ready().pipeline))
    app.include_router(pages.router)
    return app
