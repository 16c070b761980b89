"""Serving a job's result: single files, small copies of its pictures, and all of it as one archive."""

import contextlib
import io
import mimetypes
import os
import zipfile
from collections.abc import Callable, Generator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
from fastapi import HTTPException, Response
from fastapi.responses import FileResponse, StreamingResponse
from starlette.concurrency import run_in_threadpool
from starlette.types import Receive, Scope, Send

from sccm.runtime.reading.reader import read_panorama
from sccm.sfm.reading import corrections
from sccm.sfm.reading.image_files import MARKER
from sccm.sfm.results import output_folder

PRIVATE = {"Cache-Control": "private, no-cache", "Referrer-Policy": "no-referrer"}
_POLICY = "default-src 'none'; img-src 'self' data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'; base-uri 'none'"
_CHUNK = 1 << 20
NO_RESULT = "The job has no finished result. Ask again once it is done."
MEND = "Send the job's corrections again, which runs it again and mends that."
Scratch = Callable[[], contextlib.AbstractContextManager[Path]]


@dataclass(frozen=True)
class _Held:
    """A file as it was when it was asked for."""

    path: Path
    status: os.stat_result
    is_link: bool


def _hold(path: Path, link: Path | None) -> _Held:
    """A hard link outlives a rerun and a deletion. Some disks have none, or no room for one."""
    if link:
        with contextlib.suppress(OSError):
            link.unlink(missing_ok=True)
            os.link(path, link)
            return _Held(link, link.stat(), True)
    return _Held(path, path.stat(), False)


def _held_files(
    out: Path, only: str | None, scratch: Scratch | None, cleanup: contextlib.ExitStack
) -> dict[str, _Held]:
    """Those of one finished run. Only what the manifest lists is served, so a name is never taken for a path."""
    folder = None
    with contextlib.suppress(OSError):
        folder = cleanup.enter_context(scratch()) if scratch else None

    def hold(manifest: output_folder.Manifest) -> dict[str, _Held]:
        if not manifest and only is None:
            raise HTTPException(409, NO_RESULT)
        own = (name for name in (MARKER, corrections.FILE) if (out / name).is_file())
        names = [*manifest, *[output_folder.MANIFEST] * bool(manifest), *own]
        return {
            name: _hold(output_folder.current(out, name), folder and folder / str(number))
            for number, name in enumerate(names)
            if only in (None, name)
        }

    try:
        return output_folder.read_consistently(out, hold)
    except FileNotFoundError:
        raise HTTPException(404 if only else 409, f"A file of the result is missing. {MEND}") from None


class _Closing(Response):
    """Lets go of a response's files once it has been sent, or its client has gone."""

    def __init__(self, response: Response, cleanup: contextlib.ExitStack) -> None:
        super().__init__(headers=response.headers, media_type=response.media_type)
        self._response, self._cleanup = response, cleanup

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await self._response(scope, receive, send)
        finally:
            await run_in_threadpool(self._cleanup.close)


def file_response(out: Path, name: str, scratch: Scratch | None = None) -> Response:
    """`scratch` makes a folder on the same disk, which lasts while the file is sent."""
    name += "index.html" * name.endswith("/")
    with contextlib.ExitStack() as cleanup:
        if not (held := _held_files(out, name, scratch, cleanup).get(name)):
            raise HTTPException(404, "This job has no such file, or not yet.")
        kind = mimetypes.guess_type(name)[0] or "application/octet-stream"
        headers = PRIVATE | {"Content-Security-Policy": _POLICY}
        return _Closing(FileResponse(held.path, media_type=kind, headers=headers), cleanup.pop_all())


def preview_response(picture: Path, options: dict[str, Any]) -> Response:
    pixels = read_panorama(
        picture,
        full_sphere=options.get("full_sphere", False),
        partial=options.get("partial"),
        names=(picture.name, ""),
    ).pixels
    return Response(
        cv2.imencode(".jpg", pixels[..., ::-1])[1].tobytes(), media_type="image/jpeg", headers=PRIVATE
    )


class _Pipe(io.RawIOBase):
    def __init__(self) -> None:
        self._waiting = bytearray()

    def write(self, content: Any) -> int:
        self._waiting += content
        return len(content)

    def drain(self) -> bytes:
        content, self._waiting = bytes(self._waiting), bytearray()
        return content


def _archive(files: dict[str, _Held]) -> Generator[bytes]:
    """If a file has changed or gone, the download breaks off, and so is never taken for whole."""
    with zipfile.ZipFile(pipe := _Pipe(), "w") as archive:
        for name, held in files.items():
            entry = zipfile.ZipInfo.from_file(held.path, name, strict_timestamps=False)
            entry.compress_type = zipfile.ZIP_DEFLATED
            with held.path.open("rb") as source, archive.open(entry, "w") as target:
                now = os.fstat(source.fileno())
                if (now.st_size, now.st_mtime_ns) != (held.status.st_size, held.status.st_mtime_ns):
                    raise OSError(f"{name} was replaced during a download.")
                while chunk := source.read(_CHUNK):
                    target.write(chunk)
                    yield pipe.drain()
                    if held.is_link:  # so that the sweep sees that the folder is in use
                        os.utime(held.path.parent)
    yield pipe.drain()


def archive_response(out: Path, scratch: Scratch | None = None) -> Response:
    """`scratch` is as for `file_response`."""
    headers = PRIVATE | {"Content-Disposition": 'attachment; filename="result.zip"'}
    with contextlib.ExitStack() as cleanup:
        chunks = cleanup.enter_context(contextlib.closing(_archive(_held_files(out, None, scratch, cleanup))))
        return _Closing(
            StreamingResponse(chunks, media_type="application/zip", headers=headers), cleanup.pop_all()
        )
