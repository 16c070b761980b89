"""Between the graphs' tensors, whose channels come last, and the maps that `sccm.model.resampling` works on."""

import torch
from torch import Tensor, nn

from sccm.geometry.sphere import cell_centres
from sccm.model.chart import channels_first, channels_last, constant
from sccm.model.resampling import rays_at


class RayMap(nn.Module):
    """The ray through each cell's centre. A graph stores one row and one column, which runtimes expand as they load it."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self.u, self.v = (constant(torch.tensor(cell_centres(count)).float()) for count in (2 * rows, rows))

    def forward(self) -> Tensor:
        return rays_at(self.u[None, None, None], self.v[None, None, :, None])


def picture_maps(pictures: Tensor) -> Tensor:
    return channels_first(pictures.float())


def warp_maps(rays: Tensor, certainty: Tensor) -> Tensor:
    """(B, 4, H, W): the rays, then the certainty."""
    return torch.cat([channels_first(rays), certainty[:, None]], 1)


def warp_tensors(maps: Tensor) -> tuple[Tensor, Tensor]:
    return channels_last(maps[:, :3]), maps[:, 3]


def point_maps(rays: Tensor) -> Tensor:
    """(B, P, 3) as (B, 3, 1, P)."""
    return rays.transpose(1, 2)[:, :, None]


def point_tensors(maps: Tensor) -> Tensor:
    return maps[:, :, 0].transpose(1, 2)
