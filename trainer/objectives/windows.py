"""The windows that the aligner trains on, one inside the other at its two resolutions, with their truth."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from sccm.geometry import sphere
from sccm.geometry.sphere import Array
from sccm.model.chart import channels_last
from sccm.model.resampling import look, rays_at, turned, unit
from sccm.trainer.objectives.base import Batch
from sccm.trainer.photometry import grey_of
from sccm.trainer.shots import Shots, halved, quantile, slips
from sccm.trainer.truth import epipolar_normals, true_matches

GUIDED_SHARE = 0.85
POSE_ERRORS = (0.2, 0.6, 1.6, 5), (0.1, 0.25, 0.5, 3)  # degrees, at each level; the last is a pose gone wrong
POSE_ERROR_SHARES = 0.35, 0.42, 0.2, 0.03
LEAST_CORNER = 1e-5


def _summed(maps: Tensor, axis: int, middle: int) -> Tensor:
    """Each three neighbours along an axis, with a weight for the middle one."""
    before, here, after = (maps.narrow(axis, start, maps.shape[axis] - 2) for start in range(3))
    return torch.add(before + after, here, alpha=middle)


def cornerness(pictures: Tensor) -> Tensor:
    """`geometry.corners.cornerness` for (N, 3, H, W)."""
    grey = functional.pad(grey_of(pictures).clamp_min(0).sqrt() / 12, (1, 1, 1, 1), "reflect")
    dx, dy = _summed(grey[..., 2:] - grey[..., :-2], 2, 2), _summed(grey[:, :, 2:] - grey[:, :, :-2], 3, 2)
    products = functional.pad(torch.cat([dx * dx, dy * dy, dx * dy], 1), (1, 1, 1, 1), "reflect")
    xx, yy, xy = _summed(_summed(products, 2, 1), 3, 1).chunk(3, 1)
    strength = ((xx + yy) / 2 - torch.hypot((xx - yy) / 2, xy)).clamp_min(LEAST_CORNER)
    return strength / (strength + quantile(strength[..., ::4, ::4].flatten(1), 0.9)[..., None, None])


def _estimated_motions(rng: Generator, motions: Array, level: int) -> tuple[Array, Array]:
    """Slightly wrong turns and epipoles for (N, 4, 3) motions. Some have no epipole, which gives no guide."""
    errors = rng.choice(POSE_ERRORS[level], len(motions), p=POSE_ERROR_SHARES)
    is_guided = (rng.random(len(motions)) < GUIDED_SHARE) & (sphere.length(motions[:, 3]) > 1e-6)
    directions = sphere.unit(motions[:, 3]) + rng.normal(0, np.radians(errors)[:, None], (len(motions), 3))
    return motions[:, :3] @ slips(rng, errors), sphere.unit(directions) * is_guided[:, None]


def _window_rays(corners: Tensor, rows: int, height: int, stride: int) -> Tensor:
    """(P, 3, K h, w) for windows `rows` wide at (P, K, 2) pixels of panoramas of `height`, one below the other."""
    steps = (torch.arange(rows // stride, device=corners.device) + 0.5) * stride
    top, left = corners.flatten(0, 1).T[..., None, None, None]
    rays = rays_at((left + steps) / height - 1, (top + steps[: len(steps) // 2, None]) * (2 / height) - 1)
    return torch.unflatten(rays, 0, corners.shape[:2]).transpose(1, 2).flatten(2, 3)


def cut_windows(
    rng: Generator, shots: Shots, lens: Tensor, shown: Tensor, sharp: Tensor, count: int
) -> Batch:
    """`count` windows of each A, as (P, count, ...). All are the same size in pixels.

    A was `shown` through a `lens`, and is `sharp` as stored. `corner` is in stride-8 cells of the level before.
    """
    pairs, rows, motions = len(shown), shown.shape[2], shots.motions()[:, 0]
    cells, shape = rows // 16, (pairs, count)  # down a window
    tops = (rng.normal(0.5, 0.3, shape).clip(0, 1) * cells).round().astype(int)
    first = np.stack([tops, rng.integers(2 * cells + 1, size=shape)], -1)
    second = rng.integers([cells // 2 + 1, cells + 1], size=(*shape, 2))
    batch = {"corner0": shots.put(first), "corner1": shots.put(second)}

    true_motions, true_epipoles = shots.put(motions), shots.put(sphere.unit(motions[:, 3])[..., None, None])

    def apart(maps: Tensor) -> Tensor:
        return torch.unflatten(maps, 2, (count, -1)).transpose(1, 2).flatten(0, 1)

    for level, corners in enumerate((8 * first, 16 * (first + second))):
        pixels, halves, centres = (
            _window_rays(shots.put(corners), rows, rows << level, n) for n in (1, 2, 8)
        )
        window = apart(look(sharp, turned(pixels, lens)) if level else look(shown, pixels))
        turns, epipoles = _estimated_motions(rng, motions.repeat(count, 0), level)
        stored = unit(turned(halves, lens))
        truth = true_matches(stored, shots.depths.unbind(1), true_motions)
        normals = epipolar_normals(turned(stored, true_motions[:, :3]), true_epipoles, truth[:, 3:])
        maps = {
            "window": window,
            "fine_truth": apart(truth),
            "fine_normals": apart(normals),
            "at_infinity": turned(apart(unit(turned(centres, lens))), shots.put(turns)),
        }
        batch |= {
            f"{name}{level}": channels_last(each).unflatten(0, shape).contiguous()
            for name, each in maps.items()
        }
        # Matches are drawn at corners, which thin things and depth edges are full of.
        batch[f"interest{level}"] = 0.5 + 3 * cornerness(halved(window))[:, 0].unflatten(0, shape)
        batch[f"epipole{level}"] = shots.put(epipoles).unflatten(0, shape)
    return batch
