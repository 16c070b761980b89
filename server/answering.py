"""From an upload to a response. All of it runs off the event loop."""

import base64
import json
from collections.abc import Callable

import cv2
from fastapi import Response

from sccm.runtime.matching.views import View
from sccm.runtime.pipeline import Options, Pipeline, match_views
from sccm.runtime.reading.photograph import at_fov
from sccm.runtime.timing import Stopwatch
from sccm.runtime.writing.result import MatchResult
from sccm.server.uploads import Upload


def _preview(view: View, fov: float | None) -> str:
    jpeg = cv2.imencode(".jpg", at_fov(view.panorama, fov).pixels[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 92])[
        1
    ]
    return base64.b64encode(jpeg).decode()


def answer(
    pipeline: Pipeline, upload: Upload, checkpoint: Callable[[], None]
) -> tuple[MatchResult, Response]:
    files, fields, watch = upload.files, upload.fields, Stopwatch(checkpoint)
    options = Options(**fields.model_dump(exclude={"format", "points_a", "previews"}))
    with watch("read"):
        a, b = pipeline.read_pair(
            (files["image_a"], files["image_b"]), (files.get("mask_a"), files.get("mask_b")), options
        )
    result = match_views(a, b, options, watch, upload.points_a)
    with watch("respond"):
        if fields.format == "npz":
            headers = {"Content-Disposition": 'attachment; filename="match.npz"'}
            return result, Response(result.to_npz(), headers=headers, media_type="application/octet-stream")
        previews = (
            {"preview_a": _preview(a, result.fov_a), "preview_b": _preview(b, result.fov_b)}
            if fields.previews
            else {}
        )
        return result, Response(
            json.dumps(result.to_json() | previews, allow_nan=False), media_type="application/json"
        )
