"""Starts for the aligner like those of `geometry.planes`, in batches: planes fitted to slightly wrong matches."""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from sccm.geometry import sphere
from sccm.geometry.planes import GUESS_CERTAINTY, MIN_CELLS, MIN_GAIN, MOST_PLANES, ROWS, TOLERANCE_DEGREES
from sccm.geometry.sphere import Array
from sccm.model.resampling import blurred, cross, length, look, turned, unit
from sccm.trainer.shots import Shots, quantile, rays_on, slips
from sccm.trainer.truth import depth_along, true_matches

GUESSES, NOISE_DEGREES, SLIP_DEGREES = 64, 0.3, 0.2


class _Cells:
    """Inverse depths in baselines, and the radians that a match moves for a unit of them. Maps are (N, 1, M)."""

    def __init__(self, rng: Generator, shots: Shots, pairs: Array, misplaced: float) -> None:
        count, put, motions = len(pairs), shots.put, shots.motions()[pairs, 0]
        depths = shots.depths.index_select(0, put(pairs)).unbind(1)
        grid, baselines = (
            rays_on(depths[0].device, ROWS).expand(count, -1, -1, -1),
            sphere.length(motions[:, 3]),
        )
        truth, ahead = (
            true_matches(grid, depths, put(motions)),
            put(sphere.unit(motions[:, 3])[..., None, None]),
        )
        inverse = (
            put(baselines[:, None, None, None]) / depth_along(depths[0], grid).clamp_min(1e-6) * truth[:, 3:4]
        )
        gain = length(cross(truth[:, :3], ahead)) / length(
            turned(grid, put(motions[:, :3])) + inverse * ahead
        )
        self.rays, self.gain, inverse = grid[0].flatten(1), gain.flatten(2), inverse.flatten(2)
        usable = truth[:, 3:4].flatten(2) * (self.gain > MIN_GAIN)
        self.weight = usable * put(rng.random(inverse.shape) ** 2) * (1 - self.rays[1] ** 2).sqrt()
        # Misplaced planes are still planes, but at other depths and slants.
        spread = rng.choice([0.1, 0.4], (count, 1, 1)) * (rng.random((count, 1, 1)) < misplaced)
        slant = put(rng.normal(0, spread / 2, (count, 1, 3))) * quantile(inverse[:, 0], 0.5)[..., None]
        inverse = (inverse * put(np.exp(rng.normal(0, spread))) + slant @ self.rays).clamp_min(0)
        noise = put(rng.normal(0, math.radians(NOISE_DEGREES), inverse.shape))
        self.inverse = inverse + noise / self.gain.clamp_min(MIN_GAIN)

    def lead(self, planes: Tensor) -> Tensor:
        """(N, K, M): how far each of (N, K, 3) planes lies in front of each cell's point, in tolerances."""
        return (planes @ self.rays - self.inverse) * self.gain / math.radians(TOLERANCE_DEGREES)

    def fit(self, shares: Tensor) -> Tensor:
        weights = shares * self.weight * self.gain**2
        moments = (weights @ (self.rays[:, None] * self.rays).flatten(0, 1).T).unflatten(2, (3, 3))
        pulls = (weights * self.inverse) @ self.rays.T
        damping = 1e-6 * torch.eye(3, device=shares.device)
        planes: Tensor = (
            torch.linalg.solve_ex(moments + damping, pulls[..., None]).result[..., 0].nan_to_num(0, 0, 0)
        )
        return planes


def _best_planes(rng: Generator, cells: _Cells, shots: Shots) -> Tensor:
    """(N, MOST_PLANES, 3), greedily. Those that explain too little are zero."""
    seeds = (
        (cells.weight[:, 0] / shots.put(rng.exponential(size=cells.weight[:, 0].shape))).topk(GUESSES).indices
    )
    tightness = shots.put(rng.choice([15.0, 60.0], (GUESSES, 1)))
    nearby = ((cells.rays.T[seeds] @ cells.rays - 1) * tightness).clamp_min(-30).exp()
    guesses = cells.fit(nearby)
    for slack in (3, 1.5):
        guesses = cells.fit(nearby / (1 + (cells.lead(guesses) / slack) ** 2) ** 2)
    for _ in range(2):
        guesses = cells.fit(cells.lead(guesses).abs() < 1)
    agree, left, planes = (cells.lead(guesses).abs() < 1).float(), cells.weight, []
    for _ in range(MOST_PLANES):
        support, best = (agree @ left.mT).max(1, keepdim=True)
        planes.append(guesses.gather(1, best.expand(-1, -1, 3)) * (support >= MIN_CELLS))
        left = left * (1 - agree.gather(1, best.expand_as(left)))
    return torch.cat(planes, 1)


def planar_starts(rng: Generator, shots: Shots, pairs: Array, rays: Tensor, misplaced: float) -> Tensor:
    """(N, 4, h, w): rays in B and a certainty, for unit rays of the numbered pairs' A. It is 0 without a plane.

    Unless a share of them is `misplaced`, the aligner learns to trust planes without looking.
    """
    cells, motions = _Cells(rng, shots, pairs, misplaced), shots.motions()[pairs, 0]
    planes = _best_planes(rng, cells, shots)
    lead = cells.lead(planes)
    votes = (cells.weight * ((lead.abs() < 1).float() - (lead > 2).float())).unflatten(2, (ROWS, -1))
    standing = blurred(votes, 1.5, 4) + 0.2 * blurred(votes, 5, 12) + 0.002 * votes.mean((2, 3), keepdim=True)
    inverse = (planes @ rays.flatten(2)).unflatten(2, rays.shape[2:]) * (look(standing, rays) > 0)
    motions[:, 3] = sphere.unit(motions[:, 3])
    wrong = shots.put(motions @ slips(rng, np.full(len(pairs), SLIP_DEGREES)))
    seen = (
        turned(rays, wrong[:, :3]) + inverse.amax(1, keepdim=True).clamp_min(0) * wrong[:, 3, :, None, None]
    )
    certainty = GUESS_CERTAINTY * planes.flatten(1).any(1)[:, None, None, None].expand_as(seen[:, :1])
    return torch.cat([unit(seen), certainty], 1)
