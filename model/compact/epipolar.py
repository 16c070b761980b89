"""Soft epipolar priors for a pair that shares one orientation.

The epipole is the unit translation of X_b = X_a + t. A zero epipole switches every prior off.
"""

import math

import torch
from torch import Tensor

from sccm.model.chart import full_precision, norm

COARSE_SIGMA = 0.1  # radians
WINDOW_SIGMA = 0.04


@full_precision
def assignment_prior(rays: Tensor, epipole: Tensor) -> Tensor:
    """(B, N, N) log prior: a ray's match lies on the arc from that ray to the (B, 3) epipole."""
    along = epipole @ rays.T
    across = rays - along[..., None] * epipole[:, None]
    sine = norm(across)
    polar = torch.atan(along / sine)  # rises towards the epipole
    off_plane = 2 * (sine[:, :, None] * sine[:, None] - across @ across.transpose(1, 2))
    backwards = (polar[:, :, None] - polar[:, None]).relu()
    cost = (off_plane.relu() + backwards * backwards) * (epipole * epipole).sum(-1)[:, None, None]
    return -torch.log(1 + cost / COARSE_SIGMA**2)


def line_in_window(rays: Tensor, uv: Tensor, epipole: Tensor) -> tuple[Tensor, Tensor]:
    """The signed distance of targets `uv` (B, H, W, 2) from their epipolar planes, in sigmas.

    Returns it as (B, H, W, 1), and its change for a step of one cell as (B, H, W, 2).
    """
    tx, ty, tz = epipole[:, None, None].unbind(-1)
    x, y, z = rays.unbind(-1)
    nx, ny, nz = ty * z - tz * y, tz * x - tx * z, tx * y - ty * x
    scale = torch.rsqrt(nx * nx + ny * ny + nz * nz + 0.02) / WINDOW_SIGMA  # fades at the epipoles
    longitude, latitude = uv[..., 0] * math.pi, uv[..., 1] * (math.pi / 2)
    outward = nx * longitude.sin() + nz * longitude.cos()
    distance = outward * latitude.cos() + ny * latitude.sin()
    eastward = (nx * longitude.cos() - nz * longitude.sin()) * latitude.cos()
    southward = ny * latitude.cos() - outward * latitude.sin()
    slope = torch.stack([eastward, southward], -1) * (math.pi / rays.shape[0])
    return (distance * scale)[..., None], slope * scale[..., None]
