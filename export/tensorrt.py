"""From ONNX graphs to checked TensorRT engines. Needs no torch."""

import contextlib
import os
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sccm.backends.cuda import Gpu, TensorRT, WrongEditionError, check_edition, explained, has_gpu
from sccm.backends.exports import ENGINE, Export, graph_path
from sccm.backends.onnx_runtime import OnnxRuntimeBackend
from sccm.backends.tensorrt import TensorRTBackend
from sccm.base.errors import InputError, ModelError
from sccm.base.files import cache_folder, write_bytes
from sccm.base.progress import say
from sccm.base.spec import has_weights
from sccm.export import parity


@dataclass(frozen=True)
class Parsed:
    builder: Any
    network: Any
    parser: Any  # it owns the network's weights


@explained("building an engine")
def parse(tensorrt: TensorRT, graph: Path) -> Parsed:
    trt = tensorrt.trt
    builder = trt.Builder(tensorrt.logger)
    # The graph's own types decide the precision, in every edition and version.
    network = builder.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
    parser = trt.OnnxParser(network, tensorrt.logger)
    if not parser.parse_from_file(str(graph)):
        reasons = "; ".join(str(parser.get_error(index)) for index in range(parser.num_errors))
        raise ModelError(f"TensorRT cannot parse {graph}: {reasons}")
    return Parsed(builder, network, parser)


@explained("building an engine")
def _build(tensorrt: TensorRT, graph: Path, precision: str, largest: int) -> bytes:
    parsed, timings = parse(tensorrt, graph), cache_folder() / "tensorrt-timings.cache"
    config, times_kernels = parsed.builder.create_builder_config(), tensorrt.edition == "datacentre"
    # TF32 would round coordinates to 10 bits in matrix products.
    config.clear_flag(tensorrt.trt.BuilderFlag.TF32)
    for known in (timings.read_bytes() if timings.exists() else b"", b"") if times_kernels else ():
        cache = config.create_timing_cache(known)
        if cache is not None and config.set_timing_cache(cache, ignore_mismatch=False):
            break
    inputs = [*map(parsed.network.get_input, range(parsed.network.num_inputs))]
    if any(tensor.shape[0] < 0 for tensor in inputs):
        profile = parsed.builder.create_optimization_profile()
        for tensor in inputs:
            profile.set_shape(
                tensor.name, *((size, *tuple(tensor.shape)[1:]) for size in (1, min(2, largest), largest))
            )
        config.add_optimization_profile(profile)
    engine = parsed.builder.build_serialized_network(parsed.network, config)
    if engine is None:
        raise ModelError(f"TensorRT cannot build {graph} in {precision}; its log above says why.")
    if times_kernels:
        write_bytes(timings, bytes(config.get_timing_cache().serialize()))
    return bytes(engine)


def _halved(graph: Path, out: Path) -> Path:
    import onnx

    from sccm.export.half import to_mixed_precision

    onnx.save(to_mixed_precision(onnx.load(graph)), out)
    return out


def check_request(out: Path, precision: str) -> None:
    if out.suffix != ENGINE:
        raise InputError(f"The output must end in {ENGINE}, unlike {out}.")
    parity.check_precision(precision)


def builder_for(edition: str = "auto") -> TensorRT:
    """A `Gpu` if there is one. Without, only the edition for RTX can build. Asked for by name, it builds on any GPU."""
    check_edition(edition)
    with contextlib.suppress(*[WrongEditionError] * (edition == "rtx")):
        if edition == "datacentre" or has_gpu():
            return Gpu(edition)
    return TensorRT("rtx")


def build_engines(source: Export, out: Path, precision: str = "fp32", edition: str = "auto") -> Export:
    """Build engines beside `out`. On a GPU they are kept only if they agree with the FP32 `source` on the CPU."""
    check_request(out, precision)
    if source.precision != "fp32":
        raise InputError(
            f"{source.path} is {source.precision}. Engines are built from, and checked against, fp32."
        )
    tensorrt = builder_for(edition)
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out.parent) as folder:
        draft = Path(folder) / out.name
        for name in source.graph_sha256:
            say(
                f"Building the {name} engine"
                + "; the first build can take minutes" * (tensorrt.edition != "rtx")
            )
            graph = source.graph(name)
            if precision == "fp16" and has_weights(name):
                graph = _halved(graph, Path(folder) / f"{name}.onnx")
            graph_path(draft, name).write_bytes(
                _build(tensorrt, graph, precision, source.spec.largest_batch(name))
            )
        details = {
            "built_with": tensorrt.identity(),
            "onnx": Path(os.path.relpath(source.path.resolve(), out.parent.resolve())).as_posix(),
            "onnx_sha256": source.graph_sha256,
        }
        export = replace(
            Export.of_files(draft, source.spec, precision, source.checkpoint_sha256), details=details
        )
        if not isinstance(tensorrt, Gpu):
            return export.publish(out, has_been_run=False)
        with contextlib.closing(OnnxRuntimeBackend(source)) as on_cpu:
            calls = parity.record(on_cpu, source.graph_sha256)
        with contextlib.closing(TensorRTBackend(export)) as backend:
            differences = parity.compare(calls, backend, precision, "TensorRT against ONNX")
        return export.publish(out, has_been_run=True, parity=differences)
