"""The `compact` preset: EfficientNet features, the shared coarse stage, and two light refiners."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.model import chart
from sccm.model.chart import channels_first, channels_last, full_precision, unit
from sccm.model.coarse import CoarseStage
from sccm.model.compact.aligner import Aligner
from sccm.model.compact.decoder import CoarseWarp, Decoder
from sccm.model.compact.efficientnet import TAP_CHANNELS, EfficientNet
from sccm.model.compact.epipolar import assignment_prior
from sccm.model.compact.layers import RingConvs, blocks, join, silent_linear
from sccm.model.compact.layout import LayoutHead, LayoutMaps
from sccm.model.compact.refiner import Refinement, RefinerStep, Volume
from sccm.model.config import CompactConfig
from sccm.model.interface import Network

MID_GREY = 0.45
DESCRIBED_BLOCK, DESCRIBED_TAP = 10, 3  # the encoder's last at a stride of 16


class Stages(NamedTuple):
    gates: Tensor
    coarse: CoarseWarp
    refinements: list[Refinement]


def _doubled(values: Tensor) -> Tensor:
    return channels_last(chart.double(channels_first(values)))


@full_precision
def _exposed(images: Tensor) -> Tensor:
    """A gamma that brings the mean to mid grey, then the encoder's range."""
    values = (channels_first(images.float()) + 1) / 256
    gamma = math.log(MID_GREY) / values.mean((1, 2, 3), keepdim=True).clamp(0.1, 0.65).log()
    return torch.exp(values.log() * gamma) * 2 - 1


def _normalised(taps: list[Tensor]) -> list[Tensor]:
    return [functional.layer_norm(channels_last(tap), tap.shape[1:2]) for tap in taps]


class CompactNetwork(Network):
    config: CompactConfig
    feature_count = 2

    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        self.config = config
        rows, width, fine_width = config.rows // 16, config.coarse.width, config.refiner_width
        self.frozen = EfficientNet()
        self.to_tokens = nn.Linear(4 * TAP_CHANNELS[1] + sum(TAP_CHANNELS[2:]), width)
        self.to_detail = RingConvs(4 * TAP_CHANNELS[0] + TAP_CHANNELS[1], fine_width, (1,))
        self.coarse = CoarseStage(config.coarse, rows)
        self.decoder = Decoder(rows, width)
        self.hand_down = nn.Linear(width, fine_width)
        self.fuse = RingConvs(2 * fine_width, fine_width, (1,))
        self.describe = nn.Linear(fine_width, fine_width)
        self.steps = nn.ModuleList(RefinerStep(2 * rows, fine_width) for _ in range(config.refiner_steps))
        self.fine_rays = chart.constant(chart.rays_of(2 * rows, 4 * rows))
        self.aligner = Aligner(config.aligner_width)
        if config.layout:
            self.layout = LayoutHead(config.layout.rows, config.layout.width, config.layout.stairs)
            self.descriptor = silent_linear(TAP_CHANNELS[DESCRIBED_TAP], config.layout.descriptor_width)

    def _taps(self, images: Tensor) -> list[Tensor]:
        with torch.no_grad():
            return _normalised(self.frozen(images))

    def lay_out(self, images: Tensor) -> LayoutMaps:
        """For upright (B, rows, 2 rows, 3) panoramas in 0 to 255."""
        exposed = _exposed(images)
        maps: LayoutMaps = self.layout(self._taps(exposed), exposed)
        return maps

    def strip_features(self, strips: Tensor) -> Tensor:
        """At a stride of 16, for (B, H, W, 3) pieces of a cylinder in 0 to 255."""
        taps = self.frozen.of_strip(channels_first(strips.float()) / 127.5 - 1, DESCRIBED_BLOCK)
        return _normalised(taps[-1:])[0]

    def describe_strip(self, strips: Tensor) -> Tensor:
        """Those features as unit descriptors."""
        return unit(self.descriptor(self.strip_features(strips)).float())

    def encode(self, images: Tensor) -> tuple[Tensor, ...]:
        at4, at8, early16, late16, at32 = self._taps(_exposed(images))
        tokens = self.to_tokens(join(blocks(at8).flatten(3), early16, late16, _doubled(at32)))
        return tokens.flatten(1, 2), self.to_detail(join(blocks(at4).flatten(3), at8))

    def match(self, features: tuple[Tensor, ...], epipole: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if epipole is None:
            epipole = self.fine_rays.new_zeros(features[0].shape[0] // 2, 3)
        last = self.stages(features, epipole).refinements[-1]
        return last.warp, last.certainty.sigmoid()[..., 0]

    def warps_by_stage(self, features: tuple[Tensor, ...]) -> dict[str, Tensor]:
        pairs = len(features[0]) // 2
        stages = self.stages(features, self.fine_rays.new_zeros(pairs, 3))
        warps = {f"refiner {number}": step.warp[:pairs] for number, step in enumerate(stages.refinements, 1)}
        return {"coarse": stages.coarse.warp[:pairs].unflatten(1, (self.decoder.rows, -1))} | warps

    def stages(self, features: tuple[Tensor, ...], epipole: Tensor) -> Stages:
        tokens, detail = features
        assignment = self.coarse(tokens, assignment_prior(self.decoder.rays, epipole))
        coarse = self.decoder(assignment)

        context = self.hand_down(assignment.tokens).unflatten(1, (self.decoder.rows, -1))
        hidden = self.fuse(join(detail, _doubled(context)))
        descriptors = unit(self.describe(hidden).float()).flatten(1, 2)
        of_a, of_b = chart.sides(descriptors.detach())
        volume = Volume(descriptors, of_a @ of_b.transpose(1, 2))

        base, warp, certainty = self._start(coarse.warp.detach(), coarse.certainty, coarse.heading)
        refinements = []
        for step in self.steps:
            refinement, hidden = step(volume, hidden, warp, certainty, base, torch.cat([epipole, -epipole]))
            warp, certainty = refinement.warp, refinement.certainty
            refinements.append(refinement)
        return Stages(assignment.gates, coarse, refinements)

    @full_precision
    def _start(self, warp: Tensor, certainty: Tensor, heading: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        coarse = torch.cat([warp - self.decoder.rays @ heading, certainty[..., None]], -1)
        fine = _doubled(coarse.unflatten(1, (self.decoder.rows, -1)))
        base = self.fine_rays @ heading[:, None]
        return base, unit(base + fine[..., :3]), fine[..., 3:]
