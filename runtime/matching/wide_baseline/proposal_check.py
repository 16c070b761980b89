"""For the `medium` model: the likelier of the matches' pose and the proposed one. It runs no further pass."""

import math
from dataclasses import replace

import numpy as np

from sccm.geometry.pose import Motion, degrees_apart
from sccm.geometry.sphere import degrees_between
from sccm.runtime.calls import fitted
from sccm.runtime.matching.coarse_pass import Proposal
from sccm.runtime.matching.confidence import DOUBTFUL, score_of
from sccm.runtime.matching.evidence import Evidence, weigh
from sccm.runtime.matching.outcome import Correspondence, Request
from sccm.runtime.matching.search import PROPOSAL_DEGREES
from sccm.runtime.matching.weighted_matches import WeightedMatches
from sccm.runtime.matching.wide_baseline.second_opinion import with_pose
from sccm.runtime.matching.wide_baseline.verification import refined_nearby

ASKEW_DEGREES = 25
MOST_LOG_ODDS = 6.0  # beyond this, neither the heads nor the matches are trusted further


def proposal_of(found: Correspondence) -> Proposal | None:
    """None also where it cannot be right: from one spot, or if the pose shows that a picture was not stood upright."""
    if not found.coarse.passes or found.status == "rotation_only":
        return None
    first = found.coarse.passes[0]
    a, b = first.views
    is_askew = found.motion and degrees_between(found.motion.rotation @ a.down, b.down) > ASKEW_DEGREES
    return None if is_askew and (found.confidence or 0) > DOUBTFUL else first.proposal


def weighed_poses(found: Correspondence, proposal: Proposal) -> list[tuple[Motion, Evidence]]:
    """The matches' own pose if they gave one, the proposed one, and that refined."""
    passes = found.coarse.passes
    search, trust = fitted(passes[0].views[0].backend.spec, "search"), min(proposal.log_odds, MOST_LOG_ODDS)

    def evidence(pose: Motion) -> Evidence:
        dense = found.weighed[-1][1] if pose is found.motion else weigh(pose, passes)
        apart = degrees_apart(pose, proposal.motion)
        return {
            "dense": float(np.clip(search.log_odds(dense), -MOST_LOG_ODDS, MOST_LOG_ODDS)),
            "support": dense["support"],
            "trust": max(trust, -MOST_LOG_ODDS),
            "trust_in_it": max(trust, -MOST_LOG_ODDS) * (apart < PROPOSAL_DEGREES),
            "from_the_proposal": math.log(min(apart, 2 * PROPOSAL_DEGREES) + 2),
            "is_proposed": float(pose is proposal.motion),
            "is_matched": float(pose is found.motion),
        }

    matches = WeightedMatches.joined([part for each in passes for part in each.aligned_matches()])
    poses = [found.motion, proposal.motion, refined_nearby(proposal.motion, matches)]
    return [(pose, evidence(pose)) for pose in poses if pose]


def with_proposal(request: Request, found: Correspondence, proposal: Proposal) -> Correspondence:
    model = fitted(request.views[0].backend.spec, "proposals")
    with request.watch("pose"):
        chances = [(model(evidence), pose) for pose, evidence in weighed_poses(found, proposal)]
    confidence, motion = max(chances, key=lambda each: each[0])
    # The matches' pose comes from a sharpened warp, so it stands unless it is in doubt.
    if found.motion and chances[0][0] > DOUBTFUL:
        confidence, motion = chances[0]
    score = score_of(confidence, (1 + math.tanh(proposal.log_odds / 2)) / 2)
    if motion is found.motion:
        return replace(found, confidence=confidence, score=max(score, score_of(confidence, found.score)))
    if score < request.effort.least_score:
        return replace(found, score=score)
    return with_pose(request, found, [*found.coarse.passes], motion, confidence, score)
