"""Every error as JSON: a `detail` for people, and a `code` for programs (docs/api.md)."""

from collections.abc import Mapping

from fastapi import FastAPI, Request, Response
from fastapi.encoders import jsonable_encoder
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from sccm.base.errors import (
    GpuMemoryError,
    InputError,
    SccmError,
    TooLargeError,
    UnreadableError,
    WorkerDiedError,
)

CLIENT_GONE = 499  # for the log and the metrics; nobody receives it
CODES = {
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    405: "method_not_allowed",
    408: "upload_timeout",
    409: "conflict",
    412: "stale",
    413: "too_large",
    415: "unreadable",
    422: "bad_request",
    500: "internal",
    503: "busy",
}
_KINDS: dict[type[SccmError], tuple[int, str]] = {  # each before the kinds that it belongs to
    TooLargeError: (413, "too_large"),
    UnreadableError: (415, "unreadable"),
    InputError: (422, "unusable_input"),
    GpuMemoryError: (503, "gpu_memory"),
    WorkerDiedError: (503, "worker_died"),
}


def status_and_code(error: Exception) -> tuple[int, str]:
    return next(found for kind, found in _KINDS.items() if isinstance(error, kind))


def problem(
    status: int, detail: object, code: str | None = None, headers: Mapping[str, str] | None = None
) -> Response:
    return JSONResponse({"detail": detail, "code": code or CODES.get(status, CODES[422])}, status, headers)


def add_error_handlers(app: FastAPI) -> None:
    async def explain(_: Request, error: Exception) -> Response:
        status, code = status_and_code(error)
        return problem(status, str(error), code, {"Retry-After": "5"} if status == 503 else None)

    for kind in _KINDS:
        app.add_exception_handler(kind, explain)

    @app.exception_handler(HTTPException)
    async def refuse(_: Request, error: HTTPException) -> Response:
        return problem(error.status_code, error.detail, getattr(error, "code", None), error.headers)

    @app.exception_handler(RequestValidationError)
    async def refuse_parameters(_: Request, error: RequestValidationError) -> Response:
        return problem(422, jsonable_encoder(error.errors()))

    @app.exception_handler(ClientDisconnect)
    async def drop(*_: object) -> Response:
        return Response(status_code=CLIENT_GONE)
