"""Training pairs as one of the compact model's coarse passes would see them, with their truth."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from sccm.geometry import sphere
from sccm.geometry.sphere import Array
from sccm.model.chart import channels_last
from sccm.model.resampling import dot, look, shifted, shrunk, turned, unit
from sccm.trainer.config import AugmentConfig
from sccm.trainer.objectives.base import Batch
from sccm.trainer.objectives.lenses import Lenses, choose_lenses
from sccm.trainer.objectives.planes import planar_starts
from sccm.trainer.objectives.windows import cut_windows
from sccm.trainer.photometry import grey_of, soften
from sccm.trainer.shots import Shots, halved, rays_on, write
from sccm.trainer.truth import true_matches

MATCHABLE_SCALE = 2.0  # a cell whose size changes by more counts for less
LEAST_WEIGHT = 0.15
LENS_BLUR = 1 / 3  # a variance in pixels


def _detail(images: Tensor) -> Tensor:
    grey = grey_of(images)
    (above, _, below), (left, _, right) = (shifted(grey, 1, axis) for axis in (2, 3))
    return (above + below + left + right - 4 * grey).abs()


def _interest(detail: Tensor, rays: Tensor) -> Tensor:
    """A weight for each cell: its area, and more where there is detail to match."""
    weights = 0.3 + (detail / (2 * detail.mean((2, 3), keepdim=True) + 1e-3)).clamp_max(1)
    return weights * (1 - rays[:, 1:2] ** 2).sqrt().clamp_min(0.2)


def _resemblance(rays: Tensor, source_epipole: Tensor, matches: Tensor, target_epipole: Tensor) -> Tensor:
    """A weight that falls where a cell's size changes past recognition, as on the ground underfoot.

    By the law of sines, size goes with the sine of the angle from the epipole.
    """
    ratio = ((1.003 - dot(rays, source_epipole) ** 2) / (1.003 - dot(matches, target_epipole) ** 2)).abs()
    return (MATCHABLE_SCALE**2 * torch.minimum(ratio, 1 / ratio)).clamp(LEAST_WEIGHT, 1)


def _swapped(views: Tensor) -> Tensor:
    return torch.unflatten(views, 0, (-1, 2)).flip(1).flatten(0, 1)


def _coarse_truth(shots: Shots, lenses: Lenses, images: Tensor) -> Batch:
    """Both ways and between the shown pictures: the channels of `true_matches`, and a weight."""
    motions, depths = shots.motions().reshape(-1, 4, 3), shots.depths.flatten(0, 1)
    to_stored, to_other = lenses.to_stored.flatten(0, 1), _swapped(lenses.to_shown.flatten(0, 1))
    # The direction from B's camera to A's, as each picture shows it.
    baselines = sphere.unit(shots.motions()[:, ::-1, 3]) * np.array([[-1], [1]])
    epipoles = unit(turned(shots.put(baselines.reshape(-1, 3, 1, 1)), lenses.to_shown.flatten(0, 1)))
    detail, others, batch = halved(halved(_detail(images))), _swapped(depths), {}
    for stride in (16, 8):
        rays = rays_on(images.device, images.shape[2] // stride)
        seen, flags = true_matches(unit(turned(rays, to_stored)), (depths, others), shots.put(motions)).split(
            3, 1
        )
        seen = unit(turned(seen, to_other))
        alike = torch.where(flags[:, 1:2] > 0, _resemblance(rays, epipoles, seen, _swapped(epipoles)), 1)
        truth = torch.cat([seen, flags, _interest(shrunk(detail, stride // 4), rays) * alike], 1)
        batch[f"truth{stride}"] = channels_last(truth).unflatten(0, (-1, 2)).contiguous()
    return batch


def _planar(rng: Generator, shots: Shots, lenses: Lenses, shares: AugmentConfig) -> Batch:
    """A start for each window, with a certainty of zero where it is not to be used."""
    if not shares.planar:
        return {}
    count, rays = 1 + shares.extra_windows, rays_on(shots.pictures.device, shots.pictures.shape[3] // 16)
    has_baseline = sphere.length(shots.motions()[:, 0, 3]).repeat(count) > 1e-6
    starts = rays.new_zeros(len(has_baseline), 4, *rays.shape[2:])
    if (windows := np.flatnonzero(has_baseline & (rng.random(len(starts)) < shares.planar))).size:
        stored = unit(turned(rays, lenses.to_stored[:, 0].index_select(0, shots.put(windows // count))))
        write(starts, windows, planar_starts(rng, shots, windows // count, stored, shares.misplaced))
    return {"planar": channels_last(starts).unflatten(0, (-1, count))}


def frame_pairs(rng: Generator, shots: Shots, related: Array, shares: AugmentConfig) -> Batch:
    """The network sees pictures of half the shots' height. Every tensor has the pairs as its first axis."""
    lenses, pictures = choose_lenses(rng, shots, related, shares), shots.pictures.flatten(0, 1).float()
    images = halved(pictures)
    plain_b = images[1::2].clone()
    if (bent := np.flatnonzero(~lenses.is_plain)).size:
        at, rays = shots.put(bent), rays_on(images.device, images.shape[2])
        # As `resampling.shown`, but blurring in place.
        smooth = soften(pictures.index_select(0, at), np.full(len(bent), LENS_BLUR))
        write(images, bent, look(smooth, turned(rays, lenses.to_stored.flatten(0, 1).index_select(0, at))))
    return {
        "images": channels_last(images).unflatten(0, (-1, 2)),
        "epipole": lenses.epipole,
        "to_stored": lenses.to_stored[:, 1],
        "source0": channels_last(plain_b),
        "source1": channels_last(pictures[1::2]),
        **_coarse_truth(shots, lenses, images),
        **_planar(rng, shots, lenses, shares),
        **cut_windows(
            rng, shots, lenses.to_stored[:, 0], images[::2], pictures[::2], 1 + shares.extra_windows
        ),
    }
