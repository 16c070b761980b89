"""RoMa's transformer decoder: from an expected position code to a class over anchors in B."""

import math

import torch
from torch import Tensor, nn

from sccm.model.chart import constant, full_precision, uv_of
from sccm.model.spa import Block

HEADS = 8


class AnchorDecoder(nn.Module):
    def __init__(self, rows: int, width: int, blocks: int, anchors: int) -> None:
        super().__init__()
        self.cells = constant(uv_of(rows, 2 * rows).flatten(0, 1).float())
        self.anchors = constant(uv_of(anchors, anchors).flatten(0, 1).float())
        self.neighbours = constant(torch.tensor([-1, 0, 1, -anchors, anchors]))
        self.position = nn.Linear(2, width)
        self.blocks = nn.Sequential(*(Block(2 * width, HEADS, 4, qkv_bias=False) for _ in range(blocks)))
        self.to_out = nn.Linear(2 * width, anchors**2 + 1)

    @full_precision
    def embed(self, log_p: Tensor) -> Tensor:
        """The expected position code of each cell's match, under the row-normalised assignment."""
        p = log_p.exp()
        return (
            p / p.sum(-1, keepdim=True).clamp_min(1e-8) @ torch.cos(8 * math.pi * self.position(self.cells))
        )

    def forward(self, log_p: Tensor, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Anchor logits (B, N, anchors^2), the warp (B, N, 2) and the certainty logit (B, N, 1)."""
        out = self.to_out(self.blocks(torch.cat([self.embed(log_p), features.float()], -1))).float()
        return out[..., :-1], self._around_best(out[..., :-1].detach()), out[..., -1:]

    @full_precision
    def _around_best(self, logits: Tensor) -> Tensor:
        """As released, neighbours are taken by flat index, so a row's end borrows from the far edge."""
        index = (logits.argmax(-1, keepdim=True) + self.neighbours).clamp(0, len(self.anchors) - 1)
        return (logits.gather(2, index).softmax(-1)[..., None] * self.anchors[index]).sum(-2)
