"""The mean of checkpoints that were trained from one start."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sccm.base.errors import InputError
from sccm.base.files import sha256
from sccm.model.checkpoint import Checkpoint
from sccm.model.config import CompactConfig
from sccm.model.shipped import checkpoint_path


def _mean(values: list[Tensor]) -> Tensor:
    first = values[0]
    return torch.stack(values).double().mean(0).to(first.dtype) if first.is_floating_point() else first


def _shapes(checkpoint: Checkpoint) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in checkpoint.weights.items()}


def average(sources: Sequence[str], aligners: Sequence[str] = ()) -> Checkpoint:
    """Sources are paths or "shipped", and count once a mention. `aligners` replace them for that part."""
    paths = {name: checkpoint_path(name) for name in (*sources, *aligners)}
    read = {name: Checkpoint.read(path) for name, path in paths.items()}
    first = read[sources[0]]
    for name, other in read.items():
        if other.config != first.config or _shapes(other) != _shapes(first):
            raise InputError(f"{name} is not the same model as {sources[0]}. Average runs of one config.")
    if aligners and not isinstance(first.config, CompactConfig):
        raise InputError("Only the compact preset has an aligner. Leave out --aligner.")
    weights = {}
    for key in first.weights:
        names = aligners if aligners and key.startswith("aligner.") else sources
        weights[key] = _mean([read[name].weights[key] for name in names])
    notes = {
        note: [sha256(paths[name]) for name in names]
        for note, names in (("mean_of_sha256", sources), ("aligner_mean_of_sha256", aligners))
        if names
    }
    return Checkpoint(first.config, weights, notes)
