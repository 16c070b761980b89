"""From a checkpoint to baked, checked ONNX graphs."""

import contextlib
import copy
import logging
import tempfile
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np
import onnx
import torch
from onnxscript.optimizer import optimize_ir
from torch import Tensor, nn

from sccm.backends.exports import ONNX, Export, graph_path, weights_path
from sccm.backends.onnx_runtime import OnnxRuntimeBackend
from sccm.base.errors import InputError, ModelError
from sccm.base.files import sha256
from sccm.base.fitted import PARTS
from sccm.base.progress import say
from sccm.base.spec import BATCH, PAIR, Graphs, ModelSpec, has_weights, kind_of
from sccm.export import compatibility, parity, ready
from sccm.export.arctangent import without_atan
from sccm.export.attention import keep_only_shapes_of_attention
from sccm.export.baking import bake
from sccm.export.half import to_mixed_precision
from sccm.export.inlining import Placeholder, inlined
from sccm.export.ranges import Ranges, measure_ranges
from sccm.geometry.sphere import Array
from sccm.model import checkpoint
from sccm.model.graphs import EagerBackend, Graph, module_of, parts_of, spec_of
from sccm.model.interface import Network

OPSET = 18  # from 20 on, TensorRT reads bilinear GridSample as nearest
# The encoder stays in fp32: it sees raw photographs, for which one rendered pair gives no safe ranges.
IN_INT8 = ("match", "align", "refine", "coarse", "tile")
MOST_FOLDED = 20_000  # values. A larger table is left for the runtime to work out as it loads the graph.
MOST_BYTES = 2_100_000_000  # of weights in one ONNX file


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


class _Listed(nn.Module):
    """Takes its inputs as one list, all with one free batch."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, inputs: list[Tensor]) -> tuple[Tensor, ...]:
        for each in inputs:  # or the exporter carries a symbol for each, and fails to simplify them
            torch._check(each.shape[0] == inputs[0].shape[0])
        return tuple(self.module(*inputs))


def trace(graph: Graph, inputs: dict[str, Array]) -> onnx.ModelProto:
    """With a free batch. The example is doubled, since the exporter takes an axis of one to be fixed."""
    example = [torch.tensor(np.concatenate([inputs[name]] * 2)) for name in graph.inputs]
    with _quietly():
        program = torch.onnx.export(
            _Listed(graph.module).eval(),
            (example,),
            input_names=graph.inputs,
            output_names=graph.outputs,
            dynamic_shapes=([{0: torch.export.Dim(BATCH)}] * len(example),),
            opset_version=OPSET,
            dynamo=True,
            optimize=False,
            verbose=False,
        )
        assert program is not None
        optimize_ir(program.model, output_size_limit=MOST_FOLDED)
    model: onnx.ModelProto = program.model_proto
    if not all(item.type.tensor_type.shape.dim[0].dim_param == BATCH for item in model.graph.input):
        raise ModelError(
            "This release of PyTorch did not leave the batch free. Install the one in requirements/."
        )
    keep_only_shapes_of_attention(model)
    for item in (
        *model.graph.node,
        *model.graph.input,
        *model.graph.output,
        *model.graph.initializer,
        model.graph,
    ):
        del item.metadata_props[:]  # stack traces, with the exporting machine's paths
    return model


def _with_parts(spec: ModelSpec, graphs: Collection[str]) -> list[str]:
    needed = {"encode", "match", *graphs}
    for name in reversed([*spec.graphs, PAIR]):
        needed.update(parts_of(spec, name) if name in needed else ())
    return [name for name in (*spec.graphs, PAIR) if name in needed]


def _with_shapes(model: onnx.ModelProto, examples: Sequence[Array]) -> onnx.ModelProto:
    """A shell passes features on unread, so it serves a model whose features have other widths."""
    for item, example in zip((*model.graph.input, *model.graph.output), examples, strict=True):
        for side, size in zip(item.type.tensor_type.shape.dim[1:], example.shape[1:], strict=True):
            side.dim_value = size
    return model


def _traced(
    network: Network, calls: list[parity.Call], names: list[str], shells: dict[str, bytes] | None
) -> Iterator[onnx.ModelProto]:
    spec, baked, models = spec_of(network), bake(network), dict[str, onnx.ModelProto]()
    examples = {graph: (spec.completed(graph, inputs), outputs) for graph, inputs, outputs in calls}
    for number, name in enumerate(names, 1):
        say(f"Exporting {name} ({number} of {len(names)})")
        (inputs, outputs), parts = examples[name], parts_of(spec, name)
        if shells is None and (stored := ready.shell(name, spec)):
            model = _with_shapes(
                onnx.load_from_string(stored), [*map(inputs.__getitem__, spec.inputs(name)), *outputs]
            )
        else:
            module = module_of(baked, name, {part: Placeholder(part, examples[part][1]) for part in parts})
            model = without_atan(trace(Graph(module, spec.inputs(name), spec.outputs(name)), inputs))
        if shells is not None and (parts or not has_weights(name)):
            shells[name] = model.SerializeToString()
        models[name] = inlined(model, models)
        yield copy.deepcopy(model)


def export_network(
    network: Network,
    out: Path,
    precision: str = "fp32",
    checkpoint_sha256: str = "",
    graphs: Graphs | None = None,
    shells: dict[str, bytes] | None = None,
) -> Export:
    """Write the graphs beside `out`, but only if each suits TensorRT and agrees with PyTorch.

    It writes them all, unless `graphs` chooses some. The shipped model's shells are used where they fit.
    Given `shells`, they are traced afresh, and put into that.
    """
    if out.suffix != ONNX:
        raise InputError(f"The output must end in {ONNX}, unlike {out}.")
    parity.check_precision(precision)
    reference = EagerBackend(network.eval())
    spec, ranges = reference.spec, dict[str, Ranges]()
    names = _with_parts(spec, [*spec.graphs, PAIR] if graphs is None else graphs(spec))
    calls = parity.record(reference, names)
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out.parent) as folder:
        draft = Path(folder) / out.name
        for name, model in zip(names, _traced(network, calls, names, shells), strict=True):
            if precision == "fp16" and has_weights(name):
                model = to_mixed_precision(model)
            elif spec.align_rows and kind_of(name) in IN_INT8:
                examples = [spec.completed(name, inputs) for called, inputs, _ in calls if called == name]
                ranges[name] = measure_ranges(model, examples)
            compatibility.check(model, name)
            path = graph_path(draft, name)
            is_large = sum(len(tensor.raw_data) for tensor in model.graph.initializer) > MOST_BYTES
            onnx.save(model, path, save_as_external_data=is_large, location=weights_path(path).name)
        export = Export.of_files(draft, spec, precision, checkpoint_sha256)
        with contextlib.closing(OnnxRuntimeBackend(export)) as backend:
            differences = parity.compare(calls, backend, precision, "ONNX against PyTorch")
        needed = [*(PARTS if spec.layout_rows else PARTS[:1]), *["proposals"] * spec.proposes]
        borrowed = [part for part in needed if part not in network.fitted]
        return export.publish(out, parity=differences, ranges=ranges, borrowed=borrowed)


def export_onnx(model: Path, out: Path, precision: str = "fp32", graphs: Graphs | None = None) -> Export:
    return export_network(checkpoint.load(model), out, precision, sha256(model), graphs)
