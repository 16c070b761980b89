"""From ONNX graphs to checked TensorRT engines. Needs no torch."""

import contextlib
import tempfile
from pathlib import Path

from sccm.base.errors import InputError, ModelError
from sccm.base.files import cache_folder, write_bytes
from sccm.base.progress import say
from sccm.export import parity
from sccm.runtime.backends.cuda import Gpu, explained
from sccm.runtime.backends.onnx_runtime import OnnxRuntimeBackend
from sccm.runtime.backends.tensorrt import TensorRTBackend
from sccm.runtime.exports import ENGINE, Export, graph_path


@explained("building an engine")
def _build(gpu: Gpu, graph: Path, precision: str, timings: Path) -> bytes:
    trt = gpu.trt
    builder = trt.Builder(gpu.logger)
    # The graph's own types decide the precision, on TensorRT 10 and 11 alike.
    network = builder.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
    parser = trt.OnnxParser(network, gpu.logger)
    if not parser.parse_from_file(str(graph)):
        reasons = "; ".join(str(parser.get_error(index)) for index in range(parser.num_errors))
        raise ModelError(f"TensorRT cannot parse {graph}: {reasons}")
    config = builder.create_builder_config()
    config.clear_flag(trt.BuilderFlag.TF32)  # it would round coordinates to 10 bits in matrix products
    for known in (timings.read_bytes() if timings.exists() else b"", b""):
        cache = config.create_timing_cache(known)
        if cache is not None and config.set_timing_cache(cache, ignore_mismatch=False):
            break
    engine = builder.build_serialized_network(network, config)
    if engine is None:
        raise ModelError(f"TensorRT cannot build {graph} in {precision}; its log above says why.")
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


def build_engines(source: Export, out: Path, precision: str = "fp32") -> Export:
    """Build engines beside `out`, but keep them only if they agree with the FP32 `source` on the CPU."""
    check_request(out, precision)
    if source.precision != "fp32":
        raise InputError(
            f"{source.path} is {source.precision}. Engines are built from, and checked against, fp32."
        )
    gpu = Gpu()
    with contextlib.closing(OnnxRuntimeBackend(source)) as on_cpu:
        calls = parity.record(on_cpu)
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out.parent) as folder:
        draft = Path(folder) / out.name
        for name in source.spec.graphs:
            say(f"Building the {name} engine; the first build can take minutes")
            graph = source.graph(name)
            if precision == "fp16":
                graph = _halved(graph, Path(folder) / f"{name}.onnx")
            engine = _build(gpu, graph, precision, cache_folder() / "tensorrt-timings.cache")
            graph_path(draft, name).write_bytes(engine)
        export = Export.of_files(draft, source.spec, precision, source.checkpoint_sha256)
        with contextlib.closing(TensorRTBackend(export)) as backend:
            differences = parity.compare(calls, backend, precision, "TensorRT against ONNX")
        return export.publish(
            out, parity=differences, built_with=gpu.identity(), onnx_sha256=source.graph_sha256
        )
