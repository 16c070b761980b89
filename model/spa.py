"""Spherical Positional Attention (section 4.1): yaw-periodic RoPE and the Tangent-Plane Bias."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.model.chart import constant, full_precision, swap_sides, to_rays, uv_of

ROPE_BASE = 10_000.0
FOURIER_FREQUENCIES = 8
POLE_EPSILON = 1e-3
Rotary = tuple[Tensor, Tensor]  # cosines and signed sines, (N, head width)


def rope_angles(uv: Tensor, head_width: int, periodic: bool) -> Tensor:
    """(N, 2, head_width / 4) phases for latitude and longitude. Integer harmonics are equation 2."""
    steps = torch.arange(head_width // 4, dtype=uv.dtype)
    geometric = ROPE_BASE ** (-steps / len(steps))
    longitude, latitude = uv[:, :1] * math.pi, uv[:, 1:] * math.pi / 2
    return torch.stack([latitude * geometric, longitude * (steps + 1 if periodic else geometric)], 1)


def rotary(angles: Tensor) -> Rotary:
    cos, sin = angles.cos(), angles.sin()
    return torch.cat([cos, cos], -1).flatten(1), torch.cat([-sin, sin], -1).flatten(1)


def rotate(heads: Tensor, table: Rotary) -> Tensor:
    """Turn (..., N, head width) vectors. In each half of a head, channel j pairs with j + width / 4."""
    first, second, third, fourth = heads.chunk(4, -1)
    return (heads * table[0] + torch.cat([second, first, fourth, third], -1) * table[1]).to(heads.dtype)


class Rope(nn.Module):
    def __init__(self, rows: int, head_width: int, periodic: bool, random_gain: bool) -> None:
        super().__init__()
        angles = rope_angles(uv_of(rows, 2 * rows).flatten(0, 1), head_width, periodic)
        self.random_gain = random_gain
        self.angles = constant(angles.float())
        self.cos, self.sin = (constant(table.float()) for table in rotary(angles))

    def forward(self) -> Rotary:
        if self.training and self.random_gain:
            return rotary(self.angles * torch.rand((), device=self.angles.device))
        return self.cos, self.sin


def log_map(query_uv: Tensor, key_uv: Tensor) -> Tensor:
    """Equation 3: the geodesic to each key, as (south, east) radians in the query's tangent frame.

    The antipode has no direction, and gets zero.
    """
    longitude, latitude = query_uv[..., 0] * math.pi, query_uv[..., 1] * math.pi / 2
    south = torch.stack(
        [-latitude.sin() * longitude.sin(), latitude.cos(), -latitude.sin() * longitude.cos()], -1
    )
    query, key = to_rays(query_uv), to_rays(key_uv)
    east = torch.linalg.cross(south, query)
    tangent = torch.stack([(key * south).sum(-1), (key * east).sum(-1)], -1)
    sine: Tensor = tangent.norm(dim=-1, keepdim=True)
    return torch.atan2(sine, (key * query).sum(-1, keepdim=True)) * tangent / sine.clamp_min(1e-7)


class TangentPlaneBias(nn.Module):
    """Equation 4, as an (N, N) table. The MLP sees each (query row, key row, column difference) once."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        columns, uv = 2 * rows, uv_of(rows, 2 * rows)
        self.offsets = constant(log_map(uv[:, :1, None], uv[None]).float())
        self.query_areas = constant((uv[:, :1, None, 1:] * math.pi / 2).cos().clamp_min(POLE_EPSILON).float())
        self.frequencies = constant(2.0 ** torch.arange(FOURIER_FREQUENCIES))
        self.differences = constant((torch.arange(columns) - torch.arange(columns)[:, None]) % columns)
        self.alpha = nn.Parameter(torch.zeros(()))
        self.hidden, self.output = nn.Linear(4 * FOURIER_FREQUENCIES, 32), nn.Linear(32, 1)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)
        self._cache: tuple[Tensor, Tensor] | None = None

    @full_precision
    def bias_of(self, offsets: Tensor, query_areas: Tensor) -> Tensor:
        phases = (offsets * query_areas**self.alpha)[..., None] * self.frequencies
        features = torch.cat([phases.sin(), phases.cos()], -1).flatten(-2)
        bias: Tensor = self.output(functional.gelu(self.hidden(features)))
        return bias[..., 0]

    def table(self) -> Tensor:
        by_rows = self.bias_of(self.offsets, self.query_areas)[:, :, self.differences]
        return by_rows.permute(0, 2, 1, 3).flatten(2).flatten(0, 1)

    def forward(self) -> Tensor:
        if torch.is_grad_enabled() or torch.compiler.is_compiling():
            return self.table()
        # The key is the weights themselves, so no way of changing them can leave the cache stale.
        weights = torch.cat([parameter.flatten() for parameter in self.parameters()])
        if (
            self._cache is None
            or self._cache[0].device != weights.device
            or not self._cache[0].equal(weights)
        ):
            self._cache = weights, self.table()
        return self._cache[1]


def attend(query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None) -> Tensor:
    if query.is_cuda:
        mask = None if bias is None else bias.to(query.dtype)
        return functional.scaled_dot_product_attention(query, key, value, mask)
    # On a CPU the fused operator is slower backwards, and much slower with a learned bias.
    logits: Tensor = (query * query.shape[-1] ** -0.5) @ key.transpose(-1, -2)
    return (logits if bias is None else logits + bias.to(logits.dtype)).softmax(-1).to(value.dtype) @ value


class Block(nn.Module):
    """A pre-norm transformer block over (B, N, C) tokens. If `crossed`, A's queries read B's keys."""

    def __init__(
        self, width: int, heads: int, mlp_ratio: int, crossed: bool = False, qkv_bias: bool = True
    ) -> None:
        super().__init__()
        self.heads, self.crossed = heads, crossed
        self.norm1, self.norm2 = nn.LayerNorm(width), nn.LayerNorm(width)
        self.qkv, self.proj = nn.Linear(width, 3 * width, qkv_bias), nn.Linear(width, width)
        self.ffn = nn.Sequential(
            nn.Linear(width, mlp_ratio * width), nn.GELU(), nn.Linear(mlp_ratio * width, width)
        )

    def forward(self, tokens: Tensor, table: Rotary | None = None, bias: Tensor | None = None) -> Tensor:
        query, key, value = (
            self.qkv(self.norm1(tokens)).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        )
        if table is not None:
            query, key = rotate(query, table), rotate(key, table)
        if self.crossed:
            key, value = swap_sides(key), swap_sides(value)
        tokens = tokens + self.proj(attend(query, key, value, bias).transpose(1, 2).flatten(2))
        out: Tensor = tokens + self.ffn(self.norm2(tokens))
        return out


class JointBlock(Block):
    """The released model's cross block: one self-attention over the tokens of both pictures."""

    def forward(self, tokens: Tensor, table: Rotary | None = None, bias: Tensor | None = None) -> Tensor:
        pairs, count = tokens.shape[0] // 2, tokens.shape[1]
        joined = torch.cat([tokens[:pairs], tokens[pairs:]], 1)
        if table is not None:
            table = torch.cat([table[0]] * 2), torch.cat([table[1]] * 2)
        if bias is not None:
            bias = torch.cat([torch.cat([bias] * 2, -1)] * 2, -2)
        joined = super().forward(joined, table, bias)
        return torch.cat([joined[:, :count], joined[:, count:]])
