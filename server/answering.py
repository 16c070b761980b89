"""From an upload to the bytes of its answer. All of it runs off the event loop, and mostly in a worker process."""

import base64
import dataclasses
import io
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import cv2
import pydantic_core
from fastapi import Response

from sccm.base.errors import InputError
from sccm.runtime.matching.views import View
from sccm.runtime.pipeline import Options, Pipeline, checked_points, match_views
from sccm.runtime.reading.photograph import at_fov
from sccm.runtime.timing import Stopwatch
from sccm.runtime.writing.result import MatchResult
from sccm.server.problems import status_and_code
from sccm.server.uploads import Upload


@dataclass(frozen=True)
class Answer:
    statuses: list[str]  # of its pairs
    timings: dict[str, float]
    content: bytes = b""


def _preview(view: View, fov: float | None) -> str:
    pixels = at_fov(view.panorama, fov).pixels[..., ::-1]
    return base64.b64encode(cv2.imencode(".jpg", pixels, [cv2.IMWRITE_JPEG_QUALITY, 92])[1]).decode()


def _options(upload: Upload) -> Options:
    return Options(**upload.fields.model_dump(exclude={"format", "points_a", "previews"}))


def _encoded(result: MatchResult, a: View, b: View, upload: Upload, watch: Stopwatch) -> bytes:
    with watch("respond"):
        if upload.fields.format == "npz":
            return result.to_npz()
        values = result.to_json()
        if upload.fields.previews:
            values |= {"preview_a": _preview(a, result.fov_a), "preview_b": _preview(b, result.fov_b)}
        return pydantic_core.to_json(values, inf_nan_mode="null")


def result_and_content(
    pipeline: Pipeline, upload: Upload, checkpoint: Callable[[], None]
) -> tuple[MatchResult, bytes]:
    files, options, watch = upload.files, _options(upload), Stopwatch(checkpoint)
    with watch("read"):
        a, b = pipeline.read_pair(
            (files["image_a"], files["image_b"]), (files.get("mask_a"), files.get("mask_b")), options
        )
    result = pipeline.named(match_views(a, b, options, watch, upload.points_a))
    return result, _encoded(result, a, b, upload, watch)


def pair_response(content: bytes, kind: str) -> Response:
    if kind == "json":
        return Response(content, media_type="application/json")
    headers = {"Content-Disposition": 'attachment; filename="match.npz"'}
    return Response(content, headers=headers, media_type="application/octet-stream")


def answer_pair(pipeline: Pipeline, upload: Upload, checkpoint: Callable[[], None]) -> Answer:
    result, content = result_and_content(pipeline, upload, checkpoint)
    return Answer([result.status], result.timings, content)


def answer_many(out: Path, pipeline: Pipeline, upload: Upload, checkpoint: Callable[[], None]) -> Answer:
    """The answer is written to `out`, since 64 dense results would take half a gigabyte."""
    options, statuses, timings = _options(upload), list[str](), Counter[str]()
    a = pipeline.read(upload.files["image_a"], upload.files.get("mask_a"), "a", options)
    checked_points([] if upload.points_a is None else upload.points_a, a.panorama)
    mask = upload.files.get("mask_b")
    mask_b = mask and (mask.seek(0), mask.read())[1]

    def one(image: IO[bytes]) -> bytes:
        watch = Stopwatch(checkpoint)
        try:
            with watch("read"):
                b = pipeline.read(image, mask_b, "b", options)
            result = pipeline.named(match_views(a, b, options, watch, upload.points_a))
        except InputError as error:
            return pydantic_core.to_json({"error": {"code": status_and_code(error)[1], "detail": str(error)}})
        content = _encoded(result, a, b, upload, watch)
        statuses.append(result.status)
        timings.update(watch.seconds)
        return content

    with out.open("wb") as file:
        file.write(b'{"results":[')
        for number, content in enumerate(pipeline.in_order(one, upload.others)):
            file.writelines((b"," * (number > 0), content))
        file.write(b"]}")
    return Answer(statuses, dict(timings))


def in_memory(upload: Upload) -> Upload:
    """A copy that can be sent to another process."""

    def copied(file: IO[bytes]) -> IO[bytes]:
        file.seek(0)
        return io.BytesIO(file.read())

    files = {name: copied(file) for name, file in upload.files.items()}
    return dataclasses.replace(upload, files=files, others=[*map(copied, upload.others)])
