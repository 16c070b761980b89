"""An export on disk: one file for each graph, and a sidecar that ties them together."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sccm.base.errors import ModelError
from sccm.base.files import read_stamped, sha256, stamp, write_json
from sccm.base.spec import PAIR, ModelSpec

VERSION = 4
ONNX, ENGINE = ".onnx", ".engine"


def graph_path(path: Path, graph: str) -> Path:
    """The matching graph has the name that the user chose; the others stand beside it."""
    return path if graph == "match" else path.with_suffix(f".{graph}{path.suffix}")


def weights_path(graph: Path) -> Path:
    """Of a graph whose weights pass what one ONNX file can hold."""
    return graph.with_name(f"{graph.name}.data")


def sidecar_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")


@dataclass(frozen=True)
class Export:
    path: Path
    spec: ModelSpec
    precision: str
    checkpoint_sha256: str
    graph_sha256: dict[str, str]  # of the graphs that it has
    details: dict[str, Any] = field(default_factory=dict)  # parity, int8's ranges, and what built an engine

    def graph(self, name: str) -> Path:
        if name not in self.graph_sha256:
            raise ModelError(f"{self.path} has no {name} graph. Make the export again with 'sccm export'.")
        return graph_path(self.path, name)

    @property
    def cache_key(self) -> str:
        """The checkpoint's hash, or that of an earlier file with the same weights, whose cached results still hold."""
        return str(self.details.get("answers_as", self.checkpoint_sha256))

    def describe(self) -> str:
        files = ", ".join(self.graph(name).name for name in self.graph_sha256)
        wrote = f"Wrote {files} and {sidecar_path(self.path).name} to {self.path.parent}."
        if not self.details.get("has_been_run", True):
            return (
                f"{wrote}\nThese engines were built without a GPU and have not been run. "
                "Their first load on a GPU compares them with the ONNX, so keep that beside them."
            )
        return (
            f"{wrote} On the sample pair, "
            f"the median difference from the reference is {self.details['parity']['median_degrees']:.1g} degrees."
        )

    @staticmethod
    def of_files(path: Path, spec: ModelSpec, precision: str, checkpoint_sha256: str) -> "Export":
        files = {name: graph_path(path, name) for name in (*spec.graphs, PAIR)}
        hashes = {name: sha256(file) for name, file in files.items() if file.exists()}
        return Export(path, spec, precision, checkpoint_sha256, hashes)

    def publish(self, path: Path, **details: Any) -> "Export":
        """Move checked graphs to their place on the same file system. The sidecar, written last, seals them."""
        for name in self.graph_sha256:
            self.graph(name).replace(graph_path(path, name))
            if weights_path(self.graph(name)).exists():
                weights_path(self.graph(name)).replace(weights_path(graph_path(path, name)))
        published = dataclasses.replace(self, path=path, details=self.details | details)
        content = {key: value for key, value in dataclasses.asdict(published).items() if key != "path"}
        write_json(sidecar_path(path), stamp("export", VERSION) | content)
        return published

    @staticmethod
    def read(path: Path) -> "Export":
        command = "sccm export trt" if path.suffix == ENGINE else "sccm export onnx"
        remedy = f"Copy all the files of the export, or make it again with '{command}'."
        if not path.is_file():
            raise ModelError(f"There is no model at {path}.")
        if not sidecar_path(path).is_file():
            raise ModelError(f"{path} lacks its sidecar {sidecar_path(path).name}. {remedy}")
        content = read_stamped(sidecar_path(path), "export", VERSION, ModelError)
        try:
            spec, listed = ModelSpec.from_json(content["spec"]), content["graph_sha256"]
            hashes = {
                name: listed[name] for name in (*spec.graphs, PAIR) if name in listed or name == "match"
            }
            export = Export(
                path, spec, content["precision"], content["checkpoint_sha256"], hashes, content["details"]
            )
        except (KeyError, TypeError) as error:
            raise ModelError(f"{sidecar_path(path)} is damaged ({error!r}). {remedy}") from error
        for name, expected in hashes.items():
            if not export.graph(name).is_file() or sha256(export.graph(name)) != expected:
                raise ModelError(f"{export.graph(name)} is missing, damaged or from another export. {remedy}")
        return export
