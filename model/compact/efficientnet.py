"""The frozen EfficientNet-Lite0, with batch norm folded into its convolutions."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.model.chart import constant, wrap
from sccm.model.shipped import ENCODER_SHA256, NORM_EPSILON, encoder_path

SHA256 = ENCODER_SHA256
MARGIN = 32
TAPS = {2: 4, 4: 8, 7: 16, 10: 16, 14: 32}  # block: stride
TAP_CHANNELS = (24, 40, 80, 112, 192)
# Each halving shifts the grid by half a cell. Padding these on alternate sides keeps the taps centred.
_HALVING_PADS_BEFORE = {1: True, 3: False, 5: True, 11: False}
_FUSES_BF16 = torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()


class _FoldedConv(nn.Module):
    """A convolution with its batch norm, and ReLU6 unless it is a projection."""

    def __init__(
        self, weights: dict[str, Tensor], conv: str, norm: str, stride: int = 1, pads_before: bool = True
    ) -> None:
        super().__init__()
        kernel = weights[f"{conv}.weight"]
        scale = weights[f"{norm}.weight"] * torch.rsqrt(weights[f"{norm}.running_var"] + NORM_EPSILON)
        self.weight = constant(kernel * scale[:, None, None, None])
        self.bias = constant(weights[f"{norm}.bias"] - weights[f"{norm}.running_mean"] * scale)
        half = kernel.shape[-1] // 2
        self.stride, self.groups = [stride] * 2, len(kernel) if kernel.shape[1] == 1 else 1
        self.padding = [half * pads_before] * 2
        self.uneven_padding = None if pads_before else (half - 1, half, half - 1, half)
        self.sources = conv, norm
        self.clipped = "project" not in conv

    def forward(self, maps: Tensor) -> Tensor:
        if self.uneven_padding:
            maps = functional.pad(maps, self.uneven_padding)
        if self.clipped and maps.is_cpu and torch.is_autocast_enabled("cpu") and _FUSES_BF16:
            # On its own, a bf16 clamp takes longer than the convolution before it.
            operands = (part.bfloat16() for part in (maps, self.weight, self.bias))
            fused: Tensor = torch.ops.mkldnn._convolution_pointwise(
                *operands, self.padding, self.stride, [1, 1], self.groups, "hardtanh", [0.0, 6.0], None
            )
            return fused
        maps = functional.conv2d(maps, self.weight, self.bias, self.stride, self.padding, groups=self.groups)
        return maps.clamp(0, 6) if self.clipped else maps


class _InvertedResidual(nn.Module):
    def __init__(self, weights: dict[str, Tensor], index: int) -> None:
        super().__init__()
        name, halves = f"_blocks.{index}", index in _HALVING_PADS_BEFORE
        expand = [_FoldedConv(weights, f"{name}._expand_conv", f"{name}._bn0")] if index else []
        depthwise = _FoldedConv(
            weights,
            f"{name}._depthwise_conv",
            f"{name}._bn1",
            1 + halves,
            _HALVING_PADS_BEFORE.get(index, True),
        )
        project = _FoldedConv(weights, f"{name}._project_conv", f"{name}._bn2")
        self.layers = nn.Sequential(*expand, depthwise, project)

    def forward(self, maps: Tensor) -> Tensor:
        out: Tensor = self.layers(maps)
        return out + maps if out.shape == maps.shape else out


class EfficientNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        weights = torch.load(encoder_path(), map_location="cpu", weights_only=True)
        self.stem = _FoldedConv(weights, "_conv_stem", "_bn0", 2)
        self.blocks = nn.ModuleList(_InvertedResidual(weights, index) for index in range(max(TAPS) + 1))

    def forward(self, images: Tensor) -> list[Tensor]:
        """(B, 3, H, W) in [-1, 1] to one map for each of `TAPS`."""
        return self.of_strip(wrap(images, MARGIN))

    def of_strip(self, images: Tensor, last_block: int = max(TAPS)) -> list[Tensor]:
        """The same for pictures that already have a `MARGIN` at each side, which the maps leave out."""
        maps, taps = self.stem(images.contiguous(memory_format=torch.channels_last)), []
        for index, block in enumerate(self.blocks[: last_block + 1]):
            maps = block(maps)
            if index in TAPS:
                margin = MARGIN // TAPS[index]
                taps.append(maps[..., margin:-margin])
        return taps
