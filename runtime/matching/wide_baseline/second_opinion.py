"""For a pair whose search is in doubt: the pose of a voted step, if that is likelier."""

from dataclasses import replace

from sccm.geometry.pose import Motion
from sccm.runtime.calls import fitted
from sccm.runtime.matching.coarse_pass import MIN_COVERAGE, CoarsePass
from sccm.runtime.matching.confidence import HOPELESS, score_of
from sccm.runtime.matching.outcome import Correspondence, Request
from sccm.runtime.matching.refining import merged, sharpened
from sccm.runtime.matching.search import best_of
from sccm.runtime.matching.views import View
from sccm.runtime.matching.wide_baseline.verification import Verified, verify_step
from sccm.runtime.timing import Stopwatch

IN_DOUBT = 0.7  # under this confidence, a step is voted for too


def verified_step(a: View, b: View, first: Correspondence, watch: Stopwatch) -> Verified | None:
    """None too if the first answer needs no second opinion, or these pictures cannot give one."""
    views = first.unfixed or (a, b)
    is_whole = all(view.coverage > MIN_COVERAGE and not view.is_blank for view in views)
    is_settled = (first.confidence or 0) > IN_DOUBT or first.status == "rotation_only"
    if is_settled or not (is_whole and a.backend.spec.layout_rows):
        return None
    return verify_step(*views, first.motion, list(first.coarse.passes), watch)


def with_second_opinion(request: Request, first: Correspondence) -> Correspondence:
    (a, b), watch, effort = first.unfixed or request.views, request.watch, request.effort
    if not (
        effort.wide_baseline
        and request.quality == "standard"
        and (verified := verified_step(a, b, first, watch))
    ):
        return first
    agrees = any(pose is first.motion for pose, _ in verified.poses)
    # A first pose that the step bears out comes from a sharpened warp, which the others do not.
    is_kept = agrees and (first.confidence or 0) > HOPELESS
    model = fitted(a.backend.spec, "poses")
    chances = [
        (model(evidence), pose) for pose, evidence in verified.poses if pose is first.motion or not is_kept
    ]
    confidence, motion = max(chances, key=lambda each: each[0])
    score = score_of(confidence, verified.overlap)
    if motion is first.motion:
        return replace(first, confidence=confidence, score=max(score, first.score))
    if score < effort.least_score or (confidence < (first.confidence or 0) and not agrees):
        return first
    return with_pose(request, first, [*first.coarse.passes, *verified.passes], motion, confidence, score)


def with_pose(
    request: Request,
    first: Correspondence,
    passes: list[CoarsePass],
    motion: Motion,
    confidence: float,
    score: float,
) -> Correspondence:
    """The answer for a pose other than the first one, with a warp of its own."""
    (a, b), watch, effort = first.unfixed or request.views, request.watch, request.effort
    warp = sharpened(a, b, merged(passes, motion, watch), motion, watch, request.rays_a, effort)[0]
    coarse = replace(best_of(passes, motion), confidence=confidence, runner_up=first.motion)
    return Correspondence(warp, motion, score, coarse, confidence, first.unfixed, first.weighed)
