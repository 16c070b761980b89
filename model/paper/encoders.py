"""The frozen DINOv2 and the trained VGG19."""

import os
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.base.errors import ModelError, require
from sccm.model.chart import constant
from sccm.model.config import PaperConfig

PATCH = 14
VGG_STAGES = ((64, 2), (128, 2), (256, 4), (512, 4))  # channels and convolutions, at strides 1, 2, 4 and 8


def resize_positions(table: Tensor, rows: int, columns: int) -> Tensor:
    """(1, 1 + n^2, C) for another grid: by scale factors with 0.1 added and no antialiasing, as RoMa does."""
    side = round((table.shape[1] - 1) ** 0.5)
    grid = table[:, 1:].transpose(1, 2).unflatten(2, (side, side))
    grid = functional.interpolate(
        grid, scale_factor=((rows + 0.1) / side, (columns + 0.1) / side), mode="bicubic"
    )
    return torch.cat([table[:, :1], grid.flatten(2).transpose(1, 2)], 1)


def _pretrained(config: PaperConfig) -> Any:
    transformers = require("transformers", "paper")
    if config.dinov2 == "random":
        shape = transformers.Dinov2Config(
            hidden_size=config.dinov2_width,
            num_hidden_layers=config.dinov2_layers,
            num_attention_heads=max(1, config.dinov2_width // 64),
            image_size=518,
            patch_size=PATCH,
        )
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            return transformers.Dinov2Model(shape)
    source = os.environ.get("SCCM_DINOV2") or config.dinov2  # a checkpoint travels, and its folders do not
    try:
        model = transformers.Dinov2Model.from_pretrained(source, use_safetensors=True, dtype=torch.float32)
    except (OSError, ValueError) as error:
        raise ModelError(
            f"DINOv2 cannot be loaded from {source} ({str(error).splitlines()[0]}). "
            "Without access to the hub, download it elsewhere and give its folder as --dinov2 or SCCM_DINOV2."
        ) from error
    if (model.config.hidden_size, model.config.num_hidden_layers) != (
        config.dinov2_width,
        config.dinov2_layers,
    ):
        raise ModelError(
            f"{source} is not of width {config.dinov2_width} with {config.dinov2_layers} layers."
        )
    return model


class Dinov2(nn.Module):
    def __init__(self, config: PaperConfig) -> None:
        super().__init__()
        model, rows = _pretrained(config).requires_grad_(False), config.rows // PATCH
        self.patches = model.embeddings.patch_embeddings.projection
        self.class_token = model.embeddings.cls_token
        self.positions = constant(resize_positions(model.embeddings.position_embeddings, rows, 2 * rows))
        self.layers, self.norm = model.encoder.layer, model.layernorm
        self.eval()

    def train(self, mode: bool = True) -> "Dinov2":
        return super().train(False)

    def forward(self, images: Tensor) -> Tensor:
        """(B, 3, H, W) normalised pictures to the last block's patch tokens, (B, C, H / 14, W / 14)."""
        patches = self.patches(images)
        tokens = torch.cat(
            [self.class_token.expand(images.shape[0], -1, -1), patches.flatten(2).transpose(1, 2)], 1
        )
        tokens = tokens + self.positions
        for layer in self.layers:
            out = layer(tokens)
            tokens = out[0] if isinstance(out, tuple) else out
        maps: Tensor = self.norm(tokens)[:, 1:].transpose(1, 2).reshape(patches.shape)
        return maps


class Vgg(nn.Module):
    """Its layers are numbered as torchvision's VGG19 with batch norm."""

    def __init__(self, thinning: int) -> None:
        super().__init__()
        self.layers, inputs = nn.ModuleList(), 3
        for channels, count in VGG_STAGES:
            for _ in range(count):
                conv = nn.Conv2d(inputs, inputs := channels // thinning, 3, padding=1)
                nn.init.kaiming_normal_(conv.weight, mode="fan_out", nonlinearity="relu")
                assert conv.bias is not None
                nn.init.zeros_(conv.bias)
                self.layers.extend([conv, nn.BatchNorm2d(inputs), nn.ReLU(True)])
            self.layers.append(nn.MaxPool2d(2))

    def forward(self, maps: Tensor) -> list[Tensor]:
        """The maps at strides 8, 4, 2 and 1."""
        taps = []
        for layer in self.layers[:-1]:
            if isinstance(layer, nn.MaxPool2d):
                taps.append(maps)
            maps = layer(maps)
        return [maps, *reversed(taps)]
