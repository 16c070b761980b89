"""The pose of a warp between roughly upright panoramas, in a fixed number of steps and without sampling.

Several directions of travel are refined side by side by robust Gauss-Newton steps, and the best fit wins.
"""

import math

import torch
from torch import Tensor, nn

from sccm.geometry.sphere import row_areas
from sccm.model import chart
from sccm.model.chart import channels_last, constant, full_precision, unit
from sccm.model.compact.decoder import fit_heading

STRIDE, STARTS = 4, 8
SCALES_DEGREES = (12.0, 6.0, 3.0, 1.5, 0.8, 0.5)
DAMPING = 1e-4


def _solved(augmented: Tensor, identity: Tensor) -> Tensor:
    """x of [M | M x] for a positive definite M, by Gauss-Jordan elimination, since ONNX has no solver.

    Each step is a matrix product. As elementwise arithmetic, TensorRT would take many minutes to fuse them.
    """
    for at in range(augmented.shape[-2]):
        column = augmented[..., at : at + 1]
        factors = (column - identity[:, at : at + 1]) / column[..., at : at + 1, :]
        augmented = (identity - factors * identity[at]) @ augmented
    return augmented[..., -1]


class FitPose(nn.Module):
    """For warps of `rows`. Poses are (B, STARTS, ...) until the best is chosen."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        cells = (slice(STRIDE // 2, None, STRIDE),) * 2
        self.rays = constant(chart.rays_of(rows, 2 * rows)[cells].flatten(0, 1))
        self.areas = constant(torch.tensor(row_areas(rows))[:, None].expand(-1, 2 * rows)[cells].flatten())
        angles = torch.arange(STARTS) * (math.pi / STARTS)  # a direction and its opposite fit alike
        self.starts = constant(torch.stack([angles.sin(), 0 * angles, angles.cos()], 1))
        self.identity = constant(torch.eye(6))
        # The matrices of the cross products with the three axes.
        self.generators = constant(
            torch.linalg.cross(torch.eye(3)[:, None], torch.eye(3)[None]).transpose(1, 2)
        )

    def _skew(self, vectors: Tensor) -> Tensor:
        return torch.unflatten(vectors @ self.generators.flatten(1), -1, (3, 3))

    def _fit(
        self, b: Tensor, rotation: Tensor, step: Tensor, degrees: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """How well each match fits, the inverse variance of its epipolar product, and its parallax."""
        along_a, along_b = (step[:, :, None] @ rotation)[:, :, 0] @ self.rays.T, step @ b.transpose(1, 2)
        precision = 1 / (1.001 - (along_a * along_a + along_b * along_b) / 2)
        product = (self._skew(step) @ rotation).flatten(2) @ self._products(b).transpose(1, 2)
        return (
            1 / (1 + product * product * precision / math.radians(degrees) ** 2),
            precision,
            along_b - along_a,
        )

    def _products(self, b: Tensor) -> Tensor:
        return (b[..., None] * self.rays[:, None]).flatten(2)

    def _improved(self, moments: Tensor, rotation: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        across, turned = self._skew(step)[:, :, None], self.generators @ rotation[:, :, None]
        # The essential matrix's slopes by a turn and by a sidestep, and then its opposite.
        rows = torch.cat([across @ turned, turned, -across @ rotation[:, :, None]], 2).flatten(3)
        held = torch.cat([torch.zeros_like(step), step, torch.zeros_like(step[..., :1])], -1)
        normal = rows @ moments @ rows.transpose(2, 3) + held[..., None] * held[..., None, :]
        change = _solved(normal[:, :, :6] + DAMPING * torch.eye(6, 7, device=step.device), self.identity)
        half = change[..., :3] / 2
        turn, size = self._skew(half), 1 + (half * half).sum(-1)[..., None, None]
        return rotation + 2 * (turn + turn @ turn) @ rotation / size, unit(step + change[..., 3:])

    @full_precision
    def forward(self, warp: Tensor) -> tuple[Tensor, Tensor]:
        """From maps of rays and certainty, the (B, 3, 3) rotation and the (B, 3) unit translation."""
        cells = channels_last(warp[..., STRIDE // 2 :: STRIDE, STRIDE // 2 :: STRIDE]).flatten(1, 2)
        b, weights = cells[..., :3], (cells[..., 3] ** 3 * self.areas).clamp_min(1e-9)
        weights, products = weights / weights.sum(1, keepdim=True), self._products(b)
        squares = (products[..., None] * products[:, :, None]).flatten(2)
        rotation = fit_heading(self.rays, b, weights).transpose(1, 2)[:, None].expand(-1, STARTS, -1, -1)
        step = self.starts.expand(warp.shape[0], -1, -1)
        for degrees in SCALES_DEGREES:
            fits, precision, _ = self._fit(b, rotation, step, degrees)
            moments = (weights[:, None] * fits * fits * precision.clamp_max(10.0)) @ squares
            rotation, step = self._improved(moments.unflatten(2, (9, 9)), rotation, step)
        fits, _, parallax = self._fit(b, rotation, step, SCALES_DEGREES[-1])
        # Matches move towards the epipole, which settles the direction's sign.
        support = (weights[:, None] * fits * (parallax * 100).tanh()).sum(2)
        best = support.abs().argmax(1, keepdim=True)[..., None]
        poses = torch.cat([rotation.flatten(2), torch.where(support[..., None] < 0, -step, step)], 2)
        chosen = poses.gather(1, best.expand(-1, -1, 12))[:, 0]
        return chosen[:, :9].unflatten(1, (3, 3)), chosen[:, 9:]
