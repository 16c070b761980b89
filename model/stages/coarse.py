"""A coarse pass: encoding a picture through a lens, and matching two with a first alignment."""

import math

import torch
from torch import Tensor, nn

from sccm.base.spec import CYCLE_DEGREES, START_STRIDE
from sccm.model import resampling
from sccm.model.chart import channels_last
from sccm.model.stages.tensors import RayMap, warp_maps, warp_tensors


class EncodeThroughLens(nn.Module):
    """As `resampling.shown`, for pictures that have been blurred and wrapped by one column."""

    def __init__(self, encode: nn.Module, rows: int) -> None:
        super().__init__()
        self.encode, self.rays = encode, RayMap(rows)

    def forward(self, picture: Tensor, lens: Tensor) -> tuple[Tensor, ...]:
        shown = channels_last(
            resampling.sample_wrapped(
                picture.float(), *resampling.chart_of(resampling.turned(self.rays(), lens))
            )
        )
        return (shown + 0.5).to(torch.uint8), *self.encode(shown)


def checked(there: Tensor, back: Tensor, cells: Tensor) -> Tensor:
    """Certainty lowered where the way back misses its start, which is one of the rays `cells`."""
    miss = resampling.unit(resampling.interpolate(back[:, :3], *resampling.chart_of(there[:, :3]))) - cells
    square = resampling.dot(miss, miss) * (1 / math.radians(CYCLE_DEGREES) ** 2)
    return torch.cat([there[:, :3], there[:, 3:] / (1 + square * square)], 1)


class MatchAndAlign(nn.Module):
    """The coarse warp each way, and the aligned one."""

    def __init__(self, match: nn.Module, refine: nn.Module, rows: int) -> None:
        super().__init__()
        self.match, self.refine, self.cells = match, refine, RayMap(rows // START_STRIDE)

    def forward(self, a: Tensor, b: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        (rays, certainty), pairs = self.match(*inputs), a.shape[0]
        there, back = (rays[:pairs], certainty[:pairs]), (rays[pairs:], certainty[pairs:])
        start = checked(warp_maps(*there), warp_maps(*back), self.cells())
        return *there, *back, *self.refine(a, b, *warp_tensors(start))
