"""An export rewritten for ONNX Runtime's CUDA provider. Needs no torch."""

import tempfile
from pathlib import Path

import onnx

from sccm.backends.exports import Export, graph_path
from sccm.base.spec import has_weights
from sccm.export.attention import with_fused_attention
from sccm.export.half import to_mixed_precision


def write_for_cuda(source: Export, out: Path, precision: str) -> Export:
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out.parent) as folder:
        draft = Path(folder) / out.name
        for name in (name for name in source.spec.graphs if name in source.graph_sha256):
            model = onnx.load(source.graph(name))
            if has_weights(name):
                model = with_fused_attention(model)
                model = to_mixed_precision(model) if precision == "fp16" else model
            onnx.save(model, graph_path(draft, name))
        return Export.of_files(draft, source.spec, precision, source.checkpoint_sha256).publish(out)
