"""From whatever names a model to a running backend. Checkpoints are baked into the cache on first use."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

from sccm import __version__
from sccm.base.errors import ModelError, UnavailableError
from sccm.base.files import cache_folder, sha256
from sccm.base.progress import say
from sccm.base.spec import Backend
from sccm.model.shipped import SHIPPED
from sccm.runtime import backends
from sccm.runtime.backends.cuda import Gpu
from sccm.runtime.exports import ENGINE, ONNX, Export

ModelPath = str | os.PathLike[str] | None


def _cached(key: list[object], name: str, make: Callable[[Path], Export]) -> Export:
    """`make` publishes atomically, so a killed or concurrent first use leaves nothing half usable."""
    from filelock import FileLock

    folder = cache_folder() / "models" / hashlib.sha256(repr([__version__, *key]).encode()).hexdigest()[:20]
    try:
        return Export.read(folder / name)
    except ModelError:
        pass
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / "lock"):
            try:
                return Export.read(folder / name)
            except ModelError:
                say(f"Preparing the model, once, in {folder}")
                return make(folder / name)
    except OSError as error:
        raise ModelError(
            f"The model cannot be cached in {folder}: {error}. Set SCCM_CACHE to a writable folder."
        ) from error


def _source_digest() -> str:
    """Of the code that shapes the graphs, so that changing it never serves a stale bake."""
    import sccm.export
    import sccm.model

    files = [
        path
        for package in (sccm.model, sccm.export)
        for path in sorted(Path(package.__path__[0]).rglob("*.py"))
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def as_export(model: ModelPath, precision: str = "fp32") -> Export:
    """An export as it is, or the cached ONNX export of a checkpoint."""
    path = SHIPPED if model is None else Path(model)
    if path.suffix in (ONNX, ENGINE):
        return Export.read(path)
    if not path.is_file():
        raise ModelError(
            f"There is no model at {path}. Give a .safetensors checkpoint, an .onnx or an .engine."
        )

    def bake(out: Path) -> Export:
        try:
            from sccm.export.onnx import export_onnx
        except ImportError as error:
            raise UnavailableError(
                f"{path} is a checkpoint, and baking it needs PyTorch ({error}). "
                "Run 'sccm export onnx' where the whole project is installed, and give the result as the model."
            ) from error
        return export_onnx(path, out, precision)

    return _cached([sha256(path), precision, _source_digest()], "model.onnx", bake)


def as_engine(source: Export, precision: str = "fp32") -> Export:
    """The cached engine of an ONNX export, for this GPU and TensorRT."""
    from sccm.export.tensorrt import build_engines

    key: list[object] = [source.graph_sha256, precision, Gpu().identity()]
    return _cached(key, "model.engine", lambda out: build_engines(source, out, precision))


def open_model(
    model: ModelPath = None, backend: str = "auto", threads: int | None = None, precision: str = "fp32"
) -> tuple[Export, Backend]:
    """`precision` is that of an engine built here; an export is run as it is."""
    backends.check_name(backend)
    if backend == "tensorrt":
        Gpu()  # say what is missing before any long work
    export = as_export(model)
    if export.path.suffix == ONNX and backend in ("auto", "tensorrt"):
        try:
            export = as_engine(export, precision)
        except UnavailableError:
            if backend != "auto":
                raise
        except ModelError as error:
            if backend != "auto":
                raise
            say(f"Not using TensorRT: {error}")
    return export, backends.open_backend(export, backend, threads)


def open_for_evaluation(model: ModelPath, backend: str) -> Backend:
    """As `open_model`, with one more backend: `torch` runs a checkpoint unexported, on a GPU if there is one."""
    if backend != "torch":
        return open_model(model, backend)[1]
    import torch

    from sccm.model import checkpoint
    from sccm.model.graphs import EagerBackend

    network = checkpoint.load(SHIPPED if model is None else Path(model))
    return EagerBackend(network.cuda() if torch.cuda.is_available() else network)
