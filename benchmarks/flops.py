"""Trained parameters and FLOPs of the `paper` preset (supplement L). Shapes are enough, so nothing is computed."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.utils.flop_counter import FlopCounterMode

from sccm.export.baking import bake
from sccm.model.interface import Network
from sccm.model.presets import build
from sccm.trainer.config import load_config

ROWS = {"R1, no priors": "ablation/r1", "R3, TPB recomputed": "paper", "R3, TPB baked": "paper"}


def count_flops(network: Network) -> int:
    """Of convolutions and matrix products, at two for each multiplication and addition."""
    rows = network.config.rows
    with FlopCounterMode(display=False) as counter:
        network.match(network.encode(torch.zeros(2, rows, 2 * rows, 3)))
    return int(counter.get_total_flops())


def measure(overrides: Sequence[str] = ()) -> dict[str, dict[str, Any]]:
    rows = {}
    for name, config in ROWS.items():
        with torch.device("meta"):
            network = build(load_config(config, ["model.dinov2=random", *overrides]).model).eval()
            parameters = sum(parameter.numel() for parameter in network.trained_parameters().values())
            flops = count_flops((bake(network) if "baked" in name else network).requires_grad_(False))
        rows[name] = {"trained parameters": parameters, "GFLOPs": f"{flops / 1e9:.2f}"}
    return rows
