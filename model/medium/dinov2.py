"""A frozen DINOv2, run straight from its safetensors file. Its weights reach an export unchanged."""

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional

from sccm.base.errors import ModelError
from sccm.model.chart import channels_first, constant
from sccm.model.config import ProposerConfig
from sccm.model.paper.encoders import PATCH
from sccm.model.shipped import dinov2_path
from sccm.model.spa import attend

HEAD_WIDTH = 64
_POSITIONS = "embeddings.position_embeddings"


def _bicubic(side: int, count: int) -> Tensor:
    """The (count, side) matrix of `resize_positions` along one axis."""
    units = torch.eye(side)[None, :, :, None]
    return functional.interpolate(units, scale_factor=((count + 0.1) / side, 1), mode="bicubic")[0, ..., 0].T


class TappedDinov2(nn.Module):
    """Gives the patch tokens after each of the config's `taps`, normalised and side by side."""

    def __init__(self, config: ProposerConfig) -> None:
        super().__init__()
        try:
            weights = load_file(path := dinov2_path(config.dinov2))
        except (SafetensorError, OSError) as error:
            raise ModelError(f"{path} is damaged ({error}). Download it again.") from error
        last = weights.get(f"encoder.layer.{max(config.taps)}.norm1.weight")
        if last is None or len(last) != config.dinov2_width:
            raise ModelError(
                f"{path} is not a DINOv2 of width {config.dinov2_width} with {max(config.taps) + 1} layers. "
                f"This model needs {config.dinov2}."
            )
        for name, values in weights.items():
            self.register_buffer(name.replace(".", "_"), values.float(), persistent=False)
        self.rows, self.taps, cells = config.rows, config.taps, config.rows // PATCH
        side = round((weights[_POSITIONS].shape[1] - 1) ** 0.5)
        self.down, self.across = constant(_bicubic(side, cells)), constant(_bicubic(side, 2 * cells))
        self.mean = constant(255 * torch.tensor([0.485, 0.456, 0.406]))
        self.deviation = constant(255 * torch.tensor([0.229, 0.224, 0.225]))

    def _of(self, name: str) -> Tensor:
        return self.get_buffer(name.replace(".", "_"))

    def _layer(self, tokens: Tensor, number: int) -> Tensor:
        def of(name: str) -> Tensor:
            return self._of(f"encoder.layer.{number}.{name}")

        def linear(values: Tensor, name: str) -> Tensor:
            return functional.linear(values, of(f"{name}.weight"), of(f"{name}.bias"))

        def normalised(values: Tensor, name: str) -> Tensor:
            return functional.layer_norm(
                values, values.shape[-1:], of(f"{name}.weight"), of(f"{name}.bias"), 1e-6
            )

        before = normalised(tokens, "norm1")
        query, key, value = (
            linear(before, f"attention.attention.{part}").unflatten(-1, (-1, HEAD_WIDTH)).transpose(1, 2)
            for part in ("query", "key", "value")
        )
        attended = attend(query, key, value, None).transpose(1, 2).flatten(2)
        tokens = tokens + of("layer_scale1.lambda1") * linear(attended, "attention.output.dense")
        hidden = functional.gelu(linear(normalised(tokens, "norm2"), "mlp.fc1"))
        return tokens + of("layer_scale2.lambda1") * linear(hidden, "mlp.fc2")

    def _positions(self) -> Tensor:
        table, side = self._of(_POSITIONS), self.down.shape[1]
        grid = (self.down @ table[0, 1:].reshape(side, -1)).reshape(len(self.down), side, -1)
        return torch.cat([table[:, :1], (self.across @ grid).flatten(0, 1)[None]], 1)

    def forward(self, images: Tensor) -> Tensor:
        """(B, H, 2H, 3) RGB in 0 to 255, of any H, to (B, N, C)."""
        pictures = channels_first((images.float() - self.mean) / self.deviation)
        pictures = functional.interpolate(pictures, (self.rows, 2 * self.rows), mode="bilinear")
        stem = (self._of(f"embeddings.patch_embeddings.projection.{part}") for part in ("weight", "bias"))
        patches = functional.conv2d(pictures, next(stem), next(stem), PATCH).flatten(2).transpose(1, 2)
        first = self._of("embeddings.cls_token").expand(images.shape[0], -1, -1)
        tokens, tapped = torch.cat([first, patches.float()], 1) + self._positions(), []
        for number in range(max(self.taps) + 1):
            tokens = self._layer(tokens, number)
            if number in self.taps:
                tapped.append(functional.layer_norm(tokens[:, 1:], tokens.shape[-1:]))
        return torch.cat(tapped, -1)
