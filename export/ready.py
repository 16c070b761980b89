"""The shipped model's export without torch: its graphs are stored with holes where the weights go.

Each hole names bytes of the checkpoint or of the encoder's file. Both are known by their hashes, so neither is parsed.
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
from sccm.base.spec import PATCH_ROWS, ModelSpec
from sccm.geometry.sphere import Array
from sccm.model.shipped import NORM_EPSILON, READY, SHIPPED, encoder_path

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


def is_ready(checkpoint: Path) -> bool:
    with zipfile.ZipFile(READY) as archive:
        return bool(json.loads(archive.read(INDEX))["checkpoint_sha256"] == sha256(checkpoint))


def shipped_spec() -> ModelSpec:
    with zipfile.ZipFile(READY) as archive:
        return ModelSpec.from_json(json.loads(archive.read(INDEX))["spec"])


def shell(graph: str, spec: ModelSpec) -> bytes | None:
    """A graph that has no weights of its own, with its parts not yet copied in. Tracing those takes minutes."""
    shipped, name = shipped_spec(), f"{SHELLS}/{graph}"
    fits = graph in PATCH_ROWS or (spec.rows, spec.align_rows) == (shipped.rows, shipped.align_rows)
    with zipfile.ZipFile(READY) as archive:
        return archive.read(name) if fits and name in archive.namelist() else None


def fill(out: Path, ready: Path = READY, graphs: Collection[str] | None = None) -> Export:
    """Write the shipped model's fp32 export beside `out`: all of it, unless `graphs` names some."""
    if out.suffix != ONNX:
        raise InputError(f"The output must end in {ONNX}, unlike {out}.")
    checkpoint, encoder = SHIPPED.read_bytes(), encoder_path().read_bytes()
    out.parent.mkdir(parents=True, exist_ok=True)
    with (
        zipfile.ZipFile(ready) as archive,
        tempfile.TemporaryDirectory(prefix=".partial-", dir=out.parent) as folder,
    ):
        index = check_stamp(json.loads(archive.read(INDEX)), "ready", VERSION, ready, ModelError)
        for name in index["holes"] if graphs is None else graphs:
            graph = bytearray(archive.read(name))
            for hole in index["holes"][name]:
                values = weights_of(hole, checkpoint, encoder).tobytes()
                graph[hole["at"] : hole["at"] + len(values)] = values
            graph_path(Path(folder) / out.name, name).write_bytes(graph)
        spec = ModelSpec.from_json(index["spec"])
        export = Export.of_files(Path(folder) / out.name, spec, "fp32", sha256(SHIPPED))
        if not export.graph_sha256.items() <= index["graph_sha256"].items():
            raise ModelError(f"{ready} does not fit {SHIPPED}. Install SCCM again.")
        return export.publish(out, **index["details"])
