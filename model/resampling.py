"""Reading panoramas along rays, for the exported graphs and the trainer alike.

Maps are (B, C, H, W), and so are rays, with x, y and z as their channels: runtimes are slow along a last axis of three.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from sccm.geometry.warp import MIN_EPIPOLE_SINE
from sccm.model import chart
from sccm.model.chart import channels_last, full_precision
from sccm.runtime.host.guide import EPIPOLE_SINE, FARTHEST_LINE

TINY = 1e-20  # a floor under squares. Added to them, it would be taken for zero and dropped by the exporter.
# 2 atan(r) / r in r squared for r up to 1, the highest power first. Its error is under 1e-6 radians.
_ARCTANGENT = (0.013623590, -0.067208442, 0.159247336, -0.264666840, 0.396156312, -0.666347360, 1.999992223)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Along the second axis, which is kept. Unlike a reduction, the three products fuse with what follows."""
    (ax, ay, az), (bx, by, bz) = a.split(1, 1), b.split(1, 1)
    total: Tensor = ax * bx + ay * by + az * bz
    return total


def cross(a: Tensor, b: Tensor) -> Tensor:
    (ax, ay, az), (bx, by, bz) = a.split(1, 1), b.split(1, 1)
    return torch.cat([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx], 1)


def length(vectors: Tensor) -> Tensor:
    return dot(vectors, vectors).clamp_min(TINY).sqrt()


def unit(vectors: Tensor) -> Tensor:
    return vectors / length(vectors)


def _twice_arctangent(ratio: Tensor) -> Tensor:
    square, (first, second, *rest) = ratio * ratio, _ARCTANGENT
    series = square * first + second
    for coefficient in rest:
        series = series * square + coefficient
    return series * ratio


def angle(sine: Tensor, cosine: Tensor, radius: Tensor) -> Tensor:
    """As `atan2`, given the hypotenuse too. It is plain arithmetic, which every runtime fuses."""
    near = _twice_arctangent(sine / (radius + cosine.abs()))
    return torch.where(cosine < 0, torch.where(sine < 0, -math.pi, math.pi) - near, near)


def chart_of(rays: Tensor) -> tuple[Tensor, Tensor]:
    """u and v, each (B, 1, H, W), of rays of any length."""
    return _chart_of(*rays.split(1, 1))


def _chart_of(x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    level = (x * x + z * z).clamp_min(TINY)
    ring = level.sqrt()
    latitude = _twice_arctangent(y / ((level + y * y).sqrt() + ring))
    return angle(x, z, ring) * (1 / math.pi), latitude * (2 / math.pi)


def rays_at(u: Tensor, v: Tensor) -> Tensor:
    """The opposite of `chart_of`. The two are broadcast, so a row and a column give a grid."""
    longitude, latitude = u * math.pi, v * (math.pi / 2)
    x, z = latitude.cos() * longitude.sin(), latitude.cos() * longitude.cos()
    return torch.cat([x, latitude.sin().expand_as(x), z], 1)


def ray_map(rows: int, columns: int) -> Tensor:
    """(1, 3, rows, columns): the ray through each cell's centre."""
    return chart.channels_first(chart.rays_of(rows, columns)[None]).contiguous()


@full_precision
def turned(rays: Tensor, matrix: Tensor) -> Tensor:
    """`rays @ matrix` for (B, 3, 3) matrices. A fourth row is a shift, as in `Lens.affine`."""
    (x, y, z), rows = rays.split(1, 1), matrix[..., None, None].unbind(1)
    mapped: Tensor = x * rows[0] + y * rows[1] + z * rows[2]
    return mapped + rows[3] if len(rows) > 3 else mapped


@full_precision
def read(maps: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """Bilinearly, at (B, 1, h, w) coordinates that span the map from -1 to 1. Outside it is zero."""
    return functional.grid_sample(maps, channels_last(torch.cat([u, v], 1)), align_corners=False)


def sample(pictures: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """Whole panoramas at chart coordinates, across the seam."""
    return sample_wrapped(chart.wrap(pictures, 1), u, v)


def sample_wrapped(pictures: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """The same for panoramas that are continued by one column at each side."""
    rows, columns = pictures.shape[2:]
    return read(pictures, u * ((columns - 2) / columns), v.clamp(1 / rows - 1, 1 - 1 / rows))


def look(pictures: Tensor, rays: Tensor) -> Tensor:
    """Whole panoramas along rays. With a warp's rays, this lays B over A."""
    return sample(pictures, *chart_of(rays))


def lay_over(pictures: Tensor, rays: Tensor, factor: int) -> Tensor:
    """Wrapped panoramas along rays that are enlarged first. Those have a rim of one cell, which the result lacks."""
    large = (
        functional.interpolate(part, scale_factor=float(factor), mode="bilinear") for part in rays.split(1, 1)
    )
    return sample_wrapped(
        pictures, *_chart_of(*(part[..., factor:-factor, factor:-factor] for part in large))
    )


def interpolate(maps: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """As `sample`, but across the poles too, which matters for a coarse map."""
    rows, columns = maps.shape[2:]
    return read(chart.enclose(maps), u * (columns / (columns + 2)), v * (rows / (rows + 2)))


def enlarged(maps: Tensor, factor: int, margin: int = 0) -> Tensor:
    """Bilinear upsampling on the sphere, continued across the seam by `margin` of the old cells."""
    large = functional.interpolate(
        chart.enclose(maps, margin + 1), scale_factor=float(factor), mode="bilinear"
    )
    return large[..., factor:-factor, factor:-factor]


def shrunk(maps: Tensor, factor: int) -> Tensor:
    return maps if factor == 1 else functional.avg_pool2d(maps, factor)


def blurred(maps: Tensor, sigma: float, radius: int) -> Tensor:
    """Under a Gaussian, across the seam. Convolutions are slow on so few channels, so it adds shifted copies."""
    bell = [math.exp(-(step**2) / (2 * sigma**2)) for step in range(radius + 1)]
    bell = [value / (2 * sum(bell) - 1) for value in bell]
    for axis in (2, 3):
        copies = shifted(maps, radius, axis)
        maps = copies[radius] * bell[0]
        for step in range(1, radius + 1):
            maps = maps + (copies[radius - step] + copies[radius + step]) * bell[step]
    return maps


def shifted(maps: Tensor, radius: int, axis: int) -> list[Tensor]:
    """Each cell's neighbours along an axis, from `radius` before it to `radius` after."""
    if axis == 3:
        wide = chart.wrap(maps, radius)
    else:
        wide = torch.cat([*[maps[:, :, :1]] * radius, maps, *[maps[:, :, -1:]] * radius], 2)
    return [wide.narrow(axis, start, maps.shape[axis]) for start in range(2 * radius + 1)]


def shown(pictures: Tensor, lenses: Tensor, rays: Tensor) -> Tensor:
    """What (B, 4, 3) lenses, as from `Lens.affine`, show along a grid of rays that has half the pictures' rows."""
    return look(blurred(pictures, 0.6, 1), turned(rays, lenses))


def held_to(rays: Tensor, at_infinity: Tensor, epipole: Tensor, degrees: float) -> Tensor:
    """Matches within about `degrees` of their epipolar lines moved onto them. Those farther off stay.

    `at_infinity` holds A's rays turned into B's frame. The (B, 3) `epipole` is zero if there is no baseline.
    """
    across = cross(epipole[..., None, None], at_infinity)
    normal = unit(across)
    miss = dot(normal, rays)
    share = miss * miss * (1 / math.radians(degrees) ** 2)
    pull = torch.where(length(across) > MIN_EPIPOLE_SINE, miss / (1 + share * share), 0.0)
    return unit(rays - pull * normal)


def _slope(maps: Tensor, axis: int) -> Tensor:
    """Central differences, and one-sided ones at the two ends."""
    count = maps.shape[axis] - 1
    steps = maps.narrow(axis, 1, count) - maps.narrow(axis, 0, count)
    middle = (steps.narrow(axis, 1, count - 1) + steps.narrow(axis, 0, count - 1)) / 2
    return torch.cat([steps.narrow(axis, 0, 1), middle, steps.narrow(axis, count - 1, 1)], axis)


def _arcsinh(values: Tensor) -> Tensor:
    size = (values.abs() + (values * values + 1).sqrt()).log()
    return torch.where(values < 0, -size, size)


@full_precision
def guide(start: Tensor, at_infinity: Tensor, epipole: Tensor, cell: float) -> Tensor:
    """What a known motion tells the aligner about unit `start` rays, as (B, H, W, 7). A zero epipole gives zeros.

    The aligner looks for a flow f such that start(x + f) is the match of x, which lies on the epipolar plane of x.
    So f lies on a line. The channels are that line's unit normal (2) and its offset in cells, so that
    normal . f + offset = 0; the start's stretch along the plane (2) and across it; and its parallax.
    `cell` is a cell's size in radians, and the other arguments are as for `held_to`.
    """
    across = cross(at_infinity, epipole[..., None, None])
    normal, square = unit(across), dot(across, across)
    along = cross(normal, start)
    east, south = (_slope(start, axis) / cell for axis in (3, 2))
    rise_east, rise_south = dot(normal, east), dot(normal, south)
    steepness = (rise_east * rise_east + rise_south * rise_south + 0.01).sqrt()
    offset = (dot(normal, start) / cell / steepness).clamp(-FARTHEST_LINE, FARTHEST_LINE)
    sine, cosine = -dot(along, at_infinity), dot(start, at_infinity)
    parallax = angle(sine, cosine, (sine * sine + cosine * cosine).clamp_min(TINY).sqrt()) / cell
    line = rise_east / steepness, rise_south / steepness, offset
    stretch = _arcsinh(dot(along, east)), _arcsinh(dot(along, south)), steepness.log()
    channels = torch.cat([*line, *stretch, _arcsinh(2 * parallax) / 2], 1)
    return channels_last(channels * (square / (square + EPIPOLE_SINE**2)))
