"""The shipped models' exports without torch: their graphs are stored with holes where the weights go.

Each hole names bytes of a checkpoint or of an encoder's file. All are known by their hashes, so none is parsed.
The medium model's archive has only the graphs that differ from the compact one's.
"""

import json
import tempfile
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from sccm.backends.exports import ONNX, Export, graph_path
from sccm.base.errors import InputError, ModelError
from sccm.base.files import check_stamp, sha256
from sccm.base.spec import PAIR, PATCH_ROWS, ModelSpec
from sccm.geometry.sphere import Array
from sccm.model.shipped import (
    DINOV2,
    DINOV2_SHA256,
    MEDIUM,
    NORM_EPSILON,
    READY,
    READY_MEDIUM,
    SHIPPED,
    dinov2_path,
    encoder_path,
)

VERSION = 2
INDEX, SHELLS = "index.json", "shells"
Hole = dict[str, Any]


def _tensor(file: bytes, place: dict[str, Any]) -> Array:
    return np.ndarray(place["shape"], place["dtype"], file, place["at"], place["strides"]).astype("<f4")


def weights_of(hole: Hole, checkpoint: bytes, encoder: bytes) -> Array:
    if "trained" in hole:
        values = _tensor(checkpoint, hole["trained"])
        return values.T if hole["transposed"] else values
    gain, shift, mean, variance = (_tensor(encoder, place) for place in hole["norm"])
    scale = gain / np.sqrt(variance + np.float32(NORM_EPSILON))
    return (
        _tensor(encoder, hole["kernel"]) * scale[:, None, None, None]
        if "kernel" in hole
        else shift - mean * scale
    )


def index_of(ready: Path) -> dict[str, Any]:
    with zipfile.ZipFile(ready) as archive:
        return check_stamp(json.loads(archive.read(INDEX)), "ready", VERSION, ready, ModelError)


def archive_for(checkpoint: Path) -> Path | None:
    digest = sha256(checkpoint)
    return next((it for it in (READY, READY_MEDIUM) if index_of(it)["checkpoint_sha256"] == digest), None)


def is_ready(checkpoint: Path) -> bool:
    return archive_for(checkpoint) is not None


def shipped_spec(ready: Path = READY) -> ModelSpec:
    return ModelSpec.from_json(index_of(ready)["spec"])


def shell(graph: str, spec: ModelSpec) -> bytes | None:
    """A graph that has no weights of its own, with its parts not yet copied in. Tracing those takes minutes."""
    shipped, name = shipped_spec(), f"{SHELLS}/{graph}"
    fits = graph in PATCH_ROWS or (spec.rows, spec.align_rows) == (shipped.rows, shipped.align_rows)
    with zipfile.ZipFile(READY) as archive:
        has = name in archive.namelist() and not (graph == PAIR and spec.proposes)
        return archive.read(name) if fits and has else None


def weight_files(is_medium: bool) -> list[Path]:
    """Holes count their bytes as one run."""
    if not is_medium:
        return [SHIPPED]
    if sha256(dinov2 := dinov2_path()) != DINOV2_SHA256:
        raise ModelError(
            f"{dinov2} is not the file that the medium model was trained on. Use that of {DINOV2}."
        )
    return [SHIPPED, MEDIUM, dinov2]


def fill(out: Path, ready: Path = READY, graphs: Collection[str] | None = None) -> Export:
    """Write a shipped model's fp32 export beside `out`: all of it, unless `graphs` names some."""
    if out.suffix != ONNX:
        raise InputError(f"The output must end in {ONNX}, unlike {out}.")
    spec = ModelSpec.from_json((index := index_of(ready))["spec"])
    checkpoint = b"".join(path.read_bytes() for path in weight_files(spec.proposes))
    encoder, holes = encoder_path().read_bytes(), (index_of(READY)["holes"] if spec.proposes else {})
    holes |= index["holes"]
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out.parent) as folder:
        for name in index["graph_sha256"] if graphs is None else graphs:
            with zipfile.ZipFile(ready if name in index["holes"] else READY) as archive:
                graph = bytearray(archive.read(name))
            for hole in holes[name]:
                values = weights_of(hole, checkpoint, encoder).tobytes()
                graph[hole["at"] : hole["at"] + len(values)] = values
            graph_path(Path(folder) / out.name, name).write_bytes(graph)
        export = Export.of_files(Path(folder) / out.name, spec, "fp32", index["checkpoint_sha256"])
        if not export.graph_sha256.items() <= index["graph_sha256"].items():
            raise ModelError(f"{ready} does not fit the weights beside it. Install SCCM again.")
        return export.publish(out, **index["details"])
