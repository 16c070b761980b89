"""export onnx, export trt."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from sccm.cli.options import Model

app = typer.Typer(no_args_is_help=True, help="Bake a checkpoint for serving.")
Precision = Annotated[str, Option(help="fp32, or fp16 for the learned layers alone.")]


@app.command()
def onnx(
    out: Annotated[Path, Option("--out", "-o", help="The matching graph; the others go beside it.")],
    model: Model = None,
    precision: Precision = "fp32",
) -> None:
    """Write ONNX graphs with TPB, LAC and RoPE baked in, checked against PyTorch."""
    from sccm.export.onnx import export_onnx
    from sccm.model.shipped import SHIPPED

    print(export_onnx(model or SHIPPED, out, precision).describe())


@app.command()
def trt(
    out: Annotated[Path, Option("--out", "-o", help="The matching engine; the rest goes beside it.")],
    model: Model = None,
    precision: Precision = "fp32",
) -> None:
    """Write the ONNX graphs, then TensorRT engines for this machine's GPU, checked against them."""
    from sccm.export.tensorrt import build_engines, check_request
    from sccm.model.shipped import SHIPPED
    from sccm.runtime.exports import ONNX, Export

    check_request(out, precision)
    if model and model.suffix == ONNX:
        source = Export.read(model)
    else:
        from sccm.export.onnx import export_onnx

        source = export_onnx(model or SHIPPED, out.with_suffix(ONNX))
        print(source.describe(), flush=True)
    print(build_engines(source, out, precision).describe())
