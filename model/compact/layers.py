"""Small pieces that the compact stages share."""

import torch
from torch import Tensor, nn

from sccm.model.chart import channels_first, channels_last, wrap


class ResidualConvs(nn.Module):
    """A 1x1 convolution and residual 3x3 ones, on planar (B, H, W, C) values."""

    def __init__(self, inputs: int, width: int, dilations: tuple[int, ...]) -> None:
        super().__init__()
        self.entry = nn.Conv2d(inputs, width, 1)
        self.convs = nn.ModuleList(nn.Conv2d(width, width, 3, 1, step, step) for step in dilations)

    def forward(self, values: Tensor) -> Tensor:
        maps = self.entry(channels_first(values)).relu()
        for conv in self.convs:
            maps = (maps + conv(maps)).relu()
        return channels_last(maps)


class RingConvs(ResidualConvs):
    """The same around the sphere: the input is continued as far as the convolutions can see."""

    def __init__(self, inputs: int, width: int, dilations: tuple[int, ...]) -> None:
        super().__init__(inputs, width, dilations)
        self.margin = sum(dilations)

    def forward(self, values: Tensor) -> Tensor:
        wrapped = channels_last(wrap(channels_first(values), self.margin))
        return super().forward(wrapped)[:, :, self.margin : -self.margin]


def silent_linear(inputs: int, outputs: int) -> nn.Linear:
    """A head that starts by changing nothing."""
    head = nn.Linear(inputs, outputs)
    nn.init.zeros_(head.weight)
    nn.init.zeros_(head.bias)
    return head


def join(*values: Tensor) -> Tensor:
    """Concatenate channels in the first one's precision."""
    return torch.cat([part.to(values[0].dtype) for part in values], -1)
