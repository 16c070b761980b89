"""Muon with PyTorch's settings and state, but with the matrices of one shape updated together."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor


def _orthogonalised(matrices: Tensor, coefficients: tuple[float, float, float], steps: int) -> Tensor:
    """A polynomial, applied repeatedly, pushes every singular value towards one."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT, coefficients, steps).mT
    linear, cubic, quintic = coefficients
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-7)
    for _ in range(steps):
        square = matrices @ matrices.mT
        matrices = matrices.baddbmm(
            square.baddbmm(square, square, beta=cubic, alpha=quintic), matrices, beta=linear
        )
    return matrices


class StackedMuon(torch.optim.Muon):
    """PyTorch's own takes some twenty small kernels for each matrix, and a GPU waits for their launches."""

    precision = torch.bfloat16

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            rate, momentum, by_shape = (
                group["lr"],
                group["momentum"],
                defaultdict[torch.Size, list[Any]](list),
            )
            for matrix in (matrix for matrix in group["params"] if matrix.grad is not None):
                by_shape[matrix.shape].append(matrix)
                if not self.state[matrix]:
                    self.state[matrix]["momentum_buffer"] = torch.zeros_like(matrix)
            for shape, weights in by_shape.items():
                gradients = [matrix.grad for matrix in weights]
                means = [self.state[matrix]["momentum_buffer"] for matrix in weights]
                torch._foreach_lerp_(means, gradients, 1 - momentum)
                ahead = torch.stack(torch._foreach_lerp(gradients, means, momentum)).to(self.precision)
                directions = _orthogonalised(ahead, group["ns_coefficients"], group["ns_steps"])
                torch._foreach_mul_(weights, 1 - rate * group["weight_decay"])
                steps = directions.to(weights[0].dtype, memory_format=torch.contiguous_format).unbind()
                torch._foreach_sub_(weights, steps, alpha=rate * 0.2 * max(shape) ** 0.5)


class Fp32Muon(StackedMuon):
    """For processors without bf16, on which emulating it takes longer than the rest of a step."""

    precision = torch.float32


def muon(matrices: list[Tensor], rate: float, weight_decay: float) -> torch.optim.Muon:
    """With updates of AdamW's size, so that both take one rate."""
    has_bf16 = matrices[0].is_cuda or torch.cpu._is_avx512_bf16_supported()
    kind = StackedMuon if has_bf16 else Fp32Muon
    return kind(matrices, rate, weight_decay, adjust_lr_fn="match_rms_adamw")
