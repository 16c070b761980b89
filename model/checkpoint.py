"""Checkpoints: safetensors of the trained weights, with their config and a format version."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import torch
from pydantic import TypeAdapter, ValidationError
from safetensors.torch import save as serialise
from torch import Tensor

from sccm.base.errors import ModelError
from sccm.base.files import check_stamp, stamp, write_bytes
from sccm.base.fitted import Fitted
from sccm.model.compact.aligner import ADDED_IN_FORMAT_2, Aligner
from sccm.model.config import CompactConfig, ModelConfig, PaperConfig
from sccm.model.interface import Network
from sccm.model.presets import build
from sccm.model.shipped import SHIPPED

VERSION = 4
_TRAINING = "training/"


def _silent_additions(config: CompactConfig) -> dict[str, Tensor]:
    """The aligner's layers that format 1 lacks. As initialised, they change nothing."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        fresh = Aligner(config.aligner_width).state_dict()
    return {f"aligner.{name}": value for name, value in fresh.items() if name.startswith(ADDED_IN_FORMAT_2)}


@dataclass(frozen=True)
class Checkpoint:
    config: CompactConfig | PaperConfig
    weights: dict[str, Tensor]
    notes: dict[str, Any] = field(default_factory=dict)  # how it was made
    training: dict[str, Tensor] = field(default_factory=dict)  # what resuming needs besides the weights
    fitted: Fitted = field(default_factory=dict)  # the confidence models that were fitted to these weights

    def write(self, path: Path) -> None:
        header = {**stamp("checkpoint", VERSION), "config": self.config.model_dump(), "notes": self.notes}
        header["fitted"] = self.fitted
        tensors = self.weights | {_TRAINING + name: value for name, value in self.training.items()}
        flat = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
        write_bytes(path, serialise(flat, {"sccm": json.dumps(header)}))

    @staticmethod
    def read(path: Path) -> "Checkpoint":
        if not path.is_file():
            raise ModelError(f"There is no checkpoint at {path}.")
        try:
            with safetensors.safe_open(path, "pt") as file:
                header = json.loads((file.metadata() or {}).get("sccm", "null"))
                tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        except (safetensors.SafetensorError, OSError, ValueError) as error:
            raise ModelError(
                f"{path} is damaged or is not a safetensors checkpoint ({error}). "
                "Convert the paper's .pth files with 'sccm import'."
            ) from error
        check_stamp(header, "checkpoint", VERSION, path, ModelError)
        try:
            config: CompactConfig | PaperConfig = TypeAdapter(ModelConfig).validate_python(
                header.get("config")
            )
        except ValidationError as error:
            raise ModelError(f"{path} has a config that this release cannot read. Upgrade SCCM.") from error
        weights = {name: value for name, value in tensors.items() if not name.startswith(_TRAINING)}
        training = {
            name.removeprefix(_TRAINING): value for name, value in tensors.items() if name not in weights
        }
        if header["version"] == 1 and isinstance(config, CompactConfig):
            weights = _silent_additions(config) | weights
        notes, fitted = header.get("notes", {}), header.get("fitted", {})
        if notes.pop("extends", None):  # the shipped medium model, which shares the compact one's parts
            base = Checkpoint.read(SHIPPED)
            weights, fitted = base.weights | weights, base.fitted | fitted
        return Checkpoint(config, weights, notes, training, fitted)

    def fill(self, network: Network) -> None:
        wanted = {name: value.shape for name, value in network.trained_state().items()}
        found = {name: value.shape for name, value in self.weights.items()}
        if wrong := sorted(name for name in wanted | found if wanted.get(name) != found.get(name)):
            raise ModelError(
                f"The checkpoint does not fit the model's config: {len(wrong)} tensors are missing, "
                f"unexpected or of another shape, such as {', '.join(wrong[:3])}."
            )
        network.load_state_dict(self.weights, strict=False)


def save(network: Network, path: Path, **notes: Any) -> None:
    Checkpoint(network.config, network.trained_state(), notes).write(path)


def load(path: Path) -> Network:
    """The network of a checkpoint, ready for inference."""
    checkpoint = Checkpoint.read(path)
    with torch.random.fork_rng([]):
        network = build(checkpoint.config)
    checkpoint.fill(network)
    network.fitted = checkpoint.fitted
    return network.eval()
