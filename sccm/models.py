"""From whatever names a model to a running backend. Checkpoints are baked into the cache on first use."""

import contextlib
import hashlib
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING

from sccm import backends, bakes
from sccm.backends.cuda import Gpu, has_gpu
from sccm.backends.exports import ENGINE, ONNX, Export
from sccm.backends.onnx_runtime import OnnxRuntimeBackend, check_provider
from sccm.backends.tensorrt import edition_of
from sccm.base.errors import GET_TORCH, InputError, ModelError, SccmError, UnavailableError
from sccm.base.files import read_text, sha256, write_bytes
from sccm.base.progress import say
from sccm.base.spec import PAIR, PROPOSING, Backend, Graphs, ModelSpec, kind_of
from sccm.export import parity, ready
from sccm.model.shipped import MEDIUM, SHIPPED, checkpoint_path

if TYPE_CHECKING:
    from sccm.model.stages.pair import DenseMatcher

ModelPath = str | os.PathLike[str] | None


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


def _checkpoint(model: ModelPath) -> Path:
    path = SHIPPED if model is None else checkpoint_path(os.fspath(model))
    if not path.is_file():
        raise ModelError(
            f"There is no model at {path}. Give a .safetensors checkpoint, an .onnx or an .engine."
        )
    return path


def write_export(
    model: ModelPath, out: Path, precision: str = "fp32", graphs: Graphs | None = None
) -> Export:
    """The ONNX export of a checkpoint, or those of its `graphs`. That of a shipped one, in fp32, needs no torch."""
    if (archive := ready.archive_for(path := _checkpoint(model))) and precision == "fp32":
        return ready.fill(out, archive, graphs and graphs(ready.shipped_spec(archive)))
    try:
        from sccm.export.onnx import export_onnx
    except ImportError as error:
        raise UnavailableError(
            f"Exporting {path} needs PyTorch ({error}). {GET_TORCH} "
            "Or run 'sccm export onnx' where it is installed, and give the result as the model."
        ) from error
    return export_onnx(path, out, precision, graphs)


def served(spec: ModelSpec) -> list[str]:
    return spec.graphs


def for_one_pass(spec: ModelSpec) -> list[str]:
    return [name for name in spec.graphs if kind_of(name) in ("encode", "match", "refine", *PROPOSING)]


def for_the_pair(_: ModelSpec) -> list[str]:
    return ["match", PAIR]


def as_export(model: ModelPath, precision: str = "fp32", graphs: Graphs = served) -> Export:
    """An export as it is, or the cached ONNX export of a checkpoint's `graphs`."""
    if model is not None and Path(model).suffix in (ONNX, ENGINE):
        return Export.read(Path(model))
    path = _checkpoint(model)
    made_by = (
        sha256(archive)
        if (archive := ready.archive_for(path)) and precision == "fp32"
        else _source_digest() + os.environ.get("SCCM_DINOV2", "")
    )
    return bakes.cached(
        [sha256(path), precision, made_by, graphs.__name__],
        "model.onnx",
        lambda out: write_export(path, out, precision, graphs),
    )


def as_engine(source: Export, precision: str = "fp32", retry: bool = True) -> Export:
    """The cached engine of an ONNX export, for this GPU and TensorRT. Unless `retry`, a failure stands for a day."""
    from sccm.export.tensorrt import build_engines

    def build(out: Path) -> Export:
        failure = out.with_name("failure.txt")
        if not retry and failure.exists() and time.time() - failure.stat().st_mtime < bakes.DAY:
            raise ModelError(
                f"The last build failed: {read_text(failure)} To try again now, ask for tensorrt by name."
            )
        try:
            return build_engines(source, out, precision)
        except SccmError as error:
            write_bytes(failure, str(error).encode())
            raise

    return bakes.cached([source.graph_sha256, precision, Gpu().identity()], "model.engine", build)


def as_onnx(model: ModelPath) -> Export:
    """As `as_export`, but for an engine, the ONNX export that it was built from."""
    export = as_export(model)
    if export.path.suffix == ONNX:
        return export
    beside, wanted = export.path.with_suffix(ONNX), export.details.get("onnx_sha256")
    places = [beside, export.path.parent / export.details.get("onnx", beside.name)]
    for place in [*places, *(it for it in (SHIPPED, MEDIUM) if export.checkpoint_sha256 == sha256(it))]:
        with contextlib.suppress(ModelError):
            if wanted and (found := as_export(place)).graph_sha256.items() >= {
                it for it in wanted.items() if it[0] != PAIR
            }:
                return found
    raise ModelError(
        f"{export.path} needs the ONNX export that it was built from. Copy its files to {beside}."
    )


def _checked_once(
    backend: Backend, export: Export, source: Export, machine: object, what: str, threads: int | None
) -> Backend:
    """At its first start with these graphs on this `machine`, it is compared with the ONNX on the CPU."""
    passed = bakes.folder_of([export.graph_sha256, backend.name, machine]) / "passed"
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(backend.close)
        if not passed.exists():
            source = source if source.path.suffix == ONNX else as_onnx(source.path)
            with contextlib.closing(backends.open_backend(source, "cpu", threads)) as on_cpu:
                calls = parity.record(on_cpu, export.graph_sha256.keys() - {PAIR})
            try:
                parity.compare(calls, backend, export.precision, f"{what} against the CPU")
            except SccmError:
                raise
            except Exception as error:  # ONNX Runtime's exceptions share no other base
                raise UnavailableError(
                    f"{what} started, but does not run ({error}). Free some GPU memory."
                ) from error
            with contextlib.suppress(OSError):
                write_bytes(passed, b"")
        on_failure.pop_all()
    return backend


def as_cuda_graphs(source: Export, precision: str) -> Export:
    """The cached copy of an fp32 ONNX export that ONNX Runtime runs best on a GPU."""
    from sccm.export.for_cuda import write_for_cuda

    key: list[object] = [source.graph_sha256, precision, "cuda", _source_digest()]
    return bakes.cached(key, "model.onnx", lambda out: write_for_cuda(source, out, precision))


def _checked_cuda(export: Export, threads: int | None, precision: str) -> Backend:
    """What fails its first comparison gives way to the export as it is, and that to plain calls."""
    import onnxruntime

    check_provider("cuda")

    def checked(backend: Backend, graphs: Export) -> Backend:
        machine = onnxruntime.__version__, type(backend).__name__, backend.device
        return _checked_once(backend, graphs, export, machine, "CUDA", threads)

    if has_gpu():
        if precision != "fp32" and export.precision == "fp32":
            with backends.passing_over("fp16"):
                halved = as_cuda_graphs(export, "fp16")
                return checked(backends.open_backend(halved, "cuda"), halved)
        with backends.passing_over("CUDA graphs and batches"):
            return checked(backends.open_backend(export, "cuda"), export)
    return checked(OnnxRuntimeBackend(export, "cuda", threads), export)


def _checked_engine(engine: Export, threads: int | None) -> Backend:
    """One that was built on this GPU has been compared already."""
    backend = backends.open_backend(engine, "tensorrt")
    here = Gpu(edition_of(engine)).identity()
    is_from_here = engine.details.get("built_with", here) == here
    return backend if is_from_here else _checked_once(backend, engine, engine, here, "TensorRT", threads)


def _on_tensorrt(export: Export, threads: int | None, precision: str, retry: bool) -> tuple[Export, Backend]:
    Gpu()  # say what is missing before any long work
    if precision == "auto":
        with backends.passing_over("fp16"):
            return _on_tensorrt(export, threads, "fp16", retry=False)
    engine = as_engine(export, "fp32" if precision == "auto" else precision, retry)
    return engine, _checked_engine(engine, threads)


def open_model(
    model: ModelPath = None,
    backend: str = "auto",
    threads: int | None = None,
    precision: str = "auto",
    graphs: Graphs = served,
) -> tuple[Export, Backend]:
    """`precision` is that of an fp32 model's learned layers on a GPU. `auto` is fp16, unless its checks fail."""
    backends.check_name(backend)
    parity.check_precision("fp16" if precision == "auto" else precision)
    if backend == "tensorrt":
        Gpu()  # say what is missing before any long work
    export = as_export(model, graphs=graphs)
    if borrowed := export.details.get("borrowed"):
        say(
            f"{model} has no confidence models of its own ({', '.join(borrowed)}), so the shipped model's are used, "
            "and pose_confidence may be off. Fit them with 'sccm calibrate --into'."
        )
    is_onnx = export.path.suffix == ONNX
    if is_onnx and backend == "auto":
        with backends.passing_over("tensorrt"):
            return _on_tensorrt(export, threads, precision, retry=False)
        with backends.passing_over("cuda"):
            return export, _checked_cuda(export, threads, precision)
        return export, backends.open_on_cpu(export, threads)
    if is_onnx and backend == "tensorrt":
        return _on_tensorrt(export, threads, precision, retry=True)
    if is_onnx and backend == "cuda":
        return export, _checked_cuda(export, threads, precision)
    if not is_onnx and backend in ("auto", "tensorrt"):
        return export, _checked_engine(export, threads)
    return export, backends.open_backend(export, backend, threads)


def open_for_evaluation(
    model: ModelPath,
    backend: str,
    unit_lac: bool = False,
    displacement_gain: float | None = None,
    graphs: Graphs = served,
) -> Backend:
    """As `open_model`, with one more backend: `torch` runs a checkpoint unexported, on a GPU if there is one.

    The other options change the network, and so choose that backend.
    """
    if backend != "torch" and not unit_lac and displacement_gain is None:
        return open_model(model, backend, graphs=graphs)[1]
    import torch

    from sccm.model import checkpoint
    from sccm.model.aac import UNIT_STRENGTH, LogAreaCorrection
    from sccm.model.graphs import EagerBackend

    network = checkpoint.load(_checkpoint(model))
    for module in network.modules() if unit_lac else ():
        if isinstance(module, LogAreaCorrection):
            module.alpha_raw.data.fill_(UNIT_STRENGTH)
    if displacement_gain is not None:
        if network.config.preset != "paper":
            raise InputError("Only the paper preset has a displacement gain. Leave the option out.")
        network.config = network.config.model_copy(update={"inference_displacement_gain": displacement_gain})
    return EagerBackend(network.cuda() if torch.cuda.is_available() else network)


def load_model(model: ModelPath = None) -> "DenseMatcher":
    """A checkpoint as a `torch.nn.Module` that does what the pair graph does. By default, the shipped one."""
    try:
        from sccm.model import checkpoint
        from sccm.model.graphs import dense_matcher
    except ImportError as error:
        raise UnavailableError(f"load_model needs PyTorch ({error}). {GET_TORCH}") from error

    return dense_matcher(checkpoint.load(_checkpoint(model)))
