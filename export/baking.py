"""Turning the priors that depend on weights alone into constants."""

import copy

import torch
from torch import Tensor, nn

from sccm.model.chart import constant
from sccm.model.coarse import CoarseStage
from sccm.model.interface import Network


class Baked(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        with torch.no_grad():
            self.table = constant(module().clone())

    def forward(self) -> Tensor:
        return self.table


def bake(network: Network) -> Network:
    """A copy, sharing its weights, in which TPB is one N x N table and each side's LAC one vector."""
    shared = {id(tensor): tensor for tensor in (*network.parameters(), *network.buffers())}
    baked = copy.deepcopy(network, shared).eval()
    for coarse in [module for module in baked.modules() if isinstance(module, CoarseStage)]:
        if coarse.tpb is not None:
            coarse.tpb = Baked(coarse.tpb)
        for gate in (coarse.gate_a, coarse.gate_b):
            if gate.lac is not None:
                gate.lac = Baked(gate.lac)
    return baked
