"""What the stages of a match are given, and what they hand on."""

from dataclasses import dataclass, field, replace

import numpy as np

from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array
from sccm.geometry.warp import Warp
from sccm.runtime.matching.confidence import DOUBTFUL
from sccm.runtime.matching.effort import Effort
from sccm.runtime.matching.evidence import Evidence
from sccm.runtime.matching.posing import PoseMatches
from sccm.runtime.matching.refining import full_rows
from sccm.runtime.matching.search import Hypothesis
from sccm.runtime.matching.views import View
from sccm.runtime.options import Quality
from sccm.runtime.timing import Stopwatch
from sccm.runtime.verdicts import DOUBTFUL_POSE, FIXED_REGION, OPEN_DIRECTION, Status


@dataclass(frozen=True)
class Request:
    views: tuple[View, View]
    quality: Quality
    watch: Stopwatch
    effort: Effort
    rays_a: Array | None = None  # if given, the warp need be sharp only around them
    seed: int = 0

    @property
    def rows(self) -> int:
        """Of the warp that the user gets."""
        return full_rows(self.views[0].backend.spec, self.quality)


@dataclass(frozen=True)
class Correspondence:
    """A pair's dense match, before anything is sampled for the user."""

    warp: Warp
    motion: Motion | None  # None: the two do not overlap
    score: float
    coarse: Hypothesis
    confidence: float | None = None
    unfixed: tuple[View, View] | None = None  # the two without what is fixed to the camera, if anything is
    weighed: tuple[tuple[Motion, Evidence], ...] = field(default=(), repr=False)  # the last is the answer's
    to_polish: PoseMatches | None = field(default=None, repr=False)  # those that gave the motion
    is_direction_open: bool = False  # a photograph's matches fit steps in other directions as well

    @property
    def status(self) -> Status:
        if self.motion is None:
            return "no_overlap"
        return "rotation_only" if self.motion.translation is None else "ok"

    @property
    def warnings(self) -> tuple[str, ...]:
        doubtful = self.confidence is not None and self.confidence < DOUBTFUL
        found = {DOUBTFUL_POSE: doubtful, FIXED_REGION: self.unfixed, OPEN_DIRECTION: self.is_direction_open}
        return tuple(name for name, applies in found.items() if applies)

    def refused(self, rows: int) -> "Correspondence":
        """A refused pair's warp has the usual size, and no certainty."""
        nothing = Warp(self.warp.resized(rows).rays, np.zeros((rows, 2 * rows), np.float32))
        return replace(self, warp=nothing, motion=None, confidence=None, to_polish=None)
