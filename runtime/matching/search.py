"""Finding the pose: a coarse pass, the poses that it suggests, a guided pass for each, and keep the likeliest."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sccm.geometry import rigid
from sccm.geometry.pose import MIN_MATCHES, Motion, degrees_apart, estimate_motion, fit_translation
from sccm.geometry.sphere import Array
from sccm.geometry.warp import Warp
from sccm.geometry.zoom import MAX_ZOOM, MIN_ZOOM, zoom_factors
from sccm.runtime.matching.coarse_pass import CoarsePass, run_coarse_pass, support_of
from sccm.runtime.matching.confidence import DOUBTFUL, RIGHT_DEGREES, confidence_in
from sccm.runtime.matching.effort import FULL, Effort
from sccm.runtime.matching.evidence import Evidence, worth_of
from sccm.runtime.matching.proposal import can_propose, proposed_pass
from sccm.runtime.matching.views import View
from sccm.runtime.matching.weighted_matches import DISAGREE_DEGREES, WeightedMatches
from sccm.runtime.options import Quality
from sccm.runtime.timing import Stopwatch

COARSE_POSE_DEGREES = 1.5
POSE_DEGREES = 0.6
NEAR_QUANTILE = 0.85
NEAR_REACH = 1.2  # zoom by this much more, since the nearest things are those not matched yet
DOUBTFUL_ZOOM = 1.8  # a pose that is hard to find has a long baseline
ENOUGH_SUPPORT = 0.08  # with this much, no other orientation is tried
SOME_SUPPORT = 0.01  # with less, a pass in another orientation is noise
SETTLED = 0.85  # a pose this likely needs no rival
FAINT_RIVAL = 0.02  # nor does one whose rival has under this share of its support
WEAK = 0.05  # of the corners
PROPOSAL_DEGREES = 20  # the medium model is trained to say whether its pose is this near
HOPELESS_PROPOSAL = -2.0  # log odds
ANCHORED_LEAD = 1.15  # a free pose must explain this much more than one whose rotation the walls give


@dataclass(frozen=True)
class Hypothesis:
    """A pose and the coarse pass that speaks for it, in the frames of the uploads."""

    forward: Warp
    backward: Warp | None
    motion: Motion | None
    support: float  # the share of A's sphere that is matched certainly and in line with `motion`
    runner_up: Motion | None = None  # the next likeliest pose
    passes: tuple[CoarsePass, ...] = field(default=(), repr=False)  # all that were run
    confidence: float = 0.0
    weighed: tuple[tuple[Motion, Evidence], ...] = field(default=(), repr=False)  # for calibration


def hypothesis_of(coarse_pass: CoarsePass, motion: Motion | None, passes: list[CoarsePass]) -> Hypothesis:
    support = support_of(coarse_pass.coarse, *coarse_pass.views, motion, COARSE_POSE_DEGREES)
    backward = coarse_pass.reversed().coarse if coarse_pass.back else None
    return Hypothesis(coarse_pass.coarse, backward, motion, support, None, tuple(passes))


def best_of(passes: list[CoarsePass], motion: Motion) -> Hypothesis:
    """With the pass that supports the motion most."""
    supports = [support_of(each.coarse, *each.views, motion, COARSE_POSE_DEGREES) for each in passes]
    return hypothesis_of(passes[int(np.argmax(supports))], motion, passes)


def zoom_for(motion: Motion, rays_a: Array, rays_b: Array) -> float:
    """By how much to zoom each picture towards the other; 1 if these matches show too little parallax."""
    if motion.translation is None or not len(rays_a):
        return 1.0
    factor = np.quantile(zoom_factors(rays_a @ motion.rotation.T, rays_b, motion.translation), NEAR_QUANTILE)
    return float(min(NEAR_REACH * factor**0.5, MAX_ZOOM)) if factor >= MIN_ZOOM else 1.0


def guided_pass(a: View, b: View, motion: Motion, zoom: float, watch: Stopwatch) -> CoarsePass:
    """B is given the orientation of levelled A."""
    turn = motion.rotation.T if a.level is None else a.level @ motion.rotation.T
    if motion.translation is None:
        return run_coarse_pass(a, b, (a.level, turn), watch)
    return run_coarse_pass(a, b, (a.level, turn), watch, turn @ motion.translation, zoom)


def guided_passes(a: View, b: View, motion: Motion, watch: Stopwatch) -> list[CoarsePass]:
    """The passes to run when the pose is known: a guided one, and another for what is near, if anything is."""
    coarse_pass = guided_pass(a, b, motion, 1.0, watch)
    matches = coarse_pass.align_forward()[0]
    agree = matches.agreeing(motion) > 0
    zoom = zoom_for(motion, matches.rays_a[agree], matches.rays_b[agree])
    zoom = max(zoom, DOUBTFUL_ZOOM if matches.weights.sum() < WEAK else 1.0)
    return [coarse_pass] if zoom == 1 else [coarse_pass, guided_pass(a, b, motion, zoom, watch)]


class HypothesisSearch:
    """The coarse passes over one pair, and the poses that they gave."""

    def __init__(self, a: View, b: View, watch: Stopwatch, effort: Effort = FULL) -> None:
        self.a, self.b, self.watch, self.effort = a, b, watch, effort
        self.passes, self.poses, self.followed = list[CoarsePass](), list[Motion](), list[Motion]()
        self.confidence, self._weighed = 0.0, list[tuple[Motion, Evidence]]()
        self._by_walls = a.rotations_by_walls(b) if effort.walls else []

    def _matches(self, without: Sequence[Motion] = ()) -> WeightedMatches:
        return WeightedMatches.joined(
            [part for coarse_pass in self.passes for part in coarse_pass.aligned_matches()], without
        )

    def _fit(self, matches: WeightedMatches, rotations: list[Array]) -> Motion | None:
        """The better of the free pose and the one with a rotation that is known otherwise."""
        if len(matches.weights) < MIN_MATCHES:
            return None
        rays, total = (matches.rays_a, matches.rays_b), matches.weights.sum()
        fit = functools.partial(estimate_motion, *rays, POSE_DEGREES, polish=False, worth=worth_of(total))
        if not rotations:
            return fit()
        start = fit_translation(rotations, *rays)
        anchored = fit(start=start) or start
        needed = ANCHORED_LEAD * matches.agreeing(anchored).sum()
        free = fit() if needed < total else None
        return free if free and matches.agreeing(free).sum() > needed else anchored

    def _add_pose(self, matches: list[WeightedMatches], rotations: list[Array]) -> Motion | None:
        """Adds their pose, and puts the likeliest of all first."""
        with self.watch("search"):
            if not (motion := self._fit(WeightedMatches.joined(matches), rotations + self._by_walls)):
                return None
            poses = [*self.poses, motion]
            chances, evidence = zip(*(confidence_in(pose, self.passes) for pose in poses), strict=True)
            self.poses, self.confidence = [poses[at] for at in np.argsort(np.negative(chances))], max(chances)
            self._weighed += zip(poses, evidence, strict=True)
            return motion

    def _follow(self, motion: Motion, least_zoom: float, always: bool = False) -> None:
        """Run a pass guided by `motion`, unless it is settled and nothing near is left to find."""
        with self.watch("search"):
            matches = self._matches()
            agree = matches.agreeing(motion) > 0
            zoom = max(least_zoom, zoom_for(motion, matches.rays_a[agree], matches.rays_b[agree]))
        self.followed.append(motion)
        if always or (zoom > 1 and self.effort.near_field) or self.confidence < SETTLED:
            self.passes.append(guided_pass(self.a, self.b, motion, zoom, self.watch))
            if found := self._add_pose([self.passes[-1].align_forward()[0]], [motion.rotation]):
                self.followed.append(found)

    def _rival(self) -> Motion | None:
        """The pose of the matches that no pose so far explains. A look-alike outvotes the truth at first."""
        with self.watch("search"):
            left = self._matches(without=self.followed)
            if len(left.weights) < MIN_MATCHES:
                return None
            rival = fit_translation([self.poses[0].rotation, *self._by_walls], left.rays_a, left.rays_b)
            least = FAINT_RIVAL * self._matches().agreeing(self.poses[0]).sum()
            return rival if left.agreeing(rival, DISAGREE_DEGREES).sum() >= least else None

    def explore(self, first: CoarsePass, rivals: int) -> None:
        self.passes.append(first)
        motion = self._add_pose([first.align_forward()[0]], [])
        if self.confidence < DOUBTFUL or motion is None:
            # Across a long baseline, often only the picture that sees a thing large finds it in the other.
            motion = self._add_pose([first.align_forward()[0], first.align_backward()], [])
        if motion is None or self.confidence < self.effort.hopeless:
            return
        self._follow(motion, DOUBTFUL_ZOOM if first.align_forward()[0].weights.sum() < WEAK else 1.0)
        for _ in range(rivals):
            if self.confidence >= SETTLED:
                return
            first.align_backward()  # a rival's matches are few, so both directions are used
            if not (rival := self._rival()):
                return
            self._follow(rival, DOUBTFUL_ZOOM)

    def follow_proposal(self, first: CoarsePass) -> None:
        """One guided pass, by the pose of the first pass's matches, or by the proposed one if those leave doubt."""
        assert first.proposal
        self.passes.append(first)
        proposed, forward = first.proposal.motion, first.align_forward()[0]
        motion = self._add_pose([forward, first.align_backward()], [proposed.rotation])
        if motion is None or (
            self.confidence < DOUBTFUL and degrees_apart(motion, proposed) > PROPOSAL_DEGREES
        ):
            motion = proposed
        self._follow(motion, DOUBTFUL_ZOOM if forward.weights.sum() < WEAK else 1.0, always=True)

    def best(self) -> Hypothesis:
        if not self.poses:
            return replace(hypothesis_of(self.passes[0], None, self.passes), support=0.0)
        with self.watch("search"):
            motion, *others = self.poses
            runner_up = next(
                (other for other in others if degrees_apart(other, motion) >= RIGHT_DEGREES), None
            )
            found = best_of(self.passes, motion)
            return replace(
                found, runner_up=runner_up, confidence=self.confidence, weighed=tuple(self._weighed)
            )


def _orientations(a: View, b: View, exhaustive: bool) -> Iterator[tuple[Array | None, Array | None]]:
    """After the levelled one: as stored, B upside down, then B on each of its sides."""
    if a.level is not None or b.level is not None:
        yield None, None
    if exhaustive:
        yield a.level, rigid.tilt(180, 0) @ (np.eye(3) if b.level is None else b.level)
        yield from ((a.level, rigid.tilt(80, heading)) for heading in (0, 180, 90, 270))


def search(a: View, b: View, watch: Stopwatch, exhaustive: bool = True, effort: Effort = FULL) -> Hypothesis:
    """The likeliest pose. Unless `exhaustive`, both are taken to be more or less the right way up."""
    hypotheses = HypothesisSearch(a, b, watch, effort)
    first = proposed_pass(a, b, watch) if effort.proposal and can_propose(a, b) else None
    proposal = first.proposal if first else None
    if first and proposal and proposal.log_odds > HOPELESS_PROPOSAL:
        hypotheses.follow_proposal(first)
        return hypotheses.best()
    # The proposer finds nothing in a picture that lies on its side, which the search below may stand up.
    first = replace(run_coarse_pass(a, b, (a.level, b.level), watch), proposal=proposal)
    hypotheses.explore(first, effort.rivals)
    best = hypotheses.best()
    for turns in _orientations(a, b, exhaustive):
        if best.support >= ENOUGH_SUPPORT or hypotheses.confidence > DOUBTFUL:
            break
        coarse_pass = run_coarse_pass(a, b, turns, watch, align=False)
        if support_of(coarse_pass.coarse, a, b) >= max(best.support / 2, SOME_SUPPORT):
            hypotheses.explore(coarse_pass, 0)
            best = hypotheses.best()
    return best


def first_hypothesis(
    a: View, b: View, quality: Quality, watch: Stopwatch, exhaustive: bool, effort: Effort
) -> Hypothesis:
    """By a search, or by one pass where the quality or the model allows no more."""
    if a.is_blank or b.is_blank:
        nothing = Warp.of_rotation(np.eye(3), 32, certainty=0)
        return Hypothesis(nothing, nothing, None, 0)
    if quality == "standard" and a.backend.spec.guided:
        return search(a, b, watch, exhaustive, effort)
    coarse_pass = run_coarse_pass(a, b, (None, None), watch)
    return hypothesis_of(coarse_pass, None, [coarse_pass])
