"""What a caller may ask of a match."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sccm.base.errors import InputError

Quality = Literal["standard", "fast"]
MAX_MATCHES = 50_000
INLIER_DEGREES = {"standard": 0.4, "fast": 0.6}


@dataclass(frozen=True)
class Options:
    num_matches: int = 2000
    seed: int = 0
    quality: Quality = "standard"
    dense: bool = True
    full_sphere: bool = False
    symmetric: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.num_matches, int | np.integer) or not 0 <= self.num_matches <= MAX_MATCHES:
            raise InputError(f"num_matches must be a whole number from 0 to {MAX_MATCHES}.")
        if not isinstance(self.seed, int | np.integer):
            raise InputError("seed must be a whole number.")
        if self.quality not in INLIER_DEGREES:
            raise InputError("quality must be 'standard' or 'fast'.")
