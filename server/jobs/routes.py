"""The routes under /reconstructions (docs/jobs.md)."""

import contextlib
import hmac
from collections.abc import AsyncIterator, Callable
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, HTTPException, Request, Response
from fastapi.concurrency import contextmanager_in_threadpool
from starlette.concurrency import run_in_threadpool

from sccm.base.errors import InputError
from sccm.runtime.pipeline import Pipeline
from sccm.runtime.reading.decoding import MAX_BYTES
from sccm.server.jobs import results, revisions, schemas, store, uploads
from sccm.server.jobs.service import JobService, storing
from sccm.server.jobs.store import Job
from sccm.server.queueing import WorkQueue
from sccm.server.schemas import problems
from sccm.server.uploads import stream_body
from sccm.sfm.localisation import Localiser
from sccm.sfm.reading.corrections import Corrections
from sccm.sfm.results import output_folder
from sccm.sfm.results.project import Project

MAX_CORRECTIONS_BYTES, MOST_LOCATED = 2_000_000, 10
_PROBLEMS = problems(
    _401="The API key is missing or wrong",
    _403="Another site's page sent it, or jobs may not be listed",
    _404="There is no such job or file",
    _408="The upload was too slow",
    _409="The job has no result yet",
    _412="The corrections have changed since they were read",
    _413="Past a limit on files or bytes",
    _415="Not a picture",
    _422="A bad field or file",
    _503="The queue or the disk is full; see Retry-After",
)
_BINARY: dict[int | str, dict[str, Any]] = {
    200: {"content": {"*/*": {"schema": {"type": "string", "format": "binary"}}}}
}


def _declared(request: Request) -> int:
    return int(length) if (length := request.headers.get("content-length", "")).isdecimal() else 0


def _guard(allowed: list[str]) -> Callable[..., Any]:
    async def guard(request: Request) -> AsyncIterator[None]:
        """A form on any site may post here without asking first, so its origin is checked."""
        origin, site = request.headers.get("origin"), request.headers.get("sec-fetch-site")
        is_own = (
            site == "same-origin"
            or not origin
            or (not site and origin.partition("://")[2] == request.headers.get("host"))
        )
        if request.method != "GET" and not is_own and not {origin, "*"} & set(allowed):
            raise HTTPException(
                403, "Origin: another site's page may not change jobs. Add it to SCCM_CORS_ORIGINS."
            )
        with storing():
            yield

    return guard


def job_routes(
    service: JobService, queue: WorkQueue, key_check: Any, pipeline_of: Callable[[], Pipeline]
) -> APIRouter:
    """`queue` takes the uploads and the locating. If it is not that of /match, they cannot starve it."""
    settings, guard = service.settings, Depends(_guard(service.settings.origins))
    router = APIRouter(dependencies=[guard], responses=_PROBLEMS, tags=["Jobs"])
    keyed = APIRouter(prefix="/reconstructions", dependencies=[key_check])

    def find(identifier: str) -> Job:
        return service.find(identifier)

    Found = Annotated[Job, Depends(find)]

    @contextlib.asynccontextmanager
    async def received(
        request: Request, files: Any, fields: Any, room: tuple[int, int]
    ) -> AsyncIterator[Any]:
        stored = await run_in_threadpool(service.jobs.used_bytes)
        with queue.any_upload_slot(), service.admitting(_declared(request), stored) as take:
            async with contextmanager_in_threadpool(service.jobs.incoming()) as folder:
                values, settle = await uploads.receive(request, folder, files, fields, room, take, settings)
                await run_in_threadpool(settle)
                yield folder, values

    @keyed.post("", status_code=202, openapi_extra=schemas.multipart(schemas.FILES, schemas.JobFields))
    async def create_job(request: Request, response: Response) -> schemas.Accepted:
        """Reconstruct a shoot. A tour and a plan are made unless they are turned off."""
        await run_in_threadpool(service.check_queue)
        room = settings.job_files, settings.job_megabytes * 10**6
        async with received(request, schemas.FILES, schemas.JobFields, room) as (folder, fields):
            identifier = await run_in_threadpool(service.create, folder, fields)
        response.headers["Location"] = f"/reconstructions/{identifier}"
        return schemas.Accepted(id=identifier)

    @keyed.get("")
    def list_jobs() -> schemas.Listing:
        """Every job. Only a server that has a key lists them."""
        if settings.api_key is None:
            raise HTTPException(403, "Jobs are listed only on a server that has a key. Set SCCM_API_KEY.")
        return schemas.Listing(jobs={job.id: job.state for job in service.jobs.in_state()})

    @keyed.get("/{identifier}")
    def job_status(job: Found, response: Response) -> schemas.JobStatus:
        """How far it has come, and its report or its error."""
        response.headers["Cache-Control"] = "no-store"
        return service.status(job)

    @keyed.delete("/{identifier}", status_code=204)
    def delete_job(job: Found) -> None:
        """Cancel it, and remove its files."""
        service.delete(job)

    @keyed.post("/{identifier}/cancel", status_code=204)
    def cancel_job(job: Found) -> None:
        """Stop it, and keep its files. Sending pictures or corrections resumes it."""
        service.cancel(job)

    @keyed.post(
        "/{identifier}/images",
        status_code=202,
        openapi_extra=schemas.multipart(schemas.IMAGES, schemas.NoFields),
    )
    async def add_images(job: Found, request: Request) -> schemas.Accepted:
        """Add pictures. Only what they change is done again."""
        async with received(
            request, schemas.IMAGES, schemas.NoFields, await run_in_threadpool(service.room_in, job)
        ) as (folder, _):
            await run_in_threadpool(service.add_pictures, job, folder)
        return schemas.Accepted(id=job.id)

    @keyed.delete("/{identifier}/images/{name}", status_code=202)
    def remove_image(job: Found, name: str) -> schemas.Accepted:
        """Remove a picture, with its mask and the links and corrections that name it, and run the job again."""
        service.remove_picture(job, name)
        return schemas.Accepted(id=job.id)

    @keyed.get("/{identifier}/corrections")
    def read_corrections(job: Found, response: Response) -> dict[str, Any]:
        """What the user has decided: corrections.json. Send its ETag back as If-Match."""
        # The tag is read first, so that it is never newer than the content.
        response.headers["ETag"] = revisions.corrections_tag(service.jobs.folder(job.id))
        response.headers["Cache-Control"] = "no-store"
        return service.read_corrections(job)

    described = {
        "type": "object",
        "description": f"As corrections.json, with any of: {', '.join(Corrections.model_fields)}.",
    }
    body = {"requestBody": {"required": True, "content": {"application/json": {"schema": described}}}}

    @keyed.put("/{identifier}/corrections", status_code=202, openapi_extra=body)
    async def replace_corrections(
        job: Found, request: Request, response: Response, if_match: Annotated[str | None, Header()] = None
    ) -> schemas.Accepted:
        """Replace all its corrections, unless If-Match is stale. Only what they change is done again."""
        content = bytearray()
        limit = MAX_CORRECTIONS_BYTES, f"corrections: they are over {MAX_CORRECTIONS_BYTES // 10**6} MB."
        with queue.any_upload_slot():
            await stream_body(
                request, content.extend, limit, (settings.upload_seconds, settings.stall_seconds)
            )
            response.headers["ETag"] = await run_in_threadpool(service.correct, job, bytes(content), if_match)
        return schemas.Accepted(id=job.id)

    @keyed.post(
        "/{identifier}/locate", openapi_extra=schemas.multipart(schemas.PICTURES, schemas.LocateFields)
    )
    async def locate(job: Found, request: Request) -> schemas.Located:
        """Find where new panoramas or ordinary photographs were taken. The result does not change."""
        if not await run_in_threadpool(service.has_result, job):
            raise HTTPException(409, results.NO_RESULT)
        out, pipeline = service.path(job, store.OUT), pipeline_of()

        def opened(_: object) -> Localiser:
            try:
                project = Project(out, Project.read_about(out))
            except (InputError, LookupError, TypeError):
                raise InputError(f"The job's result is damaged. {results.MEND}") from None
            return Localiser(project, pipeline.backend, results.MEND)

        async with received(
            request, schemas.PICTURES, schemas.LocateFields, (MOST_LOCATED, MOST_LOCATED * MAX_BYTES)
        ) as (folder, fields):
            if not (paths := sorted(folder.glob(f"{store.PICTURES}/*"))):
                raise HTTPException(422, "pictures: missing. Send them as curl -F pictures=@FILE does.")

            def work(checkpoint: Callable[[], None]) -> dict[str, Any]:
                found = {}
                with contextlib.closing(output_folder.read_consistently(out, opened)) as localiser:
                    for path in paths:
                        checkpoint()
                        location = localiser.locate(path, fields.fov, path.name)
                        found[path.name] = location and location.stored()
                return found

            return schemas.Located(pictures=await queue.run(request, work))

    def served(job: Job, name: str) -> Response:
        if name == "result.zip":
            return results.archive_response(service.path(job, store.OUT), service.jobs.incoming)
        if name.startswith("previews/") and (
            picture := service.pictures(job).get(name.removeprefix("previews/"))
        ):
            return results.preview_response(picture, job.options)
        return results.file_response(service.path(job, store.OUT), name, service.jobs.incoming)

    @router.get(
        "/reconstructions/{identifier}/shared/{token}/{name:path}", response_class=Response, responses=_BINARY
    )
    def shared_file(identifier: str, token: str, name: str) -> Response:
        """The same files without the key, under the path that the job's status gives."""
        is_right = hmac.compare_digest(token.encode(errors="replace"), service.token(identifier).encode())
        return served(service.find(identifier if is_right else ""), name)

    @keyed.get("/{identifier}/result.zip", response_class=Response, responses=_BINARY)
    def result_archive(job: Found) -> Response:
        """The last finished result, whole, whatever a later run is doing."""
        return served(job, "result.zip")

    @keyed.get("/{identifier}/{name:path}", response_class=Response, responses=_BINARY)
    def result_file(job: Found, name: str) -> Response:
        """One file of the result, such as plan.svg or tour/index.html; or previews/NAME, a small copy of a picture."""
        return served(job, name)

    router.include_router(keyed)
    return router
