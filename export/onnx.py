"""From a checkpoint to baked, checked ONNX graphs."""

import contextlib
import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import onnx
import torch

from sccm.base.errors import InputError
from sccm.base.files import sha256
from sccm.base.progress import say
from sccm.export import compatibility, parity
from sccm.export.arctangent import without_atan
from sccm.export.baking import bake
from sccm.export.half import to_mixed_precision
from sccm.export.ranges import Ranges, measure_ranges
from sccm.geometry.sphere import Array
from sccm.model import checkpoint
from sccm.model.graphs import EagerBackend, Graph, graphs_of
from sccm.model.interface import Network
from sccm.runtime.backends.onnx_runtime import OnnxRuntimeBackend
from sccm.runtime.exports import ONNX, Export, graph_path

OPSET = 18  # from 20 on, TensorRT reads bilinear GridSample as nearest
# The encoder stays in fp32: it sees raw photographs, for which one rendered pair gives no safe ranges.
IN_INT8 = ("match", "align")


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The exporter warns about packages and operators that these graphs do not use."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            yield
    finally:
        logging.disable(before)


def trace(graph: Graph, inputs: dict[str, Array]) -> onnx.ModelProto:
    example = tuple(torch.tensor(inputs[name]) for name in graph.inputs)
    with _quietly():
        program = torch.onnx.export(
            graph.module.eval(),
            example,
            input_names=graph.inputs,
            output_names=graph.outputs,
            opset_version=OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model: onnx.ModelProto = program.model_proto
    for item in (*model.graph.node, *model.graph.value_info, *model.graph.input, model.graph):
        del item.metadata_props[:]  # stack traces, with the exporting machine's paths
    return model


def export_network(
    network: Network, out: Path, precision: str = "fp32", checkpoint_sha256: str = ""
) -> Export:
    """Write the graphs beside `out`, but only if each suits TensorRT and agrees with PyTorch."""
    if out.suffix != ONNX:
        raise InputError(f"The output must end in {ONNX}, unlike {out}.")
    parity.check_precision(precision)
    reference = EagerBackend(network.eval())
    calls = parity.record(reference)
    examples = {graph: inputs for graph, inputs, _ in calls}
    ranges = dict[str, Ranges]()
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out.parent) as folder:
        draft = Path(folder) / out.name
        for number, (name, graph) in enumerate(graphs_of(bake(network)).items(), 1):
            say(f"Exporting {name} ({number} of {len(examples)})")
            model = without_atan(trace(graph, examples[name]))
            if precision == "fp16":
                model = to_mixed_precision(model)
            elif reference.spec.align_rows and name.startswith(IN_INT8):
                ranges[name] = measure_ranges(
                    model, [inputs for called, inputs, _ in calls if called == name]
                )
            compatibility.check(model, name)
            onnx.save(model, graph_path(draft, name))
        export = Export.of_files(draft, reference.spec, precision, checkpoint_sha256)
        with contextlib.closing(OnnxRuntimeBackend(export)) as backend:
            differences = parity.compare(calls, backend, precision, "ONNX against PyTorch")
        return export.publish(out, parity=differences, ranges=ranges)


def export_onnx(model: Path, out: Path, precision: str = "fp32") -> Export:
    return export_network(checkpoint.load(model), out, precision, sha256(model))
