"""Loss terms that the compact stages share."""

import torch
from torch import Tensor
from torch.nn import functional

from sccm.trainer.objectives.base import weighted_mean


def robust(error: Tensor) -> Tensor:
    """Linear up to about 1, then logarithmic, so that lost cells do not drown the found ones."""
    return torch.log1p(error)


def window_loss(logits: tuple[Tensor, ...], offset: Tensor, weights: Tensor, radius: int) -> Tensor:
    """Cross-entropy over a search window, summed over `logits`, where the (..., 2) true offset is inside."""
    steps = torch.arange(-radius, radius + 1, device=offset.device)
    across, down = (1 - (offset[..., None] - steps).abs()).relu().unbind(-2)
    target = (down[..., :, None] * across[..., None, :]).flatten(-2)
    entropy = -sum((each.log_softmax(-1) * target).sum(-1) for each in logits)
    return weighted_mean(torch.as_tensor(entropy), weights * (offset.abs().amax(-1) <= radius))


def certainty_loss(logits: Tensor, error: Tensor, covisible: Tensor, weights: Tensor) -> Tensor:
    """Certainty is the chance that a cell is covisible and its `error`, in tolerances, is under 1."""
    target = covisible * torch.sigmoid(6 * (1 - error.detach()))
    return weighted_mean(
        functional.binary_cross_entropy_with_logits(logits, target, reduction="none"), weights
    )
