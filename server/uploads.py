"""Streaming a multipart body into unnamed temporary files, refusing it as soon as it passes a limit."""

import asyncio
import contextlib
import difflib
import json
import re
import tempfile
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import IO, Any, TypeVar
from urllib.parse import unquote_to_bytes

from fastapi import HTTPException, Request
from pydantic import BaseModel, ValidationError
from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from sccm.runtime.reading.decoding import MAX_BYTES
from sccm.server.schemas import FILE_PARTS, MOST_OTHERS, REQUIRED_PARTS, ManyFields, MatchFields
from sccm.server.settings import Settings

Fields = TypeVar("Fields", bound=BaseModel)
MAX_FIELD_BYTES = 2_500_000  # room for points_a
MAX_BODY_BYTES = len(FILE_PARTS) * MAX_BYTES + 2 * MAX_FIELD_BYTES
MAX_HEADER_BYTES = 16_384
IN_MEMORY_BYTES = 1 << 20
_TOO_LARGE = f"over {MAX_BYTES // 10**6} MB. Save it smaller, or as a JPEG."
# .NET gives a name that is not ASCII here, and an encoded word as `filename`.
_ENCODED_NAME = re.compile(rb""";\s?filename\*="?utf-8'[\w-]*'([^;"\s]+)""", re.IGNORECASE)
_PARTS = (*FILE_PARTS, *MatchFields.model_fields)


@dataclass(frozen=True)
class Upload:
    files: dict[str, IO[bytes]]
    fields: MatchFields
    points_a: Any
    others: list[IO[bytes]] = field(default_factory=list)  # each image_b of a request for many


class PartReader:
    """The parser's callbacks. The client's content types are never looked at."""

    def __init__(self, parts: Collection[str]) -> None:
        self.complete, self.name = False, ""
        self._parts, self._headers = parts, bytearray()

    def begin(self, file_name: str) -> None:
        raise NotImplementedError

    def on_header_field(self, data: bytes, start: int, end: int) -> None:
        self._headers += data[start:end]
        if len(self._headers) > MAX_HEADER_BYTES:
            raise HTTPException(422, "A part's headers are too long. Shorten its file name.")

    def on_header_end(self) -> None:
        self._headers += b"\n"

    def on_headers_finished(self) -> None:
        key, options = b"content-disposition", dict[bytes, bytes]()
        for line in self._headers.split(b"\n"):
            if line.lower().startswith(key):
                options = parse_options_header(bytes(line[len(key) :]))[1]
                if encoded := _ENCODED_NAME.search(line):
                    options[b"filename"] = unquote_to_bytes(bytes(encoded[1]))
        self._headers.clear()
        self.name = options.get(b"name", b"").decode("latin1")
        if self.name not in self._parts:
            close = difflib.get_close_matches(self.name[:40], self._parts, 1)
            hint = f"Did you mean {close[0]}?" if close else f"The parts are {', '.join(self._parts)}."
            raise HTTPException(422, f"{self.name[:40]!a} is not a part of this request. {hint}")
        self.begin(options.get(b"filename", b"").decode(errors="replace"))

    def on_end(self) -> None:
        self.complete = True

    def parser(self, boundary: bytes) -> MultipartParser:
        callbacks: Any = {name: getattr(self, name) for name in dir(self) if name.startswith("on_")}
        return MultipartParser(boundary, callbacks | {"on_header_value": self.on_header_field})


class _Pair(PartReader):
    def __init__(self, cleanup: contextlib.ExitStack, many: bool) -> None:
        super().__init__(_PARTS)
        self.found: dict[str, IO[bytes]] = {}
        self._cleanup, self._many, self.others = cleanup, many, list[IO[bytes]]()

    def begin(self, file_name: str) -> None:
        is_other = self._many and self.name == "image_b"
        if is_other and len(self.others) == MOST_OTHERS:
            raise HTTPException(
                413, f"image_b: given more than {MOST_OTHERS} times. Send them in several requests."
            )
        if self.name in self.found and not is_other:
            raise HTTPException(422, f"{self.name}: given twice. Send it once.")
        self.found[self.name] = self._cleanup.enter_context(tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES))  # noqa: SIM115
        self.others += [self.found[self.name]] * is_other

    def on_part_data(self, data: bytes, start: int, end: int) -> None:
        size = self.found[self.name].tell() + end - start
        if self.name in FILE_PARTS and size > MAX_BYTES:
            raise HTTPException(413, f"{self.name}: the file is {_TOO_LARGE}")
        if self.name not in FILE_PARTS and size > MAX_FIELD_BYTES:
            raise HTTPException(413, f"{self.name}: the field is over {MAX_FIELD_BYTES / 10**6} MB.")
        try:
            self.found[self.name].write(data[start:end])
        except OSError:
            raise HTTPException(503, "The server's disk is full. Try later.", {"Retry-After": "60"}) from None


async def stream_body(
    request: Request, write: Callable[[bytes], object], limit: tuple[int, str], seconds: tuple[float, float]
) -> None:
    """`limit` is the body's bytes, and what to say past them. `seconds` are for all of it, and without a byte."""
    loop, size, declared = asyncio.get_running_loop(), 0, request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > limit[0]:
        raise HTTPException(413, limit[1])
    deadline = loop.time() + seconds[0]
    try:
        async with asyncio.timeout(min(seconds)) as timeout:
            async for chunk in request.stream():
                timeout.reschedule(min(deadline, loop.time() + seconds[1]))
                if (size := size + len(chunk)) > limit[0]:
                    raise HTTPException(413, limit[1])
                write(chunk)
    except TimeoutError:
        detail = "The upload stalled or was too slow. Send it again, or send less at once."
        raise HTTPException(408, detail, {"Connection": "close"}) from None


async def stream_parts(
    request: Request, reader: PartReader, what: str, limit: tuple[int, str], seconds: tuple[float, float]
) -> None:
    """`limit` and `seconds` are as for `stream_body`."""
    try:
        kind, options = parse_options_header(request.headers.get("content-type"))
        if kind.lower() != b"multipart/form-data" or not options.get(b"boundary"):
            raise HTTPException(422, f"Send {what} as multipart/form-data, as curl -F does.")
        await stream_body(request, reader.parser(options[b"boundary"]).write, limit, seconds)
    except (FormParserError, ValueError):
        reader.complete = False
    if not reader.complete:
        raise HTTPException(422, f"The multipart body is malformed or cut off. Send {what} again.")


def read_fields(parts: dict[str, IO[bytes]], kind: type[Fields]) -> Fields:
    texts = {}
    for name in kind.model_fields.keys() & parts.keys():
        parts[name].seek(0)
        texts[name] = parts[name].read().decode("utf-8-sig", errors="replace").strip()
    try:
        return kind.model_validate({name: text for name, text in texts.items() if text})
    except ValidationError as error:
        raise HTTPException(
            422, " ".join(f"{item['loc'][0]}: {item['msg']}." for item in error.errors())
        ) from None


def _read_fields(parts: dict[str, IO[bytes]], many: bool) -> tuple[MatchFields, Any]:
    fields = read_fields(parts, ManyFields if many else MatchFields)
    try:
        return fields, json.loads(fields.points_a) if fields.points_a else None
    except (ValueError, RecursionError):
        raise HTTPException(422, "points_a: not JSON. Send [[x, y], ...].") from None


async def receive(
    request: Request, settings: Settings, cleanup: contextlib.ExitStack, many: bool = False
) -> Upload:
    """The files live until `cleanup` closes."""
    remedy = (
        f"all files together may have {MAX_BODY_BYTES // 10**6} MB."
        if many
        else f"no file may be {_TOO_LARGE}"
    )
    parts, limit = _Pair(cleanup, many), (MAX_BODY_BYTES, f"The body is too large: {remedy}")
    await stream_parts(
        request, parts, "image_a and image_b", limit, (settings.upload_seconds, settings.stall_seconds)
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
    if many:
        del files["image_b"]
    return Upload(files, *_read_fields(parts.found, many), parts.others)
