"""Small pieces that the compact stages share."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.model.chart import channels_first, channels_last


def _through(convs: nn.ModuleList, maps: Tensor) -> Tensor:
    for conv in convs:
        maps = (maps + conv(maps)).relu()
    return channels_last(maps)


class ResidualConvs(nn.Module):
    """A 1x1 convolution and residual 3x3 ones, on planar (B, H, W, C) values."""

    def __init__(self, inputs: int, width: int, dilations: tuple[int, ...]) -> None:
        super().__init__()
        self.entry = nn.Conv2d(inputs, width, 1)
        self.convs = nn.ModuleList(nn.Conv2d(width, width, 3, 1, step, step) for step in dilations)

    def forward(self, values: Tensor) -> Tensor:
        return _through(self.convs, self.entry(channels_first(values)).relu())


class RingConvs(ResidualConvs):
    """The same around the sphere: the input is continued as far as the convolutions can see."""

    def __init__(self, inputs: int, width: int, dilations: tuple[int, ...]) -> None:
        super().__init__(inputs, width, dilations)
        self.margin = sum(dilations)

    def forward(self, values: Tensor) -> Tensor:
        wrapped = torch.cat([values[:, :, -self.margin :], values, values[:, :, : self.margin]], 2)
        return super().forward(wrapped)[:, :, self.margin : -self.margin]


class SilentConvs(nn.Module):
    """Residual 3x3 convolutions that start by changing nothing in values that are not negative."""

    def __init__(self, width: int, count: int) -> None:
        super().__init__()
        self.convs = nn.ModuleList(nn.Conv2d(width, width, 3, 1, 1) for _ in range(count))
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, values: Tensor) -> Tensor:
        return _through(self.convs, channels_first(values))


class Surroundings(nn.Module):
    """Adds what is seen at half the resolution and from farther off. It too starts by changing nothing."""

    def __init__(self, width: int) -> None:
        super().__init__()
        far = 3 * width // 2
        self.down, self.far = nn.Conv2d(width, far, 2, 2), ResidualConvs(far, far, (1, 2, 3))
        self.up, self.mix = silent_linear(far, width), SilentConvs(width, 2)

    def forward(self, values: Tensor) -> Tensor:
        far = self.far(channels_last(self.down(channels_first(values)).relu()))
        mixed: Tensor = self.mix(values + doubled(self.up(far)))
        return mixed


def enlarged(values: Tensor, factor: float) -> Tensor:
    """Planar (B, H, W, C) values at a finer resolution."""
    return channels_last(functional.interpolate(channels_first(values), scale_factor=factor, mode="bilinear"))


def doubled(values: Tensor) -> Tensor:
    return enlarged(values, 2.0)


def blocks(values: Tensor) -> Tensor:
    """(B, H, W, C) as (B, H / 2, W / 2, 4, C)."""
    batch, rows, columns, width = values.shape
    pairs = values.reshape(batch, rows // 2, 2, columns // 2, 2 * width)  # runtimes are slow on six axes
    return pairs.transpose(2, 3).reshape(batch, rows // 2, columns // 2, 4, width)


def silent_linear(inputs: int, outputs: int) -> nn.Linear:
    """A head that starts by changing nothing."""
    head = nn.Linear(inputs, outputs)
    nn.init.zeros_(head.weight)
    nn.init.zeros_(head.bias)
    return head


def join(*values: Tensor) -> Tensor:
    """Concatenate channels in the first one's precision."""
    return torch.cat([part.to(values[0].dtype) for part in values], -1)
