"""A pair's dense match: what is fixed to the camera, the search, its refinement, the pose and the verdict."""

from dataclasses import dataclass, field, replace

import numpy as np

from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array
from sccm.geometry.warp import Warp
from sccm.runtime.blas import one_blas_thread
from sccm.runtime.matching import search
from sccm.runtime.matching.coarse_pass import MIN_COVERAGE
from sccm.runtime.matching.confidence import DOUBTFUL, shipped_confidence
from sccm.runtime.matching.effort import FULL, Effort
from sccm.runtime.matching.ego_mask import EgoCandidates
from sccm.runtime.matching.evidence import Evidence, weigh
from sccm.runtime.matching.posing import POSE_MATCHES, final_pose, rough_pose
from sccm.runtime.matching.refining import at_full_size, merged, refine, searched_along_lines, sharpened
from sccm.runtime.matching.views import View
from sccm.runtime.matching.wide_baseline.verification import Verified, pose_model, verify_step
from sccm.runtime.options import INLIER_DEGREES, Options, Quality
from sccm.runtime.timing import Stopwatch
from sccm.runtime.verdicts import DOUBTFUL_POSE, FIXED_REGION, Status

__all__ = ["EVEN_SUPPORT", "POSE_MATCHES", "Correspondence", "correspond", "reverse"]

EVEN_SUPPORT = 0.02  # the support at which the score is one half
EVEN_CONFIDENCE = 0.1  # under this, no support is enough
IN_DOUBT = 0.7  # under this confidence, a step is voted for too
HOPELESS = 0.25  # a pose with next to no support and less confidence than this is not worth refining


@dataclass(frozen=True)
class Correspondence:
    """A pair's dense match, before anything is sampled for the user."""

    warp: Warp
    motion: Motion | None  # None: the two do not overlap
    score: float
    coarse: search.Hypothesis
    confidence: float | None = None
    unfixed: tuple[View, View] | None = None  # the two without what is fixed to the camera, if anything is
    weighed: tuple[tuple[Motion, Evidence], ...] = field(default=(), repr=False)  # the last is the answer's

    @property
    def status(self) -> Status:
        if self.motion is None:
            return "no_overlap"
        return "rotation_only" if self.motion.translation is None else "ok"

    @property
    def warnings(self) -> tuple[str, ...]:
        doubtful = self.confidence is not None and self.confidence < DOUBTFUL
        return (DOUBTFUL_POSE,) * doubtful + (FIXED_REGION,) * (self.unfixed is not None)


def _uncertain(warp: Warp, view: View, quality: Quality) -> Warp:
    """A refused pair's warp has the usual size, and no certainty."""
    spec = view.backend.spec
    rows = spec.rows if quality == "fast" else spec.picture_rows
    return Warp(warp.resized(rows).rays, np.zeros((rows, 2 * rows), np.float32))


def _searched(
    a: View, b: View, quality: Quality, watch: Stopwatch, exhaustive: bool, effort: Effort
) -> search.Hypothesis:
    if a.is_blank or b.is_blank:
        nothing = Warp.of_rotation(np.eye(3), 32, certainty=0)
        return search.Hypothesis(nothing, nothing, None, 0)
    if quality == "standard" and a.backend.spec.guided:
        return search.search(a, b, watch, exhaustive, effort)
    return search.attempt(a, b, (None, None), watch, with_motion=False)


def _score(support: float) -> float:
    return support**2 / (support**2 + EVEN_SUPPORT**2)


def _first_answer(
    a: View,
    b: View,
    options: Options,
    watch: Stopwatch,
    exhaustive: bool,
    rays_a: Array | None,
    effort: Effort,
) -> Correspondence:
    """By the search alone, however doubtful."""
    quality, seed = options.quality, int(options.seed) % 2**63
    with watch("fixed"):
        candidates = EgoCandidates.between(a, b)
    coarse = _searched(*(candidates.views if candidates else (a, b)), quality, watch, exhaustive, effort)
    unfixed = candidates.views if candidates else None
    if coarse.support < search.SOME_SUPPORT and coarse.confidence < HOPELESS:
        nothing = _uncertain(coarse.forward, a, quality)
        return Correspondence(nothing, None, _score(coarse.support), coarse, None, unfixed, coarse.weighed)

    warp, motion = merged(coarse.passes, coarse.motion, watch), coarse.motion
    if candidates:
        with watch("fixed"):
            warp, unfixed = candidates.resolved(warp, motion or rough_pose(candidates.views[0], warp, None))
    a, b = unfixed or (a, b)
    if coarse.motion:
        warp, motion = sharpened(a, b, warp, coarse.motion, watch, rays_a, effort)
    with watch("pose"):
        motion = final_pose(a, b, warp, motion, quality, seed)
        if motion is None:
            return Correspondence(
                _uncertain(warp, a, quality), None, 0.0, coarse, None, unfixed, coarse.weighed
            )
        evidence = weigh(motion, coarse.passes, warp)
        confidence = shipped_confidence()(evidence)
        support = np.sqrt(coarse.support * search.support_of(warp, a, b, motion, INLIER_DEGREES[quality]))
        # A pose that is right shows the same place, and a look-alike's support does not.
        score = max(confidence, _score(float(support)) * confidence / (confidence + EVEN_CONFIDENCE))
    return Correspondence(
        warp, motion, score, coarse, confidence, unfixed, (*coarse.weighed, (motion, evidence))
    )


def verified_step(a: View, b: View, first: Correspondence, watch: Stopwatch) -> Verified | None:
    """None too if the first answer needs no second opinion, or these pictures cannot give one."""
    views = first.unfixed or (a, b)
    is_whole = all(view.coverage > MIN_COVERAGE and not view.is_blank for view in views)
    if (
        (first.confidence or 0) > IN_DOUBT
        or first.status == "rotation_only"
        or not (is_whole and a.backend.spec.layout_rows)
    ):
        return None
    return verify_step(*views, first.motion, list(first.coarse.passes), watch)


def _second_answer(
    a: View, b: View, first: Correspondence, watch: Stopwatch, rays_a: Array | None, effort: Effort
) -> Correspondence:
    """By a voted step, if that is likelier than the first."""
    if not (verified := verified_step(a, b, first, watch)):
        return first
    agrees = any(pose is first.motion for pose, _ in verified.poses)
    # A first pose that the step bears out has been polished on the pixels, which the others have not.
    is_kept = agrees and (first.confidence or 0) > HOPELESS
    chances = [
        (pose_model()(evidence), pose)
        for pose, evidence in verified.poses
        if pose is first.motion or not is_kept
    ]
    confidence, motion = max(chances, key=lambda each: each[0])
    score = max(confidence, verified.overlap * confidence / (confidence + EVEN_CONFIDENCE))
    if motion is first.motion:
        return replace(first, confidence=confidence, score=max(score, first.score))
    if score < effort.least_score or (confidence < (first.confidence or 0) and not agrees):
        return first
    passes = [*first.coarse.passes, *verified.passes]
    warp = sharpened(
        *(first.unfixed or (a, b)),
        merged(passes, motion, watch),
        motion,
        watch,
        rays_a,
        replace(effort, mends_pose=False),
    )[0]
    coarse = replace(search.best_of(passes, motion), confidence=confidence, runner_up=first.motion)
    return replace(first, warp=warp, motion=motion, score=score, coarse=coarse, confidence=confidence)


@one_blas_thread()
def correspond(
    a: View,
    b: View,
    options: Options,
    watch: Stopwatch,
    exhaustive: bool = True,
    rays_a: Array | None = None,
    effort: Effort = FULL,
) -> Correspondence:
    """Unless `options.dense`, the warp has half the size, is sharp only around `rays_a`, and has had no line search."""
    rays_a = None if options.dense else rays_a
    found = _first_answer(a, b, options, watch, exhaustive, rays_a, effort)
    if effort.wide_baseline and options.quality == "standard":
        found = _second_answer(a, b, found, watch, rays_a, effort)
    if found.motion is None:
        return found
    if found.score < effort.least_score:
        return replace(found, warp=_uncertain(found.warp, a, options.quality), motion=None, confidence=None)
    if not options.dense:
        return found
    (a, b), warp = found.unfixed or (a, b), found.warp
    if effort.line_search and options.quality == "standard":
        warp = searched_along_lines(a, b, warp, found.motion, watch)
    with watch("sample"):
        return replace(found, warp=at_full_size(a, b, warp, options.quality))


def reverse(a: View, b: View, found: Correspondence, quality: Quality, watch: Stopwatch) -> Warp:
    """The warp from B to A."""
    if found.motion is None:
        return _uncertain(found.coarse.backward or found.warp, b, quality)
    a, b = found.unfixed or (a, b)
    coarse = found.coarse.backward or search.attempt(b, a, (None, None), watch, with_motion=False).forward
    return refine(b, a, coarse, found.motion.inverse() if found.coarse.motion else None, quality, watch)
