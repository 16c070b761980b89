"""A pair's dense match: the search, its refinement, the pose and the verdict."""

from dataclasses import dataclass

import numpy as np

from sccm.geometry.planes import planar_warp
from sccm.geometry.pose import Motion, estimate_motion
from sccm.geometry.warp import Warp
from sccm.runtime import search, stages
from sccm.runtime.options import INLIER_DEGREES, Options, Quality
from sccm.runtime.result import Status
from sccm.runtime.sampling import sample_matches
from sccm.runtime.timing import Stopwatch
from sccm.runtime.views import View

POSE_MATCHES, PLANE_MATCHES = 2000, 600
HOLD_DEGREES = 1.5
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


def _refine(a: View, b: View, warp: Warp, motion: Motion | None, quality: Quality, watch: Stopwatch) -> Warp:
    """From a coarse warp to the final one. `motion` is the search's rough pose, if there was a search."""

    def aligned(start: Warp, rows: int, full_size: bool) -> Warp:
        with watch("align"):
            return search.masked(
                stages.align(a.backend, a.pixels(rows), b.pixels(rows), start, rows, full_size), a, b
            )

    if not a.backend.spec.align_rows:
        return warp
    low, high = a.backend.spec.align_rows
    if quality == "fast":
        return aligned(warp, low, True)
    near = search.near_field(a, b, warp, motion, watch) if motion else None
    if motion and motion.translation is None:  # a better start than a guess, where there is nothing to see
        warp = Warp(Warp.of_rotation(motion.rotation, warp.rows).rays, warp.certainty)
    warp = aligned(warp, low, False)
    if near:
        warp = warp.or_else(aligned(near, low, False))
    if motion and motion.translation is not None:
        with watch("search"):
            rays_a, rays_b, _ = sample_matches(warp, PLANE_MATCHES, 0, sharpness=4, preference=a.cornerness)
            finer = estimate_motion(rays_a, rays_b, INLIER_DEGREES["fast"])
            planar = planar_warp(warp, finer) if finer else None
        if planar:
            warp = aligned(planar, low, False).or_else(warp, finer)
        if finer:  # only the starts are held, so the aligner can still follow what moved
            warp = aligned(warp.held_to(finer, HOLD_DEGREES), high, False).held_to(finer, HOLD_DEGREES)
    return aligned(warp, high, True)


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
        warp = _refine(a, b, warp, coarse.motion, quality, watch)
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
    return _refine(b, a, coarse, found.motion.inverse() if found.coarse.motion else None, quality, watch)
