"""Supervision of the `paper` preset: RoMa's loss, as the released model was trained with it."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from sccm.geometry.sphere import ray_grid, to_uv
from sccm.model.chart import channels_last, full_precision
from sccm.model.paper.encoders import PATCH
from sccm.model.paper.network import PaperNetwork, Stages
from sccm.model.paper.refiner import SCALES
from sccm.trainer.augment import Shot
from sccm.trainer.objectives.base import Batch, Objective, targets, weighted_mean
from sccm.trainer.pairs import Example

CERTAINTY_WEIGHT = 0.01
CHARBONNIER_SCALE = 1e-4
# A cell is refined further only if the scale before brought it this near.
REACH = {8: 0.25, 4: 0.125, 2: 0.03125, 1: 0.015625}


def prepare(rng: Generator, a: Shot, b: Shot, related: bool) -> Example:
    example = {"a": a.image, "b": b.image}
    for scale in SCALES:
        rows = len(a.image) // (PATCH if scale.nominal == 16 else scale.nominal)
        truth = targets(ray_grid(rows, 2 * rows), a, b)
        example[f"truth{scale.nominal}"] = np.concatenate([to_uv(truth[..., :3]), truth[..., 3:4]], -1)
    return example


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
        self.network, self.rows, self.prepare = network, network.config.rows, prepare

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        stages = self.network.stages(self.network.encode(torch.cat([batch["a"], batch["b"]])))
        return roma_loss(batch["truth16"], batch, stages, self.network.config.anchors)
