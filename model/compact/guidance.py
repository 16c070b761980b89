"""The aligner's use of a guide (`resampling.guide`). Until it is trained, it changes nothing."""

import torch
from torch import Tensor, nn

from sccm.base.spec import GUIDE_CHANNELS
from sccm.model.chart import constant, full_precision, window_offsets
from sccm.model.compact.layers import silent_linear

LINE_WIDTH = 0.7  # cells


class LinePrior(nn.Module):
    """Favours the offsets of a search window that lie on the epipolar line, as far as the network trusts it."""

    def __init__(self, radius: int, features: int, hidden: int) -> None:
        super().__init__()
        offsets = window_offsets(radius)
        self.offsets = constant(torch.cat([offsets, torch.ones(len(offsets), 1)], 1).T / LINE_WIDTH)
        self.embed_head, self.trust_head = (
            silent_linear(GUIDE_CHANNELS + 2, features),
            silent_linear(hidden, 1),
        )
        self.dimming = nn.Parameter(torch.zeros(1))

    def forward(self, guide: Tensor) -> tuple[Tensor, Tensor]:
        """Each offset's cost, and the guide as features."""
        normal, offset = guide[..., :2], guide[..., 2:3]
        to_line = normal * (2 * offset * torch.rsqrt(1 + offset * offset))
        return self._costs(guide[..., :3]), self.embed_head(torch.cat([guide, to_line], -1))

    @full_precision
    def _costs(self, line: Tensor) -> Tensor:
        distances = line @ self.offsets
        return torch.log(1 + distances * distances)

    def dimmed(self, cosines: Tensor, costs: Tensor) -> Tensor:
        return 2 * cosines - 4 * self.dimming * costs

    def penalty(self, hidden: Tensor, costs: Tensor) -> Tensor:
        trust: Tensor = self.trust_head(hidden)
        return trust.float() * costs


def recentred(guide: Tensor, flow: Tensor) -> Tensor:
    """The guide for a window of cells half the size, around a `flow` in those cells."""
    offset = 2 * guide[..., 2:3] + (guide[..., :2] * flow).sum(-1, keepdim=True)
    return torch.cat([guide[..., :2], offset, guide[..., 3:]], -1)
