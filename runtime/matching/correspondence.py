"""A pair's dense match, stage by stage."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sccm.geometry.sphere import Array
from sccm.geometry.warp import Warp
from sccm.runtime.blas import one_blas_thread
from sccm.runtime.matching import search
from sccm.runtime.matching.coarse_pass import run_coarse_pass, support_of
from sccm.runtime.matching.confidence import HOPELESS, confidence_in, overlap_by, score_of
from sccm.runtime.matching.effort import FULL, Effort
from sccm.runtime.matching.ego_mask import EgoCandidates
from sccm.runtime.matching.outcome import Correspondence, Request
from sccm.runtime.matching.polishing import polished_together
from sccm.runtime.matching.posing import fit_pose, polished_pose, rough_pose
from sccm.runtime.matching.refining import at_full_size, merged, searched_along_lines, sharpened
from sccm.runtime.matching.sampling import Matches
from sccm.runtime.matching.views import View
from sccm.runtime.matching.wide_baseline.proposal_check import proposal_of, with_proposal
from sccm.runtime.matching.wide_baseline.second_opinion import with_second_opinion
from sccm.runtime.options import INLIER_DEGREES, Options, Quality
from sccm.runtime.timing import Stopwatch

__all__ = ["Correspondence", "correspond", "find_correspondence", "reverse", "with_polish"]


@one_blas_thread()
def find_correspondence(
    a: View,
    b: View,
    options: Options,
    watch: Stopwatch,
    exhaustive: bool = True,
    rays_a: Array | None = None,
    effort: Effort = FULL,
) -> Correspondence:
    """The warp has half the final size. Unless `options.dense`, it is sharp only around `rays_a`, with no line search."""
    request = Request(
        (a, b), options.quality, watch, effort, None if options.dense else rays_a, int(options.seed) % 2**63
    )
    found, is_promising = _searched(request, exhaustive)
    found = _posed(request, _sharpened(request, found)) if is_promising else found.refused(request.rows)
    proposal = proposal_of(found) if effort.wide_baseline else None
    found = with_proposal(request, found, proposal) if proposal else with_second_opinion(request, found)
    if found.motion is None or found.score < effort.least_score:
        return found.refused(request.rows)
    return _searched_along_lines(request, found) if options.dense else found


def _searched(request: Request, exhaustive: bool) -> tuple[Correspondence, bool]:
    """The search's passes as one warp, without what is fixed to the camera; and whether to go on with it."""
    watch = request.watch
    with watch("fixed"):
        candidates = EgoCandidates.between(*request.views)
        unfixed = candidates.views if candidates else None
    coarse = search.first_hypothesis(
        *(unfixed or request.views), request.quality, watch, exhaustive, request.effort
    )
    found = Correspondence(
        coarse.forward, coarse.motion, overlap_by(coarse.support), coarse, None, unfixed, coarse.weighed
    )
    if coarse.support < search.SOME_SUPPORT and coarse.confidence < HOPELESS:
        return found, False
    warp = merged(coarse.passes, coarse.motion, watch)
    if candidates:
        with watch("fixed"):
            warp, unfixed = candidates.resolved(
                warp, coarse.motion or rough_pose(candidates.views[0], warp, None)
            )
    return replace(found, warp=warp, unfixed=unfixed), True


def _sharpened(request: Request, found: Correspondence) -> Correspondence:
    if found.motion is None:
        return found
    a, b = found.unfixed or request.views
    return replace(
        found,
        warp=sharpened(a, b, found.warp, found.motion, request.watch, request.rays_a, request.effort)[0],
    )


def _posed(request: Request, found: Correspondence) -> Correspondence:
    """With the pose of its warp, and how far to trust it."""
    (a, b), warp, coarse = found.unfixed or request.views, found.warp, found.coarse
    with request.watch("pose"):
        motion, matches = fit_pose(a, warp, found.motion, request.quality, request.seed)
        if motion is None:
            return replace(found.refused(request.rows), score=0.0)
        confidence, evidence = confidence_in(motion, coarse.passes, warp)
        support = np.sqrt(coarse.support * support_of(warp, a, b, motion, INLIER_DEGREES[request.quality]))
    score, weighed = score_of(confidence, overlap_by(support)), (*coarse.weighed, (motion, evidence))
    return Correspondence(warp, motion, score, coarse, confidence, found.unfixed, weighed, matches)


def _searched_along_lines(request: Request, found: Correspondence) -> Correspondence:
    if not (found.motion and request.effort.line_search and request.quality == "standard"):
        return found
    a, b = found.unfixed or request.views
    return replace(found, warp=searched_along_lines(a, b, found.warp, found.motion, request.watch))


def with_polish(
    a: View, b: View, found: Correspondence, lists: Sequence[Matches]
) -> tuple[Correspondence, list[Matches]]:
    """The pose and these matches, sharpened on the uploads' own pixels in one call."""
    for_pose = [found.to_polish.matches] if found.to_polish else []
    sharp = polished_together(*(found.unfixed or (a, b)), found.warp, [*lists, *for_pose])
    if found.motion and found.to_polish:
        found = replace(
            found, motion=polished_pose(found.motion, found.to_polish, sharp.pop().rays_b), to_polish=None
        )
    return found, sharp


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
    """As `find_correspondence`, with the pose polished, and a dense warp at its full size."""
    found = find_correspondence(a, b, options, watch, exhaustive, rays_a, effort)
    with watch("polish"):
        found = with_polish(a, b, found, [])[0]
    if not (options.dense and found.motion):
        return found
    return replace(found, warp=at_full_size(*(found.unfixed or (a, b)), found.warp, options.quality))


def reverse(a: View, b: View, found: Correspondence, quality: Quality, watch: Stopwatch) -> Warp:
    """The warp from B to A, by the same passes and the same refinement."""
    (a, b), coarse = found.unfixed or (a, b), found.coarse
    request = Request((b, a), quality, watch, FULL)
    if found.motion is None:
        return replace(found, warp=coarse.backward or found.warp).refused(request.rows).warp
    passes = [each.reversed() for each in coarse.passes if each.back] or [
        run_coarse_pass(b, a, (None, None), watch)
    ]
    motion = found.motion.inverse() if coarse.motion else None
    back = Correspondence(merged(passes, motion, watch), motion, found.score, coarse)
    return at_full_size(b, a, _searched_along_lines(request, _sharpened(request, back)).warp, quality)
