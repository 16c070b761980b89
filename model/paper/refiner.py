"""RoMa's planar convolutional refiner."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.model.chart import channels_first, channels_last, constant, full_precision, uv_of, window_offsets


class Scale(NamedTuple):
    nominal: int  # "16" is really a stride of 14
    channels: int
    embedding: int
    radius: int


SCALES = (
    Scale(16, 512, 128, 7),
    Scale(8, 512, 64, 3),
    Scale(4, 256, 32, 2),
    Scale(2, 64, 16, 0),
    Scale(1, 9, 6, 0),
)
DISPLACEMENT_GAIN = 1.25


def _read(maps: Tensor, uv: Tensor) -> Tensor:
    return functional.grid_sample(maps, uv, align_corners=False)


def local_correlation(a: Tensor, b: Tensor, uv: Tensor, offsets: Tensor) -> Tensor:
    """(B, K, H, W): each cell of A against B at its (B, H, W, 2) target plus each of (K, 2) offsets."""
    batch, channels, rows, columns = a.shape
    a = a / channels**0.5
    if rows * columns > len(offsets) * channels:
        return torch.stack([(a * _read(b, uv + offset)).sum(1) for offset in offsets], 1)
    # Sampling is linear, so on a small grid it is cheaper to sample the products than the features.
    volume = (a.flatten(2).transpose(1, 2) @ b.flatten(2)).reshape(-1, 1, rows, columns)
    return channels_first(_read(volume, uv.reshape(-1, 1, 1, 2) + offsets).reshape(batch, rows, columns, -1))


class ConvRefiner(nn.Module):
    def __init__(self, scale: Scale, rows: int, picture_rows: int, blocks: int) -> None:
        super().__init__()
        self.cells = constant(uv_of(rows, 2 * rows).float().permute(2, 0, 1))
        self.offsets = (
            constant(window_offsets(scale.radius) / torch.tensor([rows, rows / 2])) if scale.radius else None
        )
        self.step = constant(
            scale.nominal / (4 * torch.tensor([2.0 * picture_rows, picture_rows]))[:, None, None]
        )
        width = 2 * scale.channels + scale.embedding + (0 if self.offsets is None else len(self.offsets))
        self.disp_emb = nn.Conv2d(2, scale.embedding, 1)
        self.blocks = nn.Sequential(*(self._block(width) for _ in range(blocks)))
        self.out_conv = nn.Conv2d(width, 3, 1)

    @staticmethod
    def _block(width: int) -> nn.Module:
        return nn.Sequential(
            nn.Conv2d(width, width, 5, padding=2, groups=width),
            nn.BatchNorm2d(width, momentum=0.01),
            nn.ReLU(True),
            nn.Conv2d(width, width, 1),
        )

    def forward(
        self, a: Tensor, b: Tensor, warp: Tensor, certainty: Tensor, gain: float
    ) -> tuple[Tensor, Tensor]:
        """Updates the (B, 2, H, W) warp and the (B, 1, H, W) certainty logit."""
        change = self._head(self.blocks(self._evidence(a.float(), b.float(), warp, gain)))
        return warp + change[:, :2] * self.step, certainty + change[:, 2:]

    @full_precision
    def _evidence(self, a: Tensor, b: Tensor, warp: Tensor, gain: float) -> Tensor:
        uv = channels_last(warp)
        parts = [a, _read(b, uv), self.disp_emb(DISPLACEMENT_GAIN * gain * (warp - self.cells))]
        if self.offsets is not None:
            parts.append(local_correlation(a, b.detach(), uv, self.offsets))
        return torch.cat(parts, 1)

    @full_precision
    def _head(self, hidden: Tensor) -> Tensor:
        change: Tensor = self.out_conv(hidden.float())
        return change
