"""Streaming a multipart body into unnamed temporary files, refusing it as soon as it passes a limit."""

import asyncio
import contextlib
import difflib
import json
import tempfile
from dataclasses import dataclass
from typing import IO, Any

from fastapi import HTTPException, Request
from pydantic import ValidationError
from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from sccm.runtime.reading.decoding import MAX_BYTES
from sccm.server.schemas import FILE_PARTS, REQUIRED_PARTS, MatchFields
from sccm.server.settings import Settings

MAX_FIELD_BYTES = 2_500_000  # room for points_a
MAX_BODY_BYTES = len(FILE_PARTS) * MAX_BYTES + 2 * MAX_FIELD_BYTES
MAX_HEADER_BYTES = 16_384
IN_MEMORY_BYTES = 1 << 20
_TOO_LARGE = f"over {MAX_BYTES // 10**6} MB. Save it smaller, or as a JPEG."
_PARTS = (*FILE_PARTS, *MatchFields.model_fields)


@dataclass(frozen=True)
class Upload:
    files: dict[str, IO[bytes]]
    fields: MatchFields
    points_a: Any


class _Parts:
    """The parser's callbacks. The client's file names and content types are never looked at."""

    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        self.found: dict[str, IO[bytes]] = {}
        self.complete = False
        self._cleanup, self._headers, self._name = cleanup, bytearray(), ""

    def on_header_field(self, data: bytes, start: int, end: int) -> None:
        self._headers += data[start:end]
        if len(self._headers) > MAX_HEADER_BYTES:
            raise HTTPException(422, "A part's headers are too long. Shorten its file name.")

    def on_header_end(self) -> None:
        self._headers += b"\n"

    def on_headers_finished(self) -> None:
        key, self._name = b"content-disposition", ""
        for line in self._headers.split(b"\n"):
            if line.lower().startswith(key):
                self._name = (
                    parse_options_header(bytes(line[len(key) :]))[1].get(b"name", b"").decode("latin1")
                )
        self._headers.clear()
        if self._name not in _PARTS:
            close = difflib.get_close_matches(self._name[:40], _PARTS, 1)
            hint = f"Did you mean {close[0]}?" if close else f"The parts are {', '.join(_PARTS)}."
            raise HTTPException(422, f"{self._name[:40]!a} is not a part of this request. {hint}")
        if self._name in self.found:
            raise HTTPException(422, f"{self._name}: given twice. Send it once.")
        self.found[self._name] = self._cleanup.enter_context(tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES))  # noqa: SIM115

    def on_part_data(self, data: bytes, start: int, end: int) -> None:
        size = self.found[self._name].tell() + end - start
        if self._name in FILE_PARTS and size > MAX_BYTES:
            raise HTTPException(413, f"{self._name}: the file is {_TOO_LARGE}")
        if self._name not in FILE_PARTS and size > MAX_FIELD_BYTES:
            raise HTTPException(413, f"{self._name}: the field is over {MAX_FIELD_BYTES / 10**6} MB.")
        self.found[self._name].write(data[start:end])

    def on_end(self) -> None:
        self.complete = True

    def parser(self, boundary: bytes) -> MultipartParser:
        callbacks: Any = {name: getattr(self, name) for name in dir(self) if name.startswith("on_")}
        return MultipartParser(boundary, callbacks | {"on_header_value": self.on_header_field})


async def _stream(request: Request, parser: MultipartParser, settings: Settings) -> None:
    loop, size = asyncio.get_running_loop(), 0
    deadline = loop.time() + settings.upload_seconds
    try:
        async with asyncio.timeout(min(settings.stall_seconds, settings.upload_seconds)) as timeout:
            async for chunk in request.stream():
                timeout.reschedule(min(deadline, loop.time() + settings.stall_seconds))
                if (size := size + len(chunk)) > MAX_BODY_BYTES:
                    raise HTTPException(413, f"The body is too large: no file may be {_TOO_LARGE}")
                parser.write(chunk)
    except TimeoutError:
        detail = "The upload stalled or was too slow. Send it again, or send smaller pictures."
        raise HTTPException(408, detail, {"Connection": "close"}) from None


def _read_fields(parts: dict[str, IO[bytes]]) -> tuple[MatchFields, Any]:
    texts = {}
    for name in MatchFields.model_fields.keys() & parts.keys():
        parts[name].seek(0)
        texts[name] = parts[name].read().decode("utf-8-sig", errors="replace").strip()
    try:
        fields = MatchFields.model_validate({name: text for name, text in texts.items() if text})
    except ValidationError as error:
        raise HTTPException(
            422, " ".join(f"{item['loc'][0]}: {item['msg']}." for item in error.errors())
        ) from None
    try:
        return fields, json.loads(fields.points_a) if fields.points_a else None
    except (ValueError, RecursionError):
        raise HTTPException(422, "points_a: not JSON. Send [[x, y], ...].") from None


async def receive(request: Request, settings: Settings, cleanup: contextlib.ExitStack) -> Upload:
    """The files live until `cleanup` closes."""
    parts = _Parts(cleanup)
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > MAX_BODY_BYTES:
        raise HTTPException(413, f"The body is too large: no file may be {_TOO_LARGE}")
    try:
        kind, options = parse_options_header(request.headers.get("content-type"))
        if kind.lower() != b"multipart/form-data" or not options.get(b"boundary"):
            raise HTTPException(422, "Send image_a and image_b as multipart/form-data, as curl -F does.")
        await _stream(request, parts.parser(options[b"boundary"]), settings)
    except (FormParserError, ValueError):
        parts.complete = False
    if not parts.complete:
        raise HTTPException(
            422, "The multipart body is malformed or cut off. Send image_a and image_b again."
        )
    for name in REQUIRED_PARTS:
        if name not in parts.found:
            raise HTTPException(422, f"{name}: missing. Send it as a file, as curl -F {name}=@FILE does.")
    # A form's unused file input arrives as an empty part.
    files = {
        name: file
        for name, file in parts.found.items()
        if name in REQUIRED_PARTS or (name in FILE_PARTS and file.tell())
    }
    return Upload(files, *_read_fields(parts.found))
