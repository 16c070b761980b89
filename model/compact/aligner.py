"""The last refiner: optical flow between A and a copy of B that the current warp has laid over it.

Laying B over A first removes the change of scale, tilt and perspective, so one small network serves
every resolution and viewpoint.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.base.spec import GUIDE_CHANNELS
from sccm.geometry.sphere import Array
from sccm.model.chart import (
    channels_first,
    channels_last,
    constant,
    full_precision,
    sides,
    unit,
    uv_of,
    window_offsets,
)
from sccm.model.compact.guidance import LinePrior, recentred
from sccm.model.compact.layers import ResidualConvs, SilentConvs, Surroundings, doubled, join, silent_linear

WIDE_RADIUS, NARROW_RADIUS = 3, 2
TILE, BLOCK = 4, 16
SHARPNESS = 10.0
ADDED_IN_FORMAT_2 = ("wide_line.", "narrow_line.", "surroundings.", "narrow_end.", "wide_blend_head.")


class Alignment(NamedTuple):
    """Flows are in pixels. Logits are over `window_offsets`, before and after their correction."""

    wide_logits: tuple[Tensor, Tensor]  # stride 8
    wide_flow: Tensor  # stride 4: where the narrow search starts
    narrow_logits: tuple[Tensor, Tensor]  # stride 4
    flow: Tensor  # (B, H / 2, W / 2, 2)
    certainty: Tensor  # (B, H / 2, W / 2, 1) logits


@functools.cache
def _tile_indices(rows: int, columns: int, radius: int) -> tuple[Array, Array]:
    """The cells around each tile, and where each cell's window lies in its tile's products."""
    side, window = TILE + 2 * radius, 2 * radius + 1
    tile_y, tile_x, y, x = np.indices((rows // TILE, columns // TILE, side, side))
    around = (tile_y * TILE + y - radius).clip(0, rows - 1) * columns
    around += (tile_x * TILE + x - radius).clip(0, columns - 1)
    y, x, dy, dx = np.indices((TILE, TILE, window, window))
    return around.ravel(), ((y * TILE + x) * side**2 + (y + dy) * side + x + dx).ravel()


class LocalCorrelation(nn.Module):
    """Dot products with a window of neighbours, as one small matrix product a tile."""

    def __init__(self, rows: int, columns: int, radius: int) -> None:
        super().__init__()
        self.around, self.windows = (
            constant(torch.tensor(at)) for at in _tile_indices(rows, columns, radius)
        )

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        batch, rows, columns, width = a.shape
        tiles = (batch, rows // TILE, columns // TILE)
        queries = (
            a.reshape(batch, -1, TILE, tiles[2], TILE * width).transpose(2, 3).reshape(-1, TILE**2, width)
        )
        keys = b.flatten(1, 2).index_select(1, self.around).reshape(queries.shape[0], -1, width)
        products = (queries @ keys.transpose(1, 2)).flatten(1).index_select(1, self.windows)
        return products.reshape(*tiles, TILE, -1).transpose(2, 3).reshape(batch, rows, columns, -1)


class Canvas(nn.Module):
    """The aligner's tables for pictures of one size."""

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.wide = LocalCorrelation(rows // 8, columns // 8, WIDE_RADIUS)
        self.narrow = LocalCorrelation(rows // 4, columns // 4, NARROW_RADIUS)
        self.uv = constant(uv_of(rows // 4, columns // 4).float())
        self.uv_per_pixel = constant(torch.tensor([2 / columns, 2 / rows]))

    @full_precision
    def pull(self, values: Tensor, flow: Tensor) -> Tensor:
        # The same as border padding, which is several times slower in ONNX Runtime.
        at = torch.minimum(torch.maximum(self.uv + flow * self.uv_per_pixel, self.uv[0, 0]), self.uv[-1, -1])
        maps = channels_first(values.float())
        return channels_last(functional.grid_sample(maps, at, align_corners=False))


class RelativeBrightness(nn.Module):
    """Each pixel against its surroundings, which takes out exposure and white balance.

    The surroundings are block means, upsampled bilinearly. Pictures are handled as whole rows, since
    runtimes are slow on full-size maps of three channels.
    """

    def __init__(self) -> None:
        super().__init__()
        position = (torch.arange(BLOCK)[:, None] + 0.5) / BLOCK - 0.5
        self.shares = constant((1 - (position - torch.tensor([-1, 0, 1])).abs()).relu())

    def _spread(self, values: Tensor) -> Tensor:
        """(B, n, C) to (B, n BLOCK, C)."""
        padded = torch.cat([values[:, :1], values, values[:, -1:]], 1)
        return (self.shares @ torch.stack([padded[:, :-2], values, padded[:, 2:]], 2)).flatten(1, 2)

    @full_precision
    def forward(self, images: Tensor) -> Tensor:
        batch, rows, columns, _ = images.shape
        strips = images.reshape(-1, BLOCK, columns * 3).mean(1)
        means = strips.reshape(-1, columns // BLOCK, BLOCK, 3).mean(2)
        surroundings = self._spread(self._spread((means + 16) / 6).reshape(batch, rows // BLOCK, -1))
        return ((images.flatten(2) + 16) / surroundings - 6).reshape(images.shape)


class _Halving(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.down, self.conv = nn.Conv2d(inputs, width, 4, 2, 1), nn.Conv2d(width, width, 3, 1, 1)

    def forward(self, maps: Tensor) -> Tensor:
        maps = self.down(maps).relu()
        out: Tensor = (maps + self.conv(maps)).relu()
        return out


class Aligner(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        quarter, half = width // 4, width // 2
        wide, narrow = (2 * WIDE_RADIUS + 1) ** 2, (2 * NARROW_RADIUS + 1) ** 2
        self.wide_offsets = constant(8 * window_offsets(WIDE_RADIUS))
        self.narrow_offsets = constant(4 * window_offsets(NARROW_RADIUS))
        self.brightness = RelativeBrightness()
        self.stem = nn.Conv2d(3, quarter, 4, 2, 1)
        self.to_stride4, self.to_stride8 = _Halving(quarter, half), _Halving(half, 3 * quarter)
        self.describe4, self.describe8 = nn.Linear(half, quarter), nn.Linear(3 * quarter, half)
        self.wide = ResidualConvs(3 * quarter + wide + 1, width, (1, 2, 4, 1))
        self.wide_head, self.hand_down = silent_linear(width, wide), nn.Linear(width, quarter)
        self.narrow = ResidualConvs(half + 2 * quarter + narrow, half, (1, 2, 1))
        self.narrow_head, self.blend_head = silent_linear(half, narrow + 3), silent_linear(half, 36)
        # Checkpoints of format 1 lack what follows. It comes last, so that their optimiser's state still fits.
        self.wide_line = LinePrior(WIDE_RADIUS, 3 * quarter, width)
        self.narrow_line = LinePrior(NARROW_RADIUS, quarter, half)
        self.surroundings, self.narrow_end = Surroundings(width), SilentConvs(half, 1)
        self.wide_blend_head = silent_linear(width, 37)
        self.wide_taps, self.narrow_taps = _bilinear_logits(1e-4), _bilinear_logits(1e-2)

    def forward(
        self, canvas: Canvas, a: Tensor, b: Tensor, prior: Tensor, guide: Tensor | None = None
    ) -> Alignment:
        """`a` and `b` are (B, H, W, 3) in 0 to 255; `prior` (B, H / 8, W / 8, 1) is the certainty so far.

        A `guide`, of the prior's height and width, is from `resampling.guide`.
        """
        if guide is None:
            guide = prior.new_zeros(*prior.shape[:3], GUIDE_CHANNELS)
        maps4 = self.to_stride4(self.stem(channels_first(self.brightness(torch.cat([a, b]).float()))).relu())
        values4, values8 = channels_last(maps4), channels_last(self.to_stride8(maps4))
        wide_logits, wide_flow, hidden = self._search_wide(canvas, values8, prior, guide)

        fine_a, fine_b = sides(unit(self.describe4(values4).float()))
        fine_a, fine_b = fine_a.to(values4.dtype), canvas.pull(fine_b, wide_flow.detach()).to(values4.dtype)
        cosines = canvas.narrow(fine_a, fine_b)
        costs, told = self.narrow_line(recentred(doubled(guide), wide_flow.detach() / 4))
        context = doubled(self.hand_down(hidden)) + told
        dimmed = self.narrow_line.dimmed(cosines, costs)
        hidden = self.narrow_end(
            self.narrow(join(values4[: a.shape[0]], dimmed, 4 * (fine_a - fine_b), context))
        )
        correction, nudge, certainty = self.narrow_head(hidden).float().split([cosines.shape[-1], 2, 1], -1)
        raw_narrow = SHARPNESS * cosines.float()
        narrow_logits = raw_narrow + correction - self.narrow_line.penalty(hidden, costs)
        flow = wide_flow.detach() + _expectation(narrow_logits, self.narrow_offsets) + nudge

        both = _upsample(torch.cat([flow, certainty], -1), self.blend_head(hidden).float() + self.narrow_taps)
        return Alignment(wide_logits, wide_flow, (raw_narrow, narrow_logits), both[..., :2], both[..., 2:])

    def _search_wide(
        self, canvas: Canvas, values: Tensor, prior: Tensor, guide: Tensor
    ) -> tuple[tuple[Tensor, Tensor], Tensor, Tensor]:
        """At stride 8: the logits, the flow at stride 4, and the hidden state."""
        cosines = canvas.wide(*sides(unit(self.describe8(values).float()).to(values.dtype)))
        costs, told = self.wide_line(guide)
        seen = join(values[: prior.shape[0]] + told, self.wide_line.dimmed(cosines, costs), prior)
        hidden = self.surroundings(self.wide(seen))
        raw = SHARPNESS * cosines.float()
        logits = raw + self.wide_head(hidden) - self.wide_line.penalty(hidden, costs)
        # A cell across a depth edge has two flows. Sharpening picks one, where the mean would be neither.
        blend, sharpening = self.wide_blend_head(hidden).float().split([36, 1], -1)
        flow = _expectation(logits * (2 * (sharpening / 2).sigmoid()), self.wide_offsets)
        return (raw, logits), _upsample(flow, blend + self.wide_taps), hidden


def _bilinear_logits(leak: float) -> Tensor:
    """The blend that `_upsample` takes for bilinear interpolation, but for a `leak` from the farthest cells."""
    taps = torch.tensor([[0.25, 0.75, leak], [leak, 0.75, 0.25]])
    return constant((taps[:, None, :, None] * taps[None, :, None, :]).log().flatten())


@full_precision
def _upsample(values: Tensor, blend: Tensor) -> Tensor:
    """Each finer cell is a learned blend of nine coarser ones, which keeps depth edges sharp."""
    batch, rows, columns, width = values.shape
    padded = channels_first(values)
    padded = torch.cat([padded[:, :, :1], padded, padded[:, :, -1:]], 2)
    padded = torch.cat([padded[..., :1], padded, padded[..., -1:]], 3)
    around = torch.stack(
        [padded[..., y : y + rows, x : x + columns].flatten(2) for y in range(3) for x in range(3)], 2
    )
    weights = channels_first(blend).reshape(batch, 1, 4, 9, -1).clamp(-40, 40).exp()
    blended = ((around[:, :, None] * weights).sum(3) / weights.sum(3)).reshape(
        batch, 4 * width, rows, columns
    )
    return channels_last(functional.pixel_shuffle(blended, 2))


@full_precision
def _expectation(logits: Tensor, offsets: Tensor) -> Tensor:
    return logits.softmax(-1) @ offsets
