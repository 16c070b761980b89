"""A pair's dense match: the search, its refinement, the pose and the verdict."""

from dataclasses import dataclass

import numpy as np

from sccm.geometry.pose import Motion, estimate_motion
from sccm.geometry.warp import Warp
from sccm.runtime.matching import search
from sccm.runtime.matching.refining import refine
from sccm.runtime.matching.sampling import sample_matches
from sccm.runtime.matching.views import View
from sccm.runtime.options import INLIER_DEGREES, Options, Quality
from sccm.runtime.timing import Stopwatch
from sccm.runtime.writing.result import Status

POSE_MATCHES = 2000
EVEN_SUPPORT = 0.02  # the support at which the score is one half, and under which a pair is refused


@dataclass(frozen=True)
class Correspondence:
    """A pair's dense match, before anything is sampled for the user."""

    warp: Warp
    motion: Motion | None  # None: the two do not overlap
    score: float
    coarse: search.Attempt

    @property
    def status(self) -> Status:
        if self.motion is None:
            return "no_overlap"
        return "rotation_only" if self.motion.translation is None else "ok"


def _uncertain(warp: Warp, view: View, quality: Quality) -> Warp:
    """A refused pair's warp has the usual size, and no certainty."""
    spec = view.backend.spec
    rows = spec.rows if quality == "fast" else spec.picture_rows
    return Warp(warp.resized(rows).rays, np.zeros((rows, 2 * rows), np.float32))


def correspond(
    a: View, b: View, options: Options, watch: Stopwatch, exhaustive: bool = True
) -> Correspondence:
    quality, seed = options.quality, int(options.seed) % 2**63
    if a.is_blank or b.is_blank:
        nothing = Warp.of_rotation(np.eye(3), 32, certainty=0)
        return Correspondence(
            _uncertain(nothing, a, quality), None, 0.0, search.Attempt(nothing, nothing, None, 0)
        )
    if quality == "standard" and a.backend.spec.guided:
        coarse = search.search(a, b, watch, exhaustive)
    else:
        coarse = search.attempt(a, b, (None, None), watch, with_motion=False)
    support, motion, warp = coarse.support, None, coarse.forward
    if support >= search.SOME_SUPPORT:
        warp = refine(a, b, warp, coarse.motion, quality, watch)
        with watch("pose"):
            rays_a, rays_b, _ = sample_matches(warp, POSE_MATCHES, seed, sharpness=4, preference=a.cornerness)
            motion = estimate_motion(rays_a, rays_b, INLIER_DEGREES[quality], seed)
            fine_support = search.support_of(warp, a, b, motion, INLIER_DEGREES[quality]) if motion else 0
            support = float(np.sqrt(support * fine_support))
    score = support**2 / (support**2 + EVEN_SUPPORT**2)
    if score < 0.5:
        return Correspondence(_uncertain(warp, a, quality), None, score, coarse)
    return Correspondence(warp, motion, score, coarse)


def reverse(a: View, b: View, found: Correspondence, quality: Quality, watch: Stopwatch) -> Warp:
    """The warp from B to A."""
    if found.motion is None:
        return _uncertain(found.coarse.backward or found.warp, b, quality)
    coarse = found.coarse.backward or search.attempt(b, a, (None, None), watch, with_motion=False).forward
    return refine(b, a, coarse, found.motion.inverse() if found.coarse.motion else None, quality, watch)
