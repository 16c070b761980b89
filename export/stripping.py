"""Making the ready graphs: an export of the shipped model, with its weights taken out."""

import dataclasses
import hashlib
import json
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import onnx
import torch
from safetensors.numpy import load_file

from sccm.base.errors import ModelError
from sccm.base.files import atomic, sha256, stamp
from sccm.base.fitted import PARTS
from sccm.base.spec import PAIR, PROPOSING
from sccm.export import ready
from sccm.export.onnx import export_network
from sccm.geometry.sphere import Array
from sccm.model.checkpoint import Checkpoint, load
from sccm.model.compact.efficientnet import EfficientNet
from sccm.model.config import MediumConfig
from sccm.model.shipped import MEDIUM, READY, SHIPPED, encoder_path

LEAST_VALUES = 8  # fewer could be found by chance, and stay in the graph


def _place(values: Array, file: bytes) -> dict[str, Any]:
    at = file.index(values.ravel("K").tobytes())
    return {"at": at, "dtype": values.dtype.str, "shape": values.shape, "strides": values.strides}


def _candidates(files: list[Path], checkpoint: bytes, encoder: bytes) -> Iterator[tuple[bytes, ready.Hole]]:
    """Each weight as the exporter may have written it, and where it comes from."""
    for values in (values for path in files for values in load_file(path).values()):
        for transposed in (False, True)[: 1 + (values.ndim == 2)] if values.size >= LEAST_VALUES else ():
            hole = {"trained": _place(values, checkpoint), "transposed": transposed}
            yield ready.weights_of(hole, checkpoint, encoder).tobytes(), hole
    stored = torch.load(encoder_path(), map_location="cpu", weights_only=True)
    for layer in EfficientNet().modules():
        if sources := vars(layer).get("sources"):
            parts = ("weight", "bias", "running_mean", "running_var")
            norm = {"norm": [_place(stored[f"{sources[1]}.{part}"].numpy(), encoder) for part in parts]}
            kernel = {"kernel": _place(stored[f"{sources[0]}.weight"].numpy(), encoder)}
            yield layer.get_buffer("bias").numpy().tobytes(), norm
            yield layer.get_buffer("weight").numpy().tobytes(), norm | kernel


def _found(written: bytes, graph: bytearray) -> Iterator[int]:
    at = graph.find(written)
    while at >= 0:
        yield at
        at = graph.find(written, at + len(written))


def _check_without_dinov2(hollow: Iterable[bytearray], dinov2: Path) -> None:
    """It has no convolution to fold a norm into, so each weight must have been written as it is."""
    samples = [values.ravel()[-LEAST_VALUES:].tobytes() for values in load_file(dinov2).values()]
    if any(sample in graph for graph in hollow for sample in samples if any(sample)):
        raise ModelError("The exporter changed a weight of DINOv2, which would then be redistributed.")


def ship_proposer(source: Path) -> None:
    """Store what a medium checkpoint adds to the compact one, in fp16. Its weights suit any height of picture."""
    trained, compact = Checkpoint.read(source), Checkpoint.read(SHIPPED)
    if not isinstance(trained.config, MediumConfig):
        raise ModelError(f"{source} has no proposer. Train one with -c medium.")
    config = MediumConfig(**compact.config.model_dump(exclude={"preset"}))
    weights = {name: value.half() for name, value in trained.weights.items() if name.startswith("proposer.")}
    fitted = {part: model for part, model in trained.fitted.items() if part not in PARTS}
    Checkpoint(config, weights, trained.notes | {"extends": "compact"}, fitted=fitted).write(MEDIUM)


def write_ready(path: Path = READY, is_medium: bool = False) -> Path:
    """The medium model's comes second, since it names the compact one's graphs."""
    files, source = ready.weight_files(is_medium), MEDIUM if is_medium else SHIPPED
    checkpoint, encoder = b"".join(file.read_bytes() for file in files), encoder_path().read_bytes()
    shells, own = dict[str, bytes](), (*PROPOSING, PAIR)
    with tempfile.TemporaryDirectory() as folder:
        arguments = load(source), Path(folder) / "model.onnx", "fp32", sha256(source)
        export = (
            export_network(*arguments, lambda _: [*own])
            if is_medium
            else export_network(*arguments, shells=shells)
        )
        filled = {
            name: bytearray(export.graph(name).read_bytes())
            for name in (own if is_medium else export.graph_sha256)
        }
    hollow = {name: graph.copy() for name, graph in filled.items()}
    holes: dict[str, list[ready.Hole]] = {name: [] for name in filled}
    tensors = {
        name: {tensor.raw_data for tensor in onnx.load_from_string(bytes(graph)).graph.initializer}
        for name, graph in filled.items()
    }
    # The largest first, since a small weight may also be a piece of a large one.
    for written, hole in sorted(_candidates(files, checkpoint, encoder), key=lambda each: -len(each[0])):
        places = [
            (name, at)
            for name, graph in filled.items()
            if written in tensors[name] and any(written)
            for at in _found(written, graph)
            if hollow[name][at : at + len(written)] == written
        ]
        if not places and "norm" in hole:
            raise ModelError(
                "The exporter changed a weight of the encoder, which would then be redistributed."
            )
        for name, at in places:
            holes[name].append(hole | {"at": at})
            hollow[name][at : at + len(written)] = bytes(len(written))
            filled[name][at : at + len(written)] = ready.weights_of(hole, checkpoint, encoder).tobytes()
    notes = Checkpoint.read(source).notes
    index: dict[str, Any] = stamp("ready", ready.VERSION) | {
        "spec": dataclasses.asdict(export.spec),
        "checkpoint_sha256": export.checkpoint_sha256,
        "graph_sha256": {name: hashlib.sha256(graph).hexdigest() for name, graph in filled.items()},
        "details": export.details | {"answers_as": notes.get("answers_as", export.checkpoint_sha256)},
        "holes": holes,
    }
    if is_medium:
        _check_without_dinov2(hollow.values(), files[-1])
        shared = ready.index_of(READY)
        index["graph_sha256"] = shared["graph_sha256"] | index["graph_sha256"]
        index["details"]["ranges"] = export.details["ranges"] | shared["details"]["ranges"]
    members = hollow | {f"{ready.SHELLS}/{name}": shell for name, shell in shells.items()}
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, content in (members | {ready.INDEX: json.dumps(index).encode()}).items():
            archive.writestr(zipfile.ZipInfo(name), bytes(content), zipfile.ZIP_DEFLATED, 9)
    return path
