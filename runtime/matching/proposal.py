"""The `medium` model's first pass: a coarse warp each way, and where each camera stands as the other sees it."""

import math
from collections.abc import Sequence

import numpy as np

from sccm.base.spec import START_STRIDE, Kept
from sccm.geometry import rigid
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, rotate, unit
from sccm.geometry.zoom import Lens
from sccm.runtime.matching import stages
from sccm.runtime.matching.coarse_pass import MIN_COVERAGE, NO_AXIS, CoarsePass, Proposal
from sccm.runtime.matching.views import View, shown
from sccm.runtime.timing import Stopwatch

WALL_DEGREES = 12  # a proposed rotation this near to one that the walls allow is taken to be that one


def can_propose(a: View, b: View) -> bool:
    """The proposer was trained on whole panoramas."""
    return a.backend.spec.proposes and min(a.coverage, b.coverage) > MIN_COVERAGE


def level_motion(directions: Sequence[Array]) -> Motion:
    """Between two upright cameras, given where each sees the other."""
    there, back = directions[0].astype(float), directions[1].astype(float)
    rotation = rigid.yaw(math.degrees(math.atan2(-back[0], -back[2]) - math.atan2(there[0], there[2])))
    return Motion(rotation, unit(back - rotation @ there))


def _motion(a: View, b: View, directions: Sequence[Array]) -> Motion:
    """All in the pictures' own frames."""
    first, second = (rigid.levelling(view.down) for view in (a, b))
    rotation = second.T @ level_motion([first @ directions[0], second @ directions[1]]).rotation @ first
    near = (it for it in a.rotations_by_walls(b) if rigid.rotation_degrees(it, rotation) < WALL_DEGREES)
    rotation = next(near, rotation)
    return Motion(rotation, unit(directions[1] - rotation @ directions[0]))


def _tokens(views: Sequence[View]) -> list[Kept]:
    if missing := [view for view in views if view.tokens is None]:
        pictures = [view.pixels(view.backend.spec.picture_rows) for view in missing]
        upright = [
            picture if view.level is None else rotate(picture, view.level)
            for view, picture in zip(missing, pictures, strict=True)
        ]
        for view, tokens in zip(missing, stages.embed(views[0].backend, upright), strict=True):
            view.tokens = tokens
    return [view.tokens for view in views]


def proposed_pass(a: View, b: View, watch: Stopwatch) -> CoarsePass:
    """Its aligner has not run yet."""
    first, second = (Lens(np.eye(3) if view.level is None else view.level, NO_AXIS) for view in (a, b))
    with watch("encode"):
        tokens, ((picture_a, _), (picture_b, _)) = _tokens([a, b]), shown([(a, first), (b, second)])
    with watch("match"):
        there, back, directions, _, log_odds = stages.propose(a.backend, *tokens)
    motion = _motion(a, b, [directions[0] @ first.turn, directions[1] @ second.turn])
    there, back = (warp.resized(a.backend.spec.rows // START_STRIDE) for warp in (there, back))
    sides = (a, b), (first, second), (picture_a, picture_b)
    return CoarsePass(*sides, there, back, False, watch, proposal=Proposal(motion, log_odds))
