"""`geometry.depth` for batches on the training device. Maps and rays are (N, C, H, W)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sccm.geometry.depth import OCCLUSION_TOLERANCE, SMOOTH_STEP
from sccm.geometry.warp import MIN_EPIPOLE_SINE
from sccm.model.resampling import chart_of, cross, length, turned


def nearest_along(maps: Tensor, u: Tensor, v: Tensor) -> Tensor:
    rows, columns = maps.shape[2:]
    row, column = ((v + 1) * (rows / 2)).long().clamp(0, rows - 1), ((u + 1) * (columns / 2)).long() % columns
    return maps.flatten(2).gather(2, (row * columns + column).flatten(2)).reshape(u.shape)


def depth_along(depths: Tensor, rays: Tensor) -> Tensor:
    """Interpolated on a surface, and the nearest cell's at an edge or a hole."""
    (u, v), (rows, columns) = chart_of(rays), depths.shape[2:]
    x, y = (u + 1) * (columns / 2) - 0.5, (v + 1) * (rows / 2) - 0.5
    left, top = x.floor(), y.floor()
    # Reading the four cells spares a copy of the whole map that is continued across the seam.
    across, down = torch.cat([left, left + 1], 1), torch.cat([top, top + 1], 1).clamp(0, rows - 1)
    across = across - columns * ((across + 0.5) / columns).floor()
    cells = (down.long() * columns)[:, :, None] + across.long()[:, None]
    upper, lower = depths.flatten(1).gather(1, cells.flatten(1)).reshape(cells.shape).unbind(1)
    mixed, nearer = upper.lerp(lower, y - top), torch.where(y - top < 0.5, upper, lower)
    blended = mixed[:, :1].lerp(mixed[:, 1:], x - left)
    nearest = torch.where(x - left < 0.5, nearer[:, :1], nearer[:, 1:])
    return torch.where((blended - nearest).abs() < SMOOTH_STEP * nearest, blended, nearest)


def true_matches(rays: Tensor, depths: Sequence[Tensor], motions: Tensor) -> Tensor:
    """Six channels for A's unit rays: the ray in B, and whether it is covisible, has a depth, and is known at all.

    `depths` are A's and B's, and `motions` are (N, 4, 3), as from `Shots.motions`.
    """
    depth = depth_along(depths[0], rays)
    points = turned(rays * depth, motions)
    distance = length(points)
    seen, has_depth = points / distance, depth > 0
    found = depth_along(depths[1], seen)
    covisible = has_depth & ((found - distance).abs() < OCCLUSION_TOLERANCE * found)
    known = (depth < 0) | (has_depth & (found != 0))
    return torch.cat([seen, torch.cat([covisible, has_depth, known], 1).float()], 1)


def epipolar_normals(at_infinity: Tensor, epipoles: Tensor, flags: Tensor) -> Tensor:
    """Where the depth is unknown, the pose still gives the plane that the match lies in. Elsewhere, zeros.

    `at_infinity` holds A's unit rays in B's frame, and `flags` the last three channels of `true_matches`.
    """
    across = cross(at_infinity, epipoles)
    sine = length(across)
    return across / sine * ((sine > MIN_EPIPOLE_SINE) & (flags[:, 1:].amax(1, keepdim=True) == 0))
