"""export onnx, export trt and export triton."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from sccm.cli.options import Dinov2, Model

app = typer.Typer(no_args_is_help=True, help="Bake a checkpoint for serving.")
Precision = Annotated[str, Option(help="fp32, or fp16 for the learned layers alone.")]


@app.command()
def onnx(
    out: Annotated[Path, Option("--out", "-o", help="The matching graph; the others go beside it.")],
    model: Model = None,
    precision: Precision = "fp32",
    dinov2: Dinov2 = None,
) -> None:
    """Write ONNX graphs with TPB, LAC and RoPE baked in, checked against PyTorch."""
    from sccm.models import write_export

    print(write_export(model, out, precision).describe())


@app.command(hidden=True)
def ready(
    presets: Annotated[list[str] | None, Argument(help="compact or medium. Default: both.")] = None,
    proposer: Annotated[
        Path | None, Option(help="First ship the proposer of this medium checkpoint.")
    ] = None,
) -> None:
    """Make the shipped models' ready graphs again, after a change to the network or its weights."""
    from sccm.export.stripping import ship_proposer, write_ready
    from sccm.model.shipped import READY, READY_MEDIUM

    if proposer:
        ship_proposer(proposer)
    for preset, path in (("compact", READY), ("medium", READY_MEDIUM)):
        if preset in (presets or [preset]):
            print(f"Wrote {write_ready(path, preset == 'medium')}")


@app.command()
def trt(
    out: Annotated[Path, Option("--out", "-o", help="The matching engine; the rest goes beside it.")],
    model: Model = None,
    precision: Precision = "fp32",
    dinov2: Dinov2 = None,
    edition: Annotated[
        str, Option(help="datacentre, for this machine's GPU; rtx, portable and built anywhere; or auto.")
    ] = "auto",
) -> None:
    """Write the ONNX graphs, then TensorRT engines, checked against them if there is a GPU."""
    from sccm.backends.exports import ONNX, Export
    from sccm.export.tensorrt import build_engines, builder_for, check_request
    from sccm.models import write_export

    check_request(out, precision)
    builder_for(edition)  # says what is missing before any long work
    if model and model.suffix == ONNX:
        source = Export.read(model)
    else:
        source = write_export(model, out.with_suffix(ONNX))
        print(source.describe(), flush=True)
    print(build_engines(source, out, precision, edition).describe())


@app.command()
def triton(
    out: Annotated[Path, Option("--out", "-o", help="The model repository's folder.")],
    model: Model = None,
    precision: Precision = "fp32",
    dinov2: Dinov2 = None,
) -> None:
    """Write the pair graph as a Triton model repository, with dynamic batching."""
    from sccm.export.triton import write_repository
    from sccm.models import as_export, for_the_pair

    print(f"Wrote {write_repository(as_export(model, precision, for_the_pair), out)}")
