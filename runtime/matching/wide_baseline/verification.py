"""For one pair whose first search is in doubt: the voted step, checked and sharpened by guided passes."""

import math
from typing import NamedTuple

import numpy as np

from sccm.base.parallel import map_for
from sccm.geometry.pose import MIN_MATCHES, Motion, degrees_apart, refine_motion
from sccm.runtime.calls import fitted
from sccm.runtime.matching.coarse_pass import CoarsePass
from sccm.runtime.matching.evidence import NOTHING, Evidence, weigh, worth_of
from sccm.runtime.matching.search import guided_pass
from sccm.runtime.matching.views import View
from sccm.runtime.matching.weighted_matches import WeightedMatches
from sccm.runtime.matching.wide_baseline.proposals import RIGHT_DEGREES, propose_steps
from sccm.runtime.matching.wide_baseline.rooms import describe_room
from sccm.runtime.timing import Stopwatch

HOPELESS_LOG_ODDS = -2.5
ZOOMS = (1.5, 2.5)
_DENSE_EVIDENCE = ("support", "purity", "looseness", "tightness", "symmetry", "rival", "regions_of_rivals")
NARROWING_DEGREES = (2.5, 1.5, 1.0, 0.7, 0.5)
ALONE_DEGREES = 10  # from the other poses, if there are none


class Verified(NamedTuple):
    passes: list[CoarsePass]
    # The voted one, that one refined, and the first search's if it agrees.
    poses: list[tuple[Motion, Evidence]]
    overlap: float  # the chance that the step is roughly right


def discounted(evidence: Evidence) -> Evidence:
    """A few stray matches always agree with each other and leave a pose where it was, which says nothing for it."""
    trust = 1 - NOTHING / math.exp(evidence["support"])
    without_matches = {"purity": 0, "tightness": 0, "from_the_others": math.log(ALONE_DEGREES + 1)}
    return evidence | {
        name: trust * evidence[name] + (1 - trust) * value for name, value in without_matches.items()
    }


def refined_nearby(motion: Motion, matches: WeightedMatches) -> Motion | None:
    """By the matches that lie near its epipolar lines. None if they are too few."""
    near = matches.agreeing(motion, 2 * NARROWING_DEGREES[0])
    if (near > 0).sum() < MIN_MATCHES:
        return None
    rays_a, rays_b = (part[near > 0].astype(float) for part in (matches.rays_a, matches.rays_b))
    return refine_motion(motion, rays_a, rays_b, NARROWING_DEGREES, worth_of(near.sum()))


def verify_step(
    a: View, b: View, first: Motion | None, passes: list[CoarsePass], watch: Stopwatch
) -> Verified | None:
    """`first` and `passes` are the first search's. None if no step is worth a pass."""
    with watch("vote"):
        rooms = list(
            map_for(a.backend)(lambda view: describe_room(view.backend, view.panorama, view.down), [a, b])
        )
        steps = [
            (step, step.motion(rooms[0].layout, rooms[1].layout))
            for step in propose_steps(rooms[0], rooms[1], spec=a.backend.spec)
        ]
    if (
        not steps
        or steps[0][0].log_odds < HOPELESS_LOG_ODDS
        or not any(room.layout.is_indoors for room in rooms)
    ):
        return None

    def agrees(motion: Motion) -> bool:
        return (
            first is not None
            and first.translation is not None
            and degrees_apart(first, motion) < RIGHT_DEGREES
        )

    step, voted = max(steps, key=lambda each: each[0].log_odds + 1.5 * agrees(each[1]))
    rivals = [other.log_odds for other, _ in steps if other.degrees_from(step) > RIGHT_DEGREES]
    guided = [guided_pass(a, b, voted, zoom, watch) for zoom in ZOOMS]
    matches = WeightedMatches.joined(
        [part for each in guided for part in (each.align_forward()[0], each.align_backward())]
    )
    with watch("pose"):
        poses = [pose for pose in (voted, refined_nearby(voted, matches)) if pose]
        poses += [first] if first and agrees(voted) else []

        # A first search that is in doubt although it matched much has met look-alikes, which sway the votes too.
        first_support = math.log(max(each.drawn[0].weights.sum() for each in passes or guided) + 0.01)

        def evidence(pose: Motion) -> Evidence:
            dense = weigh(pose, [*passes, *guided])
            others = [degrees_apart(pose, other) for other in poses if other is not pose]
            return {name: dense[name] for name in _DENSE_EVIDENCE} | {
                "first_support": first_support,
                "dense": fitted(a.backend.spec, "search").log_odds(dense),
                "step": float(np.clip(step.log_odds, -4, 6)),
                "rival_step": max([*rivals, -6]),
                "baseline": math.log(abs(step.shift) + 0.2),
                "from_the_others": math.log(min(others, default=ALONE_DEGREES) + 1),
                "is_voted": float(pose is voted),
                "is_first": float(pose is first),
                "first_agrees": float(agrees(voted)),
            }

        return Verified(
            guided,
            [(pose, discounted(evidence(pose))) for pose in poses],
            (1 + math.tanh(step.log_odds / 2)) / 2,
        )
