"""The coarse stage that all presets share: SPA blocks, AAC gates and the dual-softmax."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sccm.model.aac import Gate, gated_dual_softmax
from sccm.model.chart import constant, full_precision, rays_of, sides, unit
from sccm.model.config import CoarseConfig
from sccm.model.spa import Block, JointBlock, Rope, TangentPlaneBias


class Assignment(NamedTuple):
    """With B pairs, per-picture tensors have the 2B pictures as [A; B]."""

    tokens: Tensor  # (2B, N, C)
    gates: Tensor  # (2B, N) covisibility logits
    log_p: Tensor  # (B, N_a, N_b), before any row is normalised


class AbsoluteEncoding(nn.Module):
    """EDM's input-side encoding of each token's ray (supplement J)."""

    def __init__(self, rows: int, width: int) -> None:
        super().__init__()
        self.rays = constant(rays_of(rows, 2 * rows).flatten(0, 1))
        self.linear = nn.Linear(3, width)
        nn.init.zeros_(self.linear.weight)
        nn.init.constant_(self.linear.bias, torch.pi / 2)

    def forward(self, tokens: Tensor) -> Tensor:
        return tokens + torch.cos(self.linear(self.rays))


class CoarseStage(nn.Module):
    def __init__(self, config: CoarseConfig, rows: int) -> None:
        super().__init__()
        width, shape = config.width, (config.width, config.heads, config.mlp_ratio)
        self.temperature = config.temperature
        self.absolute = AbsoluteEncoding(rows, width) if config.absolute_encoding else nn.Identity()
        self.rope = None
        if config.rope != "none":
            self.rope = Rope(rows, width // config.heads, config.rope == "periodic", config.random_rope_gain)
        self.tpb: nn.Module | None = TangentPlaneBias(rows) if config.tpb else None
        self.cross_blocks = nn.ModuleList(
            JointBlock(*shape) if config.cross == "joint" else Block(*shape, crossed=True)
            for _ in range(config.rounds)
        )
        self.self_blocks = nn.ModuleList(Block(*shape) for _ in range(config.rounds))
        self.norm = nn.LayerNorm(width)
        self.gate_a, self.gate_b = (Gate(rows, width, config.gate_width, config.lac) for _ in "ab")

    def forward(self, tokens: Tensor, prior: Tensor | None = None) -> Assignment:
        """`tokens` is [A; B]. A (B, N_a, N_b) log `prior` on matches biases every look across the pair."""
        table = None if self.rope is None else self.rope()
        bias = cross_bias = None if self.tpb is None else self.tpb()
        if prior is not None:
            both_ways = torch.cat([prior, prior.transpose(1, 2)])[:, None]
            cross_bias = both_ways if bias is None else both_ways + bias
        tokens = self.absolute(tokens.float())
        for cross_block, self_block in zip(self.cross_blocks, self.self_blocks, strict=True):
            tokens = self_block(cross_block(tokens, table, cross_bias), table, bias)
        return self._assign(self.norm(tokens), prior)

    @full_precision
    def _assign(self, tokens: Tensor, prior: Tensor | None) -> Assignment:
        a, b = sides(tokens)
        gate_a, gate_b = self.gate_a(a), self.gate_b(b)
        similarity = (unit(a) / self.temperature) @ unit(b).transpose(1, 2)
        log_p = gated_dual_softmax(similarity if prior is None else similarity + prior, gate_a, gate_b)
        return Assignment(tokens, torch.cat([gate_a, gate_b]), log_p)
