"""How likely a pose is to be right, and how surely two pictures show the same place."""

from collections.abc import Sequence

import numpy as np

from sccm.geometry.pose import Motion
from sccm.geometry.warp import Warp
from sccm.runtime.calls import fitted
from sccm.runtime.matching.coarse_pass import CoarsePass
from sccm.runtime.matching.evidence import Evidence, weigh

RIGHT_DEGREES = 5
DOUBTFUL = 0.5
HOPELESS = 0.25  # a pose with next to no support and less confidence than this is not worth refining
EVEN_SUPPORT = 0.02  # the support at which the score is one half
EVEN_CONFIDENCE = 0.1  # under this, no support is enough


def confidence_in(
    motion: Motion, passes: Sequence[CoarsePass], final: Warp | None = None
) -> tuple[float, Evidence]:
    """The chance that the pose is within `RIGHT_DEGREES`, and the evidence for it."""
    evidence = weigh(motion, passes, final)
    return fitted(passes[0].views[0].backend.spec, "search")(evidence), evidence


def overlap_by(support: float) -> float:
    return float(np.square(support) / (np.square(support) + EVEN_SUPPORT**2))


def score_of(confidence: float, overlap: float) -> float:
    """A pose that is right shows the same place, and a look-alike's overlap does not."""
    return max(confidence, overlap * confidence / (confidence + EVEN_CONFIDENCE))
