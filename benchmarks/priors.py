"""What the spherical priors cost in one pass of the network (supplement L)."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import onnx

from sccm.backends.exports import Export, graph_path
from sccm.backends.onnx_runtime import OnnxRuntimeBackend
from sccm.base.progress import track
from sccm.base.spec import Backend
from sccm.export import parity
from sccm.export.baking import bake
from sccm.export.onnx import trace
from sccm.model import checkpoint
from sccm.model.config import CompactConfig
from sccm.model.graphs import EagerBackend, graphs_of
from sccm.model.interface import Network
from sccm.model.presets import build
from sccm.model.shipped import SHIPPED
from sccm.model.spa import TangentPlaneBias
from sccm.models import as_export


def _without_priors(network: Network, rope: str = "none") -> Network:
    assert isinstance(network.config, CompactConfig)
    coarse = network.config.coarse.model_copy(update={"rope": rope, "tpb": False, "lac": False})
    bare = build(network.config.model_copy(update={"coarse": coarse}))
    bare.load_state_dict(network.state_dict(), strict=False)
    return bare.eval()


def _on_onnx_runtime(bare: Network, shipped: Export, call: parity.Call) -> Backend:
    """The shipped export, with `bare`'s matching graph."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "bare.onnx"
        for name in shipped.spec.graphs:
            graph_path(path, name).write_bytes(shipped.graph(name).read_bytes())
        onnx.save(trace(graphs_of(bare)["match"], call[1]), path)
        return OnnxRuntimeBackend(Export.of_files(path, shipped.spec, "fp32", ""))


def _seconds(work: Callable[..., object], *arguments: Any) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def measure(repeats: int) -> dict[str, dict[str, Any]]:
    """Only the matching graph differs, so it is timed in turns, and the shared graphs once for all."""
    shipped, network, uncached = as_export(None), checkpoint.load(SHIPPED), checkpoint.load(SHIPPED)
    assert isinstance(uncached.coarse.tpb, TangentPlaneBias)
    uncached.coarse.tpb.forward = uncached.coarse.tpb.table  # type: ignore[method-assign]
    bare, served = _without_priors(network), OnnxRuntimeBackend(shipped)
    calls = parity.record(served)
    matching = next(call for call in calls if call[0] == "match")
    others = calls[:2] + [call for call in calls if call[0].startswith("align")]
    engines: dict[str, dict[str, Backend]] = {
        "torch": {
            "no priors": EagerBackend(bare),
            "uncached TPB": EagerBackend(uncached),
            "baked": EagerBackend(bake(network)),
        },
        "ONNX Runtime": {
            "no priors": _on_onnx_runtime(bare, shipped, matching),
            "RoPE alone": _on_onnx_runtime(_without_priors(network, "periodic"), shipped, matching),
            "baked": served,
        },
    }
    rows = {}
    for engine, variants in engines.items():
        rest = sum(min(_seconds(variants["baked"].run, *call[:2]) for _ in range(4)) for call in others)
        turns = [
            [_seconds(backend.run, *matching[:2]) for backend in variants.values()]
            for _ in track(range(repeats), engine, repeats)
        ]
        for index, name in enumerate(variants):
            own, extra = (
                statistics.median(turn[index] - base * turn[0] for turn in turns) for base in (0, 1)
            )
            rows[f"{engine}, {name}"] = {
                "matching ms": round(1000 * own),
                "whole pass ms": round(1000 * (own + rest)),
                "whole pass, over no priors": f"{extra / (own - extra + rest):+.1%}",
            }
    return rows
