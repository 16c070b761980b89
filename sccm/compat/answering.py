"""A request answered in one call, as earlier releases' servers did."""

from collections.abc import Callable

from fastapi import Response

from sccm.runtime.pipeline import Pipeline
from sccm.runtime.writing.result import MatchResult
from sccm.server.answering import pair_response, result_and_content
from sccm.server.uploads import Upload


def answer(
    pipeline: Pipeline, upload: Upload, checkpoint: Callable[[], None]
) -> tuple[MatchResult, Response]:
    result, content = result_and_content(pipeline, upload, checkpoint)
    return result, pair_response(content, upload.fields.format)
