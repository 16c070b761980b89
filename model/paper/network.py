"""The `paper` preset: DINOv2 and VGG features, the shared coarse stage, and RoMa's decoder and refiners."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.model.chart import channels_first, channels_last, constant, sides, to_rays
from sccm.model.coarse import CoarseStage
from sccm.model.config import PaperConfig
from sccm.model.interface import Network
from sccm.model.paper.decoder import AnchorDecoder
from sccm.model.paper.encoders import PATCH, VGG_STAGES, Dinov2, Vgg
from sccm.model.paper.refiner import SCALES, ConvRefiner


class Stages(NamedTuple):
    anchor_logits: Tensor  # (B, N, anchors^2)
    warps: list[Tensor]  # (B, 2, h, w): the decoder's, then each refiner's
    certainties: list[Tensor]  # (B, 1, h, w) logits


class PaperNetwork(Network):
    config: PaperConfig
    feature_count = len(SCALES)

    def __init__(self, config: PaperConfig, frozen: nn.Module | None = None) -> None:
        super().__init__()
        self.config = config
        self.rows = config.rows // PATCH
        width = config.coarse.width
        thin = config.thinning
        scales = [scale._replace(channels=max(9, scale.channels // thin)) for scale in SCALES]
        scales[0] = scales[0]._replace(channels=width)
        sources = [config.dinov2_width, *(channels // thin for channels, _ in reversed(VGG_STAGES))]
        self.mean = constant(255 * torch.tensor([0.485, 0.456, 0.406]))
        self.deviation = constant(255 * torch.tensor([0.229, 0.224, 0.225]))
        self.frozen, self.vgg = frozen or Dinov2(config), Vgg(thin)
        self.projections, self.refiners = nn.ModuleDict(), nn.ModuleDict()
        for scale, source in zip(scales, sources, strict=True):
            name, rows = str(scale.nominal), self.rows if scale is scales[0] else config.rows // scale.nominal
            self.projections[name] = nn.Sequential(
                nn.Conv2d(source, scale.channels, 1), nn.BatchNorm2d(scale.channels)
            )
            self.refiners[name] = ConvRefiner(scale, rows, config.rows, config.refiner_blocks)
        self.input_proj = nn.Linear(width, width)
        self.coarse = CoarseStage(config.coarse, self.rows)
        self.decoder = AnchorDecoder(self.rows, width, config.decoder_blocks, config.anchors)

    def encode(self, images: Tensor) -> tuple[Tensor, ...]:
        pictures = channels_first((images.float() - self.mean) / self.deviation)
        with torch.no_grad():
            semantic = self.frozen(pictures)
        # In training the batch is [A; B], and each side has its own batch statistics, as released.
        first, *rest = (
            torch.cat([project(side) for side in maps.chunk(2)]) if self.training else project(maps)
            for project, maps in zip(self.projections.values(), [semantic, *self.vgg(pictures)], strict=True)
        )
        return channels_last(first).flatten(1, 2), *rest

    def stages(self, features: tuple[Tensor, ...]) -> Stages:
        def as_maps(tokens: Tensor) -> Tensor:
            return channels_first(tokens.unflatten(1, (self.rows, -1)))

        tokens, *finer = features
        logits, warp, certainty = self.decoder(self.coarse(self.input_proj(tokens)).log_p, sides(tokens)[0])
        warps, certainties = [as_maps(warp)], [as_maps(certainty)]
        gain = 1.0 if self.training else self.config.inference_displacement_gain
        for refiner, maps in zip(self.refiners.values(), [as_maps(tokens), *finer], strict=True):
            state = [warps[-1], certainties[-1]]
            if len(warps) > 1:
                state = [
                    functional.interpolate(part.detach(), maps.shape[-2:], mode="bilinear") for part in state
                ]
            warp, certainty = refiner(*sides(maps), *state, gain)
            warps.append(warp)
            certainties.append(certainty)
        return Stages(logits, warps, certainties)

    def match(self, features: tuple[Tensor, ...], epipole: Tensor | None = None) -> tuple[Tensor, Tensor]:
        stages = self.stages(features)
        uv = channels_last(stages.warps[-1])
        inside = uv.abs().amax(-1) <= 1
        return to_rays(uv.clamp(-1, 1)), stages.certainties[-1].sigmoid()[:, 0] * inside

    def warps_by_stage(self, features: tuple[Tensor, ...]) -> dict[str, Tensor]:
        names = ["coarse", *(f"refiner {name}" for name in self.refiners)]
        warps = self.stages(features).warps
        return {
            name: to_rays(channels_last(warp).clamp(-1, 1)) for name, warp in zip(names, warps, strict=True)
        }
