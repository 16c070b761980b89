"""Where the shipped weights are. Importing this does not import torch."""

from pathlib import Path

SHIPPED = Path(__file__).parent / "weights" / "compact.safetensors"


def checkpoint_path(name: str) -> Path:
    """Where users name a checkpoint, "shipped" stands for the bundled one."""
    return SHIPPED if name == "shipped" else Path(name)
