"""The pair graph as a model repository for NVIDIA's Triton Inference Server."""

import shutil
from pathlib import Path

from sccm.backends.exports import ENGINE, Export, weights_path
from sccm.base.files import atomic, write_bytes
from sccm.base.spec import PAIR

NAME = "sccm"


def config_of(export: Export) -> str:
    """Triton adds the batch to each shape itself."""
    rows, is_engine = export.spec.picture_rows, export.path.suffix == ENGINE
    tensors = [
        ("input", "image_a", "UINT8", [rows, 2 * rows, 3]),
        ("input", "image_b", "UINT8", [rows, 2 * rows, 3]),
        ("output", "warp", "FP32", [rows, 2 * rows, 2]),
        ("output", "certainty", "FP32", [rows, 2 * rows]),
    ]
    lines = [
        f'name: "{NAME}"',
        f'platform: "{"tensorrt_plan" if is_engine else "onnxruntime_onnx"}"',
        f"max_batch_size: {export.spec.largest_batch(PAIR)}",
        *(
            f'{side} {{ name: "{name}" data_type: TYPE_{kind} dims: {dims} }}'
            for side, name, kind, dims in tensors
        ),
        "dynamic_batching {}",
        f'parameters {{ key: "model_sha256" value {{ string_value: "{export.checkpoint_sha256}" }} }}',
    ]
    if not is_engine:  # TF32 would round coordinates to 10 bits in matrix products.
        lines.append(
            "optimization { execution_accelerators { gpu_execution_accelerator "
            '{ name: "cuda" parameters { key: "use_tf32" value: "0" } } } }'
        )
    return "\n".join(lines) + "\n"


def write_repository(export: Export, folder: Path) -> Path:
    """The model's own folder in it. Other models there, and other versions of this one, are left alone."""
    graph, version = export.graph(PAIR), folder / NAME / "1"
    files = {graph: "model.plan" if graph.suffix == ENGINE else "model.onnx"}
    if weights_path(graph).exists():
        files[weights_path(graph)] = weights_path(graph).name
    for source, name in files.items():
        with atomic(version / name) as scratch:
            shutil.copyfile(source, scratch)
    write_bytes(version.with_name("config.pbtxt"), config_of(export).encode())
    return version.parent
