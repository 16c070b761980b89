"""Where the shipped weights are. Importing this does not import torch."""

from pathlib import Path

SHIPPED = Path(__file__).parent / "weights" / "compact.safetensors"
