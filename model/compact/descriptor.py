"""Descriptors for matching across scales: the frozen features, projected so that viewpoint matters less."""

from torch import Tensor, nn

from sccm.model.chart import unit
from sccm.model.compact.efficientnet import TAP_CHANNELS
from sccm.model.compact.layers import blocks, join, silent_linear

LAST_DESCRIBED_BLOCK = 10


class DescriptorHead(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        inputs = 4 * TAP_CHANNELS[1] + TAP_CHANNELS[2] + TAP_CHANNELS[3]
        self.project, self.hidden = nn.Linear(inputs, width), nn.Linear(inputs, 2 * width)
        self.correct = silent_linear(2 * width, width)

    def forward(self, taps: list[Tensor]) -> Tensor:
        at8, early16, late16 = taps
        features = join(blocks(at8).flatten(3), early16, late16)
        return unit((self.project(features) + self.correct(self.hidden(features).relu())).float())
