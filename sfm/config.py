"""What a caller may ask of a reconstruction."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sccm.base.errors import InputError
from sccm.runtime.options import Options
from sccm.sfm.pairs import STRATEGIES

KEYPOINTS, NEIGHBOURS = (100, 20_000), (1, 1000)


def _check_count(name: str, value: object, limits: tuple[int, int]) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | np.integer)
        or not limits[0] <= value <= limits[1]
    ):
        raise InputError(f"{name} must be a whole number from {limits[0]} to {limits[1]}.")


@dataclass(frozen=True)
class ReconstructionOptions:
    """The flags of `sccm reconstruct`."""

    matching: Options = field(default_factory=lambda: Options(dense=False))
    pairs: str | Path = "auto"  # a strategy, or a pair list
    neighbours: int = 4
    masks: Path | None = None
    keypoints: int = 2000
    mapping: bool = True
    camera_height: float | None = None
    dense: bool = False
    pinhole: bool = False
    tour: bool = False
    plan: bool = False

    def __post_init__(self) -> None:
        _check_count("neighbours", self.neighbours, NEIGHBOURS)
        _check_count("keypoints", self.keypoints, KEYPOINTS)
        if self.pairs not in STRATEGIES and not Path(self.pairs).is_file():
            raise InputError(
                f"--pairs must be one of {', '.join(STRATEGIES)}, or a file; {self.pairs} is neither."
            )
        height = self.camera_height
        if height is not None and not (isinstance(height, int | float | np.number) and 0 < height < math.inf):
            raise InputError(
                "--camera-height must be the lens's height over the floor in metres, such as 1.6."
            )
        if not self.mapping and any((self.dense, self.pinhole, self.tour, self.plan, height)):
            raise InputError(
                "--dense, --pinhole, --tour, --plan and --camera-height need the poses. Leave out --no-map."
            )
