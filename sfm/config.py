"""What a caller may ask of a reconstruction."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sccm.base.errors import InputError
from sccm.runtime.options import Options
from sccm.sfm.pairing.pairs import STRATEGIES

KEYPOINTS, NEIGHBOURS = (100, 20_000), (1, 1000)


def _check_count(name: str, value: object, limits: tuple[int, int]) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | np.integer)
        or not limits[0] <= value <= limits[1]
    ):
        raise InputError(f"{name} must be a whole number from {limits[0]} to {limits[1]}.")


def offset_seconds(offset: float | str | None) -> float | None:
    """From seconds, or from hours and minutes such as +02:00, with seconds if need be."""
    if offset is None:
        return None
    text = str(offset).strip().upper().removeprefix("UTC").replace("−", "-")
    if found := re.fullmatch(r"([+-]?)([0-9]{1,6}):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]+)?))?", text):
        seconds = 3600 * int(found[2]) + 60 * int(found[3]) + float(found[4] or 0)
        return -seconds if found[1] == "-" else seconds
    # +0200 and UTC+2 look like zones, and are not taken for seconds.
    if re.fullmatch(r"[+-]?(0|[1-9][0-9]{0,9})(\.[0-9]+)?", str(offset).strip()):
        return float(offset)
    raise InputError(
        "--gpx-offset must be how far the camera's clock is ahead of the track: "
        "hours and minutes, such as +02:00 or -05:00:30, or seconds, such as 12.5."
    )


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
    gpx: Path | None = None
    gpx_offset: float | None = None  # the seconds by which the camera's clock is ahead of the track's
    geotag: bool = False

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
        if self.gpx_offset is not None and not self.gpx:
            raise InputError("--gpx-offset needs the track too. Give it with --gpx.")
        if not self.mapping and any((self.dense, self.pinhole, self.tour, self.plan, self.geotag, height)):
            raise InputError(
                "--dense, --pinhole, --tour, --plan, --geotag and --camera-height need the poses. Leave out --no-map."
            )
