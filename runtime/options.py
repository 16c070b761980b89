"""What a caller may ask of a match."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from sccm.base.errors import InputError
from sccm.runtime.reading.panorama import Partial
from sccm.runtime.reading.photograph import check_fov

Quality = Literal["standard", "fast"]
MAX_MATCHES, WARP_ROWS = 50_000, (32, 512)
INLIER_DEGREES = {"standard": 0.4, "fast": 0.6}


@dataclass(frozen=True)
class Options:
    num_matches: int = 2000
    seed: int = 0
    quality: Quality = "standard"
    dense: bool = True
    full_sphere: bool = False
    symmetric: bool = False
    partial: Partial | None = None
    ignore_below: float | None = None  # degrees under the horizon
    photo_a: bool = False  # it is an ordinary photograph
    photo_b: bool = False
    fov_a: float | None = None  # degrees across that photograph's width. Giving them says that it is one.
    fov_b: float | None = None
    warp_rows: int | None = None  # of the warp that comes back

    def __post_init__(self) -> None:
        if not isinstance(self.num_matches, int | np.integer) or not 0 <= self.num_matches <= MAX_MATCHES:
            raise InputError(f"num_matches must be a whole number from 0 to {MAX_MATCHES}.")
        if not isinstance(self.seed, int | np.integer):
            raise InputError("seed must be a whole number.")
        rows, (least, most) = self.warp_rows, WARP_ROWS
        if rows is not None and not (isinstance(rows, int | np.integer) and least <= rows <= most):
            raise InputError(f"warp_rows must be a whole number from {least} to {most}.")
        if self.quality not in INLIER_DEGREES:
            raise InputError("quality must be 'standard' or 'fast'.")
        if self.partial not in (None, *get_args(Partial)):
            raise InputError(f"partial must be one of {', '.join(get_args(Partial))}.")
        if self.partial and self.full_sphere:
            raise InputError("partial and full_sphere contradict each other. Set one of them.")
        check_fov(self.fov_a, "fov_a")
        check_fov(self.fov_b, "fov_b")
        below = self.ignore_below
        if below is not None and not (isinstance(below, int | float | np.number) and 0 <= below <= 90):
            raise InputError(
                "ignore_below must be from 0 to 90: the degrees under the horizon, without a minus."
            )
