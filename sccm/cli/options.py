"""Options that several commands share."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option


def _locate_dinov2(source: str | None) -> None:
    if source:
        os.environ["SCCM_DINOV2"] = source


Dinov2 = Annotated[
    str | None,
    Option(
        callback=_locate_dinov2,
        help="For a medium or paper model: DINOv2's folder or hub name, in place of its own.",
    ),
]
Model = Annotated[
    Path | None,
    Option(
        envvar="SCCM_MODEL",
        help="compact (the default), medium, a checkpoint, an .onnx export or an .engine.",
    ),
]
BackendName = Annotated[
    str, Option("--backend", envvar="SCCM_BACKEND", help="auto, tensorrt, cuda, openvino or cpu.")
]
QualityName = Annotated[str, Option("--quality", help="standard, or fast for one pass over upright cameras.")]
FullSphere = Annotated[
    bool, Option("--full-sphere", help="Pictures that are not 2:1 still cover the whole sphere.")
]
PartialName = Annotated[
    str | None,
    Option("--partial", help="What untagged full circles wider than 2:1 lack: no_sky, no_ground or centred."),
]
IgnoreBelow = Annotated[
    float | None,
    Option(metavar="DEGREES", help="Ignore everything this far under the horizon, from 0 to 90."),
]
Seed = Annotated[int, Option(min=0, help="Same inputs and seed, same answer.")]
