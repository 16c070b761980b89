"""Serving a job's result: single files, small copies of its pictures, and all of it as one archive."""

import io
import mimetypes
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cv2
from fastapi import HTTPException, Response
from fastapi.responses import FileResponse, StreamingResponse

from sccm.runtime.reading.reader import read_panorama
from sccm.sfm import corrections, output_folder
from sccm.sfm.image_files import MARKER

PRIVATE = {"Cache-Control": "private, no-cache", "Referrer-Policy": "no-referrer"}
_POLICY = "default-src 'none'; img-src 'self' data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'; base-uri 'none'"
_CHUNK = 1 << 20


def _names(out: Path) -> list[str]:
    own = [name for name in (output_folder.MANIFEST, MARKER, corrections.FILE) if (out / name).exists()]
    return [*(output_folder.read_manifest(out) or ()), *own]


def file_response(out: Path, name: str) -> Response:
    """Only what the manifest lists is served, so a name is never taken for a path."""
    name += "index.html" * name.endswith("/")
    if name not in _names(out) or not (path := output_folder.current(out, name)).is_file():
        raise HTTPException(404, "This job has no such file, or not yet.")
    kind = mimetypes.guess_type(name)[0] or "application/octet-stream"
    return FileResponse(path, media_type=kind, headers=PRIVATE | {"Content-Security-Policy": _POLICY})


def preview_response(picture: Path, options: dict[str, Any]) -> Response:
    pixels = read_panorama(
        picture, full_sphere=options["full_sphere"], partial=options["partial"], names=(picture.name, "")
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


def _archive(out: Path) -> Iterator[bytes]:
    with zipfile.ZipFile(pipe := _Pipe(), "w") as archive:
        for name in (name for name in _names(out) if (out / name).is_file()):
            entry = zipfile.ZipInfo.from_file(out / name, name)
            entry.compress_type = zipfile.ZIP_DEFLATED
            with (out / name).open("rb") as source, archive.open(entry, "w") as target:
                while chunk := source.read(_CHUNK):
                    target.write(chunk)
                    yield pipe.drain()
    yield pipe.drain()


def archive_response(out: Path) -> Response:
    headers = PRIVATE | {"Content-Disposition": 'attachment; filename="result.zip"'}
    return StreamingResponse(_archive(out), media_type="application/zip", headers=headers)
