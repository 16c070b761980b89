"""The chart of `sccm.geometry.sphere` in torch, with operators that export. Maps are (B, C, H, W)."""

import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.geometry.sphere import cell_centres, ray_grid

P = ParamSpec("P")
T = TypeVar("T")


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run without autocast: half precision moves a coordinate by up to a pixel."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        device = next(arg for arg in args if isinstance(arg, Tensor)).device.type
        if device == "meta" or not torch.is_autocast_enabled(device):
            return function(*args, **kwargs)
        with torch.autocast(device, enabled=False):
            return function(*args, **kwargs)

    return wrapped


def constant(values: Tensor) -> Tensor:
    """A table that moves with its module and stays out of checkpoints."""
    return nn.Buffer(values.contiguous(), persistent=False)


def rays_of(rows: int, columns: int) -> Tensor:
    """(rows, columns, 3)."""
    return torch.tensor(ray_grid(rows, columns))


def uv_of(rows: int, columns: int) -> Tensor:
    """(rows, columns, 2) in float64."""
    u, v = (torch.tensor(cell_centres(count)) for count in (columns, rows))
    return torch.stack(torch.meshgrid(u, v, indexing="xy"), -1)


def window_offsets(radius: int) -> Tensor:
    """((2r + 1)^2, 2) as (dx, dy), with dx running fastest."""
    steps = torch.arange(-radius, radius + 1).float()
    return torch.stack(torch.meshgrid(steps, steps, indexing="xy"), -1).flatten(0, 1)


def to_rays(uv: Tensor) -> Tensor:
    longitude, latitude = uv[..., 0] * math.pi, uv[..., 1] * (math.pi / 2)
    ring = latitude.cos()
    return torch.stack([ring * longitude.sin(), latitude.sin(), ring * longitude.cos()], -1)


def to_uv(rays: Tensor) -> Tensor:
    x, y, z = rays.unbind(-1)
    ring = (x * x + z * z + 1e-12).sqrt()
    return torch.stack([torch.atan2(x, z + 1e-12) / math.pi, torch.atan(y / ring) * (2 / math.pi)], -1)


def unit(vectors: Tensor) -> Tensor:
    return vectors * torch.rsqrt((vectors * vectors).sum(-1, keepdim=True) + 1e-12)


def norm(vectors: Tensor) -> Tensor:
    """The length along the last axis, with a finite gradient at zero."""
    return ((vectors * vectors).sum(-1) + 1e-12).sqrt()


def short_way(difference: Tensor) -> Tensor:
    """A (..., 2) difference of chart coordinates, taken across the seam if that is shorter."""
    u, v = difference.unbind(-1)
    return torch.stack([u - 2 * torch.floor(u / 2 + 0.5), v], -1)


def channels_first(values: Tensor) -> Tensor:
    return values.permute(0, 3, 1, 2)


def channels_last(maps: Tensor) -> Tensor:
    return maps.permute(0, 2, 3, 1)


def sides(both: Tensor) -> tuple[Tensor, Tensor]:
    """A and B of [A; B] along the batch. Unlike `chunk`, it leaves an exported batch free."""
    half = both.shape[0] // 2
    return both[:half], both[half:]


def swap_sides(both: Tensor) -> Tensor:
    """[A; B] along the batch becomes [B; A]."""
    return torch.cat(sides(both)[::-1])


def wrap(maps: Tensor, margin: int) -> Tensor:
    """Continue a map across the seam."""
    return torch.cat([maps[..., -margin:], maps, maps[..., :margin]], -1)


def enclose(maps: Tensor, margin: int = 1) -> Tensor:
    """Continue a map by one cell across both poles, and by `margin` across the seam."""
    half = maps.shape[-1] // 2
    top, bottom = (
        torch.cat([row[..., half:], row[..., :half]], -1) for row in (maps[:, :, :1], maps[:, :, -1:])
    )
    return wrap(torch.cat([top, maps, bottom], 2), margin)


def double(maps: Tensor) -> Tensor:
    """Bilinear upsampling on the sphere."""
    return functional.interpolate(enclose(maps), scale_factor=2.0, mode="bilinear")[..., 2:-2, 2:-2]
