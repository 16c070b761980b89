"""Supervision of the `paper` preset: RoMa's loss, as the released model was trained with it."""

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from sccm.geometry.sphere import Array
from sccm.model.chart import channels_last, full_precision
from sccm.model.paper.encoders import PATCH
from sccm.model.paper.network import PaperNetwork, Stages
from sccm.model.paper.refiner import SCALES
from sccm.model.resampling import chart_of
from sccm.trainer.objectives.base import Batch, Objective, weighted_mean
from sccm.trainer.shots import Shots, rays_on
from sccm.trainer.truth import true_matches

CERTAINTY_WEIGHT = 0.01
CHARBONNIER_SCALE = 1e-4
# A cell is refined further only if the scale before brought it this near.
REACH = {8: 0.25, 4: 0.125, 2: 0.03125, 1: 0.015625}


def frame_upright(shots: Shots) -> Batch:
    """The pictures as they are and, at each scale, the true chart coordinates and covisibility."""
    a, b = (channels_last(pictures).contiguous() for pictures in shots.pictures.unbind(1))
    batch, motions = {"a": a, "b": b}, shots.put(shots.motions()[:, 0])
    for scale in SCALES:
        rays = rays_on(a.device, a.shape[1] // (PATCH if scale.nominal == 16 else scale.nominal))
        truth = true_matches(rays.expand(len(a), -1, -1, -1), shots.depths.unbind(1), motions)
        batch[f"truth{scale.nominal}"] = channels_last(torch.cat([*chart_of(truth[:, :3]), truth[:, 3:4]], 1))
    return batch


def _certainty(logits: Tensor, target: Tensor) -> Tensor:
    return CERTAINTY_WEIGHT * functional.binary_cross_entropy_with_logits(logits[:, 0], target)


@full_precision
def roma_loss(truth16: Tensor, batch: Batch, stages: Stages, anchors: int) -> dict[str, Tensor]:
    cell = ((truth16[..., :2] + 1) / 2 * anchors).long().clamp(0, anchors - 1)
    classes = (cell[..., 1] * anchors + cell[..., 0]).flatten()
    entropy = functional.cross_entropy(stages.anchor_logits.flatten(0, 1), classes, reduction="none")
    terms = {
        "anchors": weighted_mean(entropy, truth16[..., 2].flatten()),
        "coarse_certainty": _certainty(stages.certainties[0], truth16[..., 2]),
    }
    previous = None
    for scale, warp, certainty in zip(SCALES, stages.warps[1:], stages.certainties[1:], strict=True):
        truth = batch[f"truth{scale.nominal}"]
        squared, mask = ((channels_last(warp) - truth[..., :2]) ** 2).sum(-1), truth[..., 2]
        if previous is not None:
            before = functional.interpolate(previous[:, None], mask.shape[1:], mode="nearest-exact")[:, 0]
            mask = mask * (before < REACH[scale.nominal])
        terms[f"warp{scale.nominal}"] = weighted_mean(
            (squared + (CHARBONNIER_SCALE * scale.nominal) ** 2) ** 0.25, mask
        )
        terms[f"certainty{scale.nominal}"] = _certainty(certainty, mask)
        previous = squared.detach().sqrt()
    return terms


class PaperObjective(Objective):
    def __init__(self, network: PaperNetwork) -> None:
        super().__init__()
        self.network, self.rows = network, network.config.rows

    def frame(self, rng: Generator, shots: Shots, related: Array) -> Batch:
        return frame_upright(shots)

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        stages = self.network.stages(self.network.encode(torch.cat([batch["a"], batch["b"]])))
        return roma_loss(batch["truth16"], batch, stages, self.network.config.anchors)
