"""The `paper` preset from end to end over DINOv2-Large: a training step, an export, its engines, a request."""

import json
import multiprocessing
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from sccm import samples
from sccm.backends.cuda import installed_edition
from sccm.base.errors import SccmError
from sccm.base.machine import peak_megabytes
from sccm.benchmarks.local_server import local_server, multipart

_ONE_STEP = (
    "steps=1",
    "batch=1",
    "validation_pairs=1",
    "data.workers=0",
    "data.render_scenes=1",
)


def _train(folder: Path, overrides: Sequence[str]) -> float:
    from sccm.trainer.config import load_config
    from sccm.trainer.loop import train

    train(load_config("paper", [*_ONE_STEP, f"out={folder}", f"data.folder={folder / 'scenes'}", *overrides]))
    return peak_megabytes()


def _export(folder: Path, _: Sequence[str]) -> float:
    from sccm.base.progress import say
    from sccm.export.onnx import export_onnx

    say(export_onnx(folder / "best.safetensors", folder / "paper.onnx").describe())
    return peak_megabytes()


def _build(folder: Path, _: Sequence[str]) -> float:
    from sccm.backends.exports import Export
    from sccm.base.progress import say
    from sccm.export.tensorrt import build_engines

    say(build_engines(Export.read(folder / "paper.onnx"), folder / "paper.engine").describe())
    return peak_megabytes()


def measure(folder: Path, overrides: Sequence[str] = ()) -> dict[str, dict[str, Any]]:
    """Each part has a fresh process, so that its peak memory is its own."""
    rows, parts = {}, {"render, step, validate, save": _train, "export and compare": _export}
    for name, work in (parts | ({"build the engines": _build} if installed_edition() else {})).items():
        start = time.perf_counter()
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            peak = pool.submit(work, folder, overrides).result()
        rows[name] = {"seconds": round(time.perf_counter() - start), "peak MB": round(peak)}
    with local_server("--model", str(folder / "paper.onnx"), "--backend", "cpu") as server:
        start = time.perf_counter()
        code, content = server.match(
            multipart(image_a=samples.A.read_bytes(), image_b=samples.B.read_bytes())
        )
        if code != 200:
            raise SccmError(f"POST /match answered {code}: {content[:300]!r}")
        name = f"POST /match, warp {json.loads(content)['warp']['shape']}"
        rows[name] = {"seconds": round(time.perf_counter() - start), "peak MB": server.megabytes("VmHWM")}
    return rows
