"""The HTTP routes (docs/api.md)."""

import contextlib
import functools
import hashlib
import hmac
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Annotated, Any

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import StreamingResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.background import BackgroundTask

from sccm import __version__
from sccm.runtime.pipeline import MAX_MATCHES
from sccm.runtime.reading.decoding import MAX_BYTES, MAX_PIXELS
from sccm.server import pages, schemas, uploads
from sccm.server.answering import Answer, answer_many, answer_pair, pair_response
from sccm.server.dispatching import Answering, Loaded
from sccm.server.jobs.routes import job_routes
from sccm.server.jobs.service import JobService
from sccm.server.observing import Metrics, Observer
from sccm.server.problems import CLIENT_GONE, add_error_handlers
from sccm.server.queueing import WorkQueue
from sccm.server.settings import Settings

__all__ = ["CLIENT_GONE", "Loaded", "create_app"]

_BEARER = HTTPBearer(auto_error=False, description="Needed only when the server sets SCCM_API_KEY.")
_NO_KEY = schemas.problems(_401="The API key is missing or wrong")
_LOADING = schemas.problems(_503="The model is still loading")
_MATCH_RESPONSES = _NO_KEY | schemas.problems(
    _408="The upload was too slow",
    _413="Over 100 MB a file, or over 300 megapixels",
    _415="Not a picture, or a damaged one",
    _422="A bad field, or not a panorama",
    _503="The queue or the GPU is full, the model is loading, or a worker died; see Retry-After",
)
_MANY_RESPONSES = _MATCH_RESPONSES | {
    200: {"model": schemas.ManyResponse, "description": "The results, in order"}
}
_MATCH_RESPONSES[200] = {
    "model": schemas.MatchResponse,
    "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
    "description": "The result, as JSON or as npz",
}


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


def _timed(response: Response, timings: dict[str, float]) -> Response:
    response.headers["Server-Timing"] = ", ".join(
        f"{name};dur={1000 * value:.1f}" for name, value in timings.items()
    )
    response.headers["Cache-Control"] = "no-store"
    return response


def create_app(settings: Settings, loaded: Loaded | None = None) -> FastAPI:
    """Until `app.state.loaded` is set, the app is alive but not ready."""
    queue, job_queue = WorkQueue(settings), WorkQueue(settings.model_copy(update={"workers": 1}))
    metrics = Metrics(lambda: queue.held)
    metrics.watch(lambda: app.state.loaded)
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
    app.add_middleware(
        Observer, metrics=metrics, model=lambda: app.state.loaded and app.state.loaded.info["model_sha256"]
    )
    if settings.origins:
        shown = ["ETag", "Location", "Retry-After", "Server-Timing", "X-Model-SHA256", "X-Request-ID"]
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.origins,
            allow_methods=["*"],
            allow_headers=["*"],
            expose_headers=shown,
        )
    add_error_handlers(app)
    keyed = [Depends(_key_check(settings))]

    def ready() -> Loaded:
        if not isinstance(app.state.loaded, Loaded):
            raise queue.busy("The model is still loading.", "loading")
        queue.suit(app.state.loaded.info["backend"], len(app.state.loaded.workers or ()))
        return app.state.loaded

    async def answered(
        request: Request, answering: Answering, many: bool
    ) -> tuple[Answer, dict[str, float], str]:
        """With its seconds by stage, and its format."""
        model, start = ready(), time.perf_counter()
        with contextlib.ExitStack() as cleanup:
            with queue.upload_slot():
                upload = await uploads.receive(request, settings, cleanup, many)
            uploaded = time.perf_counter()
            answer = await queue.run(request, functools.partial(model.answer, answering, upload))
        waited = max(0, time.perf_counter() - uploaded - sum(answer.timings.values()))
        timings = {"upload": uploaded - start, "queue": waited, **answer.timings}
        for stage, seconds in timings.items():
            metrics.stages.labels(stage).observe(seconds)
        for status in answer.statuses:
            metrics.results.labels(status).inc()
        return answer, timings, upload.fields.format

    @app.post("/match", dependencies=keyed, responses=_MATCH_RESPONSES, openapi_extra=schemas.match_request())
    async def match(request: Request) -> Response:
        """Match two panoramas: a dense warp, its certainty, sampled matches and the relative pose."""
        answer, timings, kind = await answered(request, answer_pair, False)
        return _timed(pair_response(answer.content, kind), timings)

    @app.post(
        "/match/many",
        dependencies=keyed,
        responses=_MANY_RESPONSES,
        openapi_extra=schemas.match_request(True),
    )
    async def match_many(request: Request) -> Response:
        """Match one panorama against up to 64 others. It is read and encoded once."""
        with tempfile.TemporaryDirectory(prefix="sccm-") as folder:
            out = Path(folder) / "results.json"
            timings = (await answered(request, functools.partial(answer_many, out), True))[1]
            file = out.open("rb")  # which outlives its name
        blocks = iter(functools.partial(file.read, 1 << 20), b"")
        return _timed(
            StreamingResponse(blocks, media_type="application/json", background=BackgroundTask(file.close)),
            timings,
        )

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
        model = ready()
        limits = schemas.Limits(
            file_bytes=MAX_BYTES,
            pixels=MAX_PIXELS,
            matches=MAX_MATCHES,
            queue=queue.waiting,
            others=schemas.MOST_OTHERS,
            job_files=settings.job_files,
            job_bytes=settings.job_megabytes * 10**6,
            job_queue=settings.job_queue,
            job_hours=settings.job_hours,
        )
        return schemas.Info(version=__version__, limits=limits, workers=queue.workers, **model.info)

    text: dict[int | str, dict[str, Any]] = {200: {"content": {"text/plain": {"schema": {"type": "string"}}}}}

    @app.get("/metrics", dependencies=keyed, response_class=Response, responses=text | _NO_KEY)
    def prometheus_metrics() -> Response:
        """Counters and histograms in Prometheus' format."""
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    app.include_router(job_routes(jobs, job_queue, keyed[0], lambda: ready().pipeline))
    app.include_router(pages.router)
    return app
