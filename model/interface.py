"""What every preset offers to training, export and inference."""

import abc

from torch import Tensor, nn

from sccm.base.fitted import Fitted
from sccm.model.coarse import CoarseStage
from sccm.model.config import CompactConfig, PaperConfig

FROZEN = "frozen."  # the prefix of weights that come from their own source and are never saved


class Network(nn.Module, abc.ABC):
    config: CompactConfig | PaperConfig
    coarse: CoarseStage
    feature_count: int

    def __init__(self) -> None:
        super().__init__()
        self.fitted: Fitted = {}  # the confidence models that were fitted to these very weights

    @abc.abstractmethod
    def encode(self, images: Tensor) -> tuple[Tensor, ...]:
        """(B, rows, 2 rows, 3) RGB in 0 to 255 to features."""

    @abc.abstractmethod
    def match(self, features: tuple[Tensor, ...], epipole: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Features of [A; B] to rays (B, h, w, 3) in B and certainty (B, h, w).

        The compact preset appends the warps from B to A along the batch.
        """

    @abc.abstractmethod
    def warps_by_stage(self, features: tuple[Tensor, ...]) -> dict[str, Tensor]:
        """The rays (B, h, w, 3) from A to B after each stage of `match`."""

    def trained_state(self) -> dict[str, Tensor]:
        return {name: value for name, value in self.state_dict().items() if not name.startswith(FROZEN)}

    def trained_parameters(self) -> dict[str, nn.Parameter]:
        return {name: value for name, value in self.named_parameters() if value.requires_grad}
