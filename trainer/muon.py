"""Muon for processors without bf16, on which PyTorch's takes longer than the rest of a step."""

from typing import Any

import torch
from torch import Tensor


def _orthogonalised(matrix: Tensor, coefficients: tuple[float, float, float], steps: int) -> Tensor:
    """A polynomial, applied repeatedly, pushes every singular value towards one."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T, coefficients, steps).T
    linear, cubic, quintic = coefficients
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(steps):
        square = matrix @ matrix.T
        matrix = linear * matrix + (cubic * square + quintic * (square @ square)) @ matrix
    return matrix


class Fp32Muon(torch.optim.Muon):
    """PyTorch's settings and state, so that a run can resume on either kind of machine."""

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            rate, momentum = group["lr"], group["momentum"]
            for weights in (weights for weights in group["params"] if weights.grad is not None):
                mean = self.state[weights].setdefault("momentum_buffer", torch.zeros_like(weights))
                ahead = weights.grad.lerp(mean.lerp_(weights.grad, 1 - momentum), momentum)
                direction = _orthogonalised(ahead, group["ns_coefficients"], group["ns_steps"])
                weights.mul_(1 - rate * group["weight_decay"])
                weights.sub_(direction, alpha=rate * 0.2 * max(weights.shape) ** 0.5)


def muon(matrices: list[Tensor], rate: float, weight_decay: float) -> torch.optim.Muon:
    """With updates of AdamW's size, so that both take one rate."""
    has_bf16 = matrices[0].is_cuda or torch.cpu._is_avx512_bf16_supported()
    kind = torch.optim.Muon if has_bf16 else Fp32Muon
    return kind(matrices, rate, weight_decay, adjust_lr_fn="match_rms_adamw")
