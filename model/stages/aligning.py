"""Laying B over A along a warp, and correcting the warp by the aligner's flow: on whole pictures, or on a tile."""

import math

import torch
from torch import Tensor, nn

from sccm.base.spec import ALIGN_MARGIN, GUIDE_CHANNELS, HOLD_DEGREES, SHARP_START_STRIDE, START_STRIDE
from sccm.geometry.sphere import cell_centres
from sccm.model import chart, resampling
from sccm.model.chart import channels_last, constant, full_precision
from sccm.model.resampling import shrunk, unit
from sccm.model.stages.tensors import picture_maps, warp_maps, warp_tensors


class _Overlay(nn.Module):
    """One run of the aligner on a piece of A that has `rows` x `columns` pixels."""

    def __init__(self, aligner: nn.Module, rows: int, columns: int, stride: int) -> None:
        super().__init__()
        self.aligner, self.stride = aligner, stride
        with_rim = torch.tensor([columns, rows]) + 2.0 * stride
        self.uv_per_pixel = (2 / with_rim).tolist()
        inner = 1 - 2 * stride / with_rim
        self.u = constant(torch.tensor(cell_centres(columns // 2)).float() * inner[0])
        self.v = constant(torch.tensor(cell_centres(rows // 2)).float()[:, None] * inner[1])
        self.ends = (inner * (1 - 2 / torch.tensor([columns, rows]))).tolist()

    def forward(self, a: Tensor, b: Tensor, start: Tensor, prior: Tensor, guide: Tensor) -> Tensor:
        """All but `a` and `guide` are maps, as is the result, which has half the pixels' rows.

        `b` is wrapped by one column. `start` has a ray for every `stride` pixels, and a rim of one cell.
        """
        laid_over = resampling.lay_over(b, start, self.stride)
        flow, certainty = self.aligner(a, channels_last(laid_over), channels_last(prior), guide)
        return torch.cat([self._followed(start, flow), certainty[:, None]], 1)

    @full_precision
    def _followed(self, start: Tensor, flow: Tensor) -> Tensor:
        axes = zip(
            (self.u, self.v),
            chart.channels_first(flow).split(1, 1),
            self.uv_per_pixel,
            self.ends,
            strict=True,
        )
        return unit(
            resampling.read(start, *((at + by * scale).clamp(-end, end) for at, by, scale, end in axes))
        )


class WholeAlignment(nn.Module):
    """For pictures of `rows`, and a warp with a cell for every `stride` of their pixels."""

    def __init__(self, aligner: nn.Module, rows: int, stride: int) -> None:
        super().__init__()
        self.stride, self.overlay = stride, _Overlay(aligner, rows, 2 * (rows + ALIGN_MARGIN), stride)

    def forward(self, a: Tensor, b: Tensor, rays: Tensor, certainty: Tensor) -> tuple[Tensor, Tensor]:
        start = chart.enclose(chart.channels_first(rays), ALIGN_MARGIN // self.stride + 1)
        prior = chart.wrap(
            shrunk(certainty[:, None], START_STRIDE // self.stride), ALIGN_MARGIN // START_STRIDE
        )
        no_guide = torch.zeros_like(channels_last(prior)).expand(-1, -1, -1, GUIDE_CHANNELS)
        a = a.float()
        wide = torch.cat([a[:, :, -ALIGN_MARGIN:], a, a[:, :, :ALIGN_MARGIN]], 2)
        found = self.overlay(wide, chart.wrap(picture_maps(b), 1), start, prior, no_guide)
        return warp_tensors(found[..., ALIGN_MARGIN // 2 : -ALIGN_MARGIN // 2])


class TileAlignment(nn.Module):
    """A tile is as large as the aligner's smaller picture, and is cut from the larger one, or from it magnified.

    Those pictures come as maps that are wrapped by one column, which a view makes once for all its tiles.
    """

    def __init__(self, aligner: nn.Module, rows: int) -> None:
        super().__init__()
        columns, stride = 2 * (rows + ALIGN_MARGIN), SHARP_START_STRIDE
        self.rows, self.overlay = rows, _Overlay(aligner, rows, columns, stride)
        self.pixels = constant(torch.arange(columns) + 0.5)
        self.cells = constant(stride * (torch.arange(-1, columns // stride + 1) + 0.5))

    @staticmethod
    def _chart_at(tile: Tensor, across: Tensor, down: Tensor) -> tuple[Tensor, Tensor]:
        """A row of u and a column of v, for places in the tile's pixels."""
        rows, top, left = tile[..., None, None].split(1, 1)
        u = (left + across) / rows
        return u - 2 * torch.floor(u / 2) - 1, 2 * (top + down[:, None]) / rows - 1

    def forward(
        self,
        a: Tensor,
        b: Tensor,
        rays: Tensor,
        certainty: Tensor,
        tile: Tensor,
        rotation: Tensor,
        translation: Tensor,
    ) -> tuple[Tensor, Tensor]:
        u, v = self._chart_at(tile, self.pixels, self.pixels[: self.rows])
        piece = resampling.sample_wrapped(a.float(), *torch.broadcast_tensors(u, v))
        u, v = self._chart_at(tile, self.cells, self.cells[: self.rows // SHARP_START_STRIDE + 2])
        there = resampling.interpolate(warp_maps(rays, certainty), *torch.broadcast_tensors(u, v))
        at_infinity = resampling.turned(resampling.rays_at(u, v), rotation.transpose(1, 2))
        # Only the start is held to the epipolar lines, so the aligner can still follow what moved.
        start = resampling.held_to(unit(there[:, :3]), at_infinity, translation, HOLD_DEGREES)
        cells = shrunk(torch.cat([start, at_infinity, there[:, 3:]], 1)[..., 1:-1, 1:-1], 2)
        cell = math.pi * START_STRIDE / (2 * self.rows)
        guide = resampling.guide(unit(cells[:, :3]), unit(cells[:, 3:6]), translation, cell)
        return warp_tensors(self.overlay(channels_last(piece), b.float(), start, cells[:, 6:], guide))
