"""`geometry.zoom` for batches on the training device, and the lenses that training pairs are shown through."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from sccm.geometry import sphere
from sccm.geometry.sphere import Array
from sccm.geometry.zoom import MAX_ZOOM, MIN_ZOOM
from sccm.model.resampling import dot, turned
from sccm.trainer.config import AugmentConfig
from sccm.trainer.shots import Shots, quantile, rays_on, slips, tilts
from sccm.trainer.truth import true_matches


class Lenses(NamedTuple):
    """For both views of P pairs. Each map is a matrix over a shift, as in `Lens.affine`."""

    to_stored: Tensor  # (P, 2, 4, 3)
    to_shown: Tensor
    epipole: Tensor  # (P, 3), zero for a pair that is not guided
    is_plain: Array  # (P, 2)


def _zoom_maps(axes: Tensor, factors: Tensor) -> Tensor:
    """(..., 4, 3) for (..., 1, 3) axes and (..., 1, 1) factors."""
    cosh, sinh = (factors + 1 / factors) / 2, (factors - 1 / factors) / 2
    return torch.cat([torch.eye(3, device=axes.device) + (cosh - 1) * axes.mT * axes, sinh * axes], -2)


def _near_field_zooms(rng: Generator, shots: Shots, turns: Tensor, epipoles: Tensor) -> Tensor:
    """(P, 1): half of the zoom that brings some of the nearer things to one size."""
    rays = rays_on(turns.device, 16)[:, :, 3:-3].expand(len(turns), -1, -1, -1)
    truth = true_matches(rays, shots.depths.unbind(1), shots.put(shots.motions()[:, 0]))
    alongs = (dot(each, epipoles[..., None, None]) for each in (rays, turned(truth[:, :3], turns.mT)))
    before, after = ((1 - along + 1e-6) / (1 + along + 1e-6) for along in alongs)
    shares, covisible = shots.put(rng.uniform(0.3, 0.9, (len(turns), 1))), truth[:, 3].flatten(1) > 0
    both = quantile((before / after).abs().sqrt().flatten(1), shares, covisible)
    return torch.where(both.isfinite() & (both >= MIN_ZOOM), both.sqrt().clamp_max(MAX_ZOOM), 1)


def choose_lenses(rng: Generator, shots: Shots, related: Array, shares: AugmentConfig) -> Lenses:
    """A guided pair's turn and epipole are as wrong as a first pass's. Of the others, some have B tilted."""
    count, motions = len(related), shots.motions()[:, 0]
    is_guided = rng.random(count) < shares.guided
    leans = rng.uniform(0, shares.max_tilt, count) * (rng.random(count) < shares.tilted)
    roughness = rng.choice([0.5, 1.5, 6], count, p=[0.5, 0.38, 0.12])
    turns = np.where(is_guided[:, None, None], slips(rng, roughness) @ motions[:, :3], tilts(rng, leans))
    has_baseline = related & (sphere.length(motions[:, 3]) > 1e-6)
    directions = sphere.unit((turns @ motions[:, 3, :, None])[..., 0]) * has_baseline[:, None]
    has_epipole = is_guided & (rng.random(count) >= 0.12)
    errors = rng.normal(0, np.radians(1.5 * roughness)[:, None], (count, 3))
    epipoles = shots.put(sphere.unit(directions + errors) * has_epipole[:, None])
    is_zoomed = has_epipole & has_baseline & (rng.random(count) < shares.zoomed)

    both = shots.put(np.stack([np.broadcast_to(np.eye(3), turns.shape), turns], 1))
    zooms = torch.ones_like(epipoles[:, :1])
    if is_zoomed.any():
        zooms = torch.where(
            shots.put(is_zoomed[:, None]), _near_field_zooms(rng, shots, both[:, 1], epipoles), 1
        )
    axes, zooms = torch.stack([-epipoles, epipoles], 1)[:, :, None], zooms[..., None, None]
    back = _zoom_maps(axes, 1 / zooms)
    to_shown = torch.cat([both.mT @ back[:, :, :3], back[:, :, 3:]], 2)
    is_plain = np.column_stack([~is_zoomed, ~is_guided & (leans == 0)])
    return Lenses(_zoom_maps(axes, zooms) @ both, to_shown, epipoles, is_plain)
