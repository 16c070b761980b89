"""What a network is made of. The config is saved with the weights and rejects unknown keys."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator


def displacement_gain(rows: int) -> float:
    return float(2**0.5 * rows / 560)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class CoarseConfig(Section):
    """SPA, AAC and the dual-softmax. The defaults are the paper's."""

    width: PositiveInt = 512
    heads: PositiveInt = 8
    rounds: PositiveInt = 4
    mlp_ratio: PositiveInt = 4
    cross: Literal["joint", "other"] = "joint"  # attend to both pictures, as released, or to the other one
    temperature: PositiveFloat = 0.1
    gate_width: PositiveInt = 128
    rope: Literal["periodic", "standard", "none"] = "periodic"
    random_rope_gain: bool = False  # supplement P
    tpb: bool = True
    lac: bool = True
    absolute_encoding: bool = False  # EDM's, supplement J

    @model_validator(mode="after")
    def _heads_fit(self) -> Self:
        if self.width % (4 * self.heads):
            raise ValueError("width must be a multiple of 4 x heads, for RoPE's pairs of channels")
        return self


class NarrowCoarseConfig(CoarseConfig):
    width: PositiveInt = 192
    heads: PositiveInt = 3
    rounds: PositiveInt = 3
    mlp_ratio: PositiveInt = 2
    cross: Literal["joint", "other"] = "other"
    gate_width: PositiveInt = 64


class LayoutConfig(Section):
    """The parts that look at one panorama alone: its layout, and its descriptors for wide baselines."""

    rows: Annotated[int, Field(gt=0, multiple_of=64)] = 320
    width: Annotated[int, Field(gt=0, multiple_of=8)] = 96
    descriptor_width: Annotated[int, Field(ge=1, le=112)] = 96  # of the encoder's 112 channels
    stairs: bool = False  # the depth map has a third channel, which marks them


class CompactConfig(Section):
    preset: Literal["compact"] = "compact"
    rows: Annotated[int, Field(gt=0, multiple_of=64)] = 256  # the aligner also runs at twice this
    coarse: NarrowCoarseConfig = NarrowCoarseConfig()
    refiner_width: PositiveInt = 64
    refiner_steps: PositiveInt = 2
    aligner_width: Annotated[int, Field(gt=0, multiple_of=4)] = 64
    layout: LayoutConfig | None = None


class MediumCoarseConfig(CoarseConfig):
    width: PositiveInt = 384
    heads: PositiveInt = 6
    mlp_ratio: PositiveInt = 3
    cross: Literal["joint", "other"] = "other"


class ProposerConfig(Section):
    rows: Annotated[int, Field(gt=0, multiple_of=14)] = 448
    coarse: MediumCoarseConfig = MediumCoarseConfig()
    heads: PositiveInt = 4  # of the blocks after the coarse stage, each as wide as one of that stage
    dinov2: str = "facebook/dinov2-small"  # a hub name or a local folder
    dinov2_width: Annotated[int, Field(gt=0, multiple_of=64)] = 384
    taps: Annotated[tuple[NonNegativeInt, ...], Field(min_length=1)] = (2, 5, 8, 11)  # of its layers


class MediumConfig(CompactConfig):
    preset: Literal["medium"] = "medium"  # type: ignore[assignment]
    proposer: ProposerConfig = ProposerConfig()


class PaperConfig(Section):
    preset: Literal["paper"] = "paper"
    rows: Annotated[int, Field(gt=0, multiple_of=56)] = 448
    coarse: CoarseConfig = CoarseConfig()
    # A hub name, a local folder, or "random" for seeded random weights of the size below.
    dinov2: str = "facebook/dinov2-large"
    dinov2_width: PositiveInt = 1024
    dinov2_layers: PositiveInt = 24
    thinning: PositiveInt = 1  # divides the widths of the VGG and the refiners
    anchors: PositiveInt = 64
    decoder_blocks: PositiveInt = 5
    refiner_blocks: PositiveInt = 9
    # The authors train with a gain of 1, and evaluate with the root of the picture's area over 560.
    inference_displacement_gain: PositiveFloat = Field(
        default_factory=lambda given: displacement_gain(given["rows"])
    )


ModelConfig = Annotated[CompactConfig | MediumConfig | PaperConfig, Field(discriminator="preset")]
