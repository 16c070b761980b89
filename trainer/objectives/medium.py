"""Supervision of the `medium` preset's proposer."""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from sccm.geometry import sphere
from sccm.geometry.sphere import Array
from sccm.model.chart import channels_last, full_precision, sides
from sccm.model.medium.network import MediumNetwork
from sccm.model.medium.proposer import Proposed
from sccm.model.resampling import look, turned, unit
from sccm.trainer.config import AugmentConfig
from sccm.trainer.objectives.base import Batch, Objective, sides_first, weighted_mean
from sccm.trainer.objectives.compact import assignment_loss
from sccm.trainer.shots import Shots, quantile, rays_on, tilts
from sccm.trainer.truth import depth_along, true_matches

RIGHT_MATCH, RIGHT_DIRECTION = math.cos(math.radians(4)), math.cos(math.radians(20))
SHARPNESS = 130  # of the distribution that is wanted around the other camera
LEAST_STEP = 0.1  # metres. A shorter one has no direction to learn.
LEAST_CELLS = 30  # a pair's matches are weighed as if it had so many more, so that a doorway's few count


def _camera_heights(depths: Tensor) -> Tensor:
    """(N, 1): most of what a level camera sees far under its horizon is floor, or stands on it."""
    rays = rays_on(depths.device, 16)[:, :, 10:14].expand(len(depths), -1, -1, -1)
    drops = (depth_along(depths, rays) * rays[:, 1:2]).flatten(1)
    return quantile(drops, 0.8, drops > 0).clamp(0.3, 5)


def _entropy(logits: Tensor, wanted: Tensor, weights: Tensor) -> Tensor:
    return weighted_mean(
        functional.binary_cross_entropy_with_logits(logits, wanted, reduction="none"), weights
    )


class ProposerObjective(Objective):
    def __init__(self, network: MediumNetwork, shares: AugmentConfig) -> None:
        super().__init__()
        self.proposer, self.shares, self.rows = network.proposer, shares, 2 * network.config.rows

    def frame(self, rng: Generator, shots: Shots, related: Array) -> Batch:
        """Each picture leans a little. Every tensor is (pairs, 2, ...)."""
        pictures, depths = shots.pictures.flatten(0, 1).float(), shots.depths.flatten(0, 1)
        count, other = len(pictures), np.arange(len(pictures)) ^ 1
        leans = tilts(
            rng, rng.uniform(0, self.shares.max_tilt, count) * (rng.random(count) < self.shares.tilted)
        )
        to_stored, to_other = shots.put(leans), shots.put(leans[other].mT)
        stored = turned(rays_on(pictures.device, self.proposer.rows), to_stored)
        motions = shots.motions().reshape(-1, 4, 3)
        truth = true_matches(stored, (depths, depths.index_select(0, shots.put(other))), shots.put(motions))
        steps, heights = (leans @ motions[other, 3, :, None])[..., 0], _camera_heights(depths)
        depth = depth_along(depths, stored) / heights[..., None, None]
        cells = [unit(turned(truth[:, :3], to_other)), truth[:, 3:], depth.clamp(0.1, 30).log()]
        batch = {
            "images": channels_last(look(pictures, turned(rays_on(pictures.device, self.rows), to_stored))),
            "truth": channels_last(torch.cat(cells, 1)).flatten(1, 2),
            "direction": shots.put(sphere.unit(steps)),
            "log_baseline": (shots.put(sphere.length(steps)) / heights[:, 0]).clamp_min(0.05).log(),
            "has_step": shots.put(1.0 * (related.repeat(2) & (sphere.length(steps) > LEAST_STEP))),
        }
        return {name: values.unflatten(0, (-1, 2)) for name, values in batch.items()}

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        both = {name: sides_first(values) for name, values in batch.items()}
        return self._terms(both["truth"], both, self.proposer(self.proposer.embed(both["images"])))

    @full_precision
    def _terms(self, truth: Tensor, both: Batch, found: Proposed) -> dict[str, Tensor]:
        rays, (covisible, has_depth, known, log_depth) = self.proposer.rays, truth[..., 3:].unbind(-1)
        areas = (1 - rays[:, 1] ** 2).sqrt()
        weights = (
            areas**2 * (LEAST_CELLS / ((covisible * areas**2).sum(1, keepdim=True) + LEAST_CELLS)) ** 0.75
        )
        matches = torch.cat([truth[..., :6], weights[..., None]], -1)
        is_right = covisible * ((found.warp * truth[..., :3]).sum(-1) > RIGHT_MATCH)
        # Views that share nothing teach no direction, though one may be guessed rightly.
        posed = both["has_step"] * (covisible.sum(1) > 0)
        wanted = (SHARPNESS * both["direction"] @ rays.T).softmax(-1)
        hits = both["has_step"] * ((found.direction * both["direction"]).sum(-1) > RIGHT_DIRECTION)
        return {
            "assignment": assignment_loss(found.log_p.log_softmax(-1), matches, self.proposer.rows),
            "gate": _entropy(found.gates, covisible, known),
            "certainty": 2 * _entropy(found.certainty, is_right, known),
            "depth": 2 * weighted_mean((found.log_depth - log_depth).abs(), has_depth * areas),
            "direction": 0.3 * weighted_mean(-(wanted * found.epipole.log_softmax(-1)).sum(-1), posed),
            "baseline": 0.3 * weighted_mean((found.log_baseline - both["log_baseline"]).abs(), posed),
            "trust": 0.3 * functional.binary_cross_entropy_with_logits(found.trust, torch.mul(*sides(hits))),
        }
