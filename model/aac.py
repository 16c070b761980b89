"""Area-Aware Covisibility (section 4.2) and the dual-softmax that it gates."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.model.chart import constant, uv_of
from sccm.model.spa import POLE_EPSILON

OPEN_GATE = 4.0
UNIT_STRENGTH = math.log(math.e - 1)  # softplus gives 1
LOG_GATE_FLOOR = math.log(1e-6)


class LogAreaCorrection(nn.Module):
    """The second term of equation 5, (N,)."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        latitude = uv_of(rows, 2 * rows)[..., 1].flatten() * math.pi / 2
        self.log_area = constant(latitude.cos().clamp_min(POLE_EPSILON).log().float())
        self.alpha_raw = nn.Parameter(torch.tensor(UNIT_STRENGTH))

    def forward(self) -> Tensor:
        return functional.softplus(self.alpha_raw) * self.log_area


class Gate(nn.Module):
    """One side's covisibility logits, (B, N)."""

    def __init__(self, rows: int, width: int, hidden: int, lac: bool) -> None:
        super().__init__()
        self.fc1, self.fc2 = nn.Linear(width, hidden), nn.Linear(hidden, 1)
        nn.init.zeros_(self.fc2.weight)
        nn.init.constant_(self.fc2.bias, OPEN_GATE)
        self.lac: nn.Module | None = LogAreaCorrection(rows) if lac else None

    def forward(self, tokens: Tensor) -> Tensor:
        logits: Tensor = self.fc2(functional.gelu(self.fc1(tokens)))[..., 0].float()
        return logits if self.lac is None else logits + self.lac()


def gated_dual_softmax(similarity: Tensor, gate_a: Tensor, gate_b: Tensor) -> Tensor:
    """log P, (B, N_a, N_b), from tempered similarities and the two sides' gate logits."""
    log_a, log_b = ((-functional.softplus(-gate)).clamp_min(LOG_GATE_FLOOR) for gate in (gate_a, gate_b))
    gated = similarity + log_a[:, :, None] + log_b[:, None, :]
    return gated.log_softmax(2) + gated.log_softmax(1)
