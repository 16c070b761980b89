"""Finding the pose: look, propose what the looks suggest, look again as each proposal says, and keep the likeliest."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sccm.geometry import rigid
from sccm.geometry.pose import MIN_MATCHES, Motion, degrees_apart, estimate_motion, fit_translation
from sccm.geometry.sphere import Array
from sccm.geometry.warp import Warp
from sccm.geometry.zoom import MAX_ZOOM, MIN_ZOOM, zoom_factors
from sccm.runtime.matching.confidence import DOUBTFUL, RIGHT_DEGREES, shipped_judge
from sccm.runtime.matching.effort import FULL, Effort
from sccm.runtime.matching.evidence import Evidence, weigh, worth_of
from sccm.runtime.matching.sampling import sample_matches
from sccm.runtime.matching.sightings import Sighting, masked, sight, support_of
from sccm.runtime.matching.views import View
from sccm.runtime.matching.witnesses import DISAGREE_DEGREES, Witnesses
from sccm.runtime.timing import Stopwatch

__all__ = ["Attempt", "Inquiry", "attempt", "known_looks", "masked", "near_field", "search", "support_of"]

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
RIVALS = FULL.rivals
ANCHORED_LEAD = 1.15  # a free pose must explain this much more than one whose rotation the walls give


@dataclass(frozen=True)
class Attempt:
    """A pose and the coarse pass that speaks for it, in the frames of the uploads."""

    forward: Warp
    backward: Warp | None
    motion: Motion | None
    support: float  # the share of A's sphere that is matched certainly and in line with `motion`
    hunch: Motion | None = None  # the next likeliest pose
    sightings: tuple[Sighting, ...] = field(default=(), repr=False)  # every look that was taken
    confidence: float = 0.0
    weighed: tuple[tuple[Motion, Evidence], ...] = field(default=(), repr=False)  # for calibration


def _attempt_of(look: Sighting, motion: Motion | None, looks: list[Sighting]) -> Attempt:
    support = support_of(look.coarse, *look.views, motion, COARSE_POSE_DEGREES)
    return Attempt(
        look.coarse, look.reversed().coarse if look.back else None, motion, support, None, tuple(looks)
    )


def attempt(
    a: View,
    b: View,
    turns: tuple[Array | None, Array | None],
    watch: Stopwatch,
    epipole: Array | None = None,
    with_motion: bool = True,
) -> Attempt:
    """One coarse pass."""
    look = sight(a, b, turns, watch, epipole)
    with watch("search"):
        rays = sample_matches(look.coarse, 400, seed=0, sharpness=3)[:2] if with_motion else None
        return _attempt_of(look, rays and estimate_motion(*rays, COARSE_POSE_DEGREES, polish=False), [look])


def _zoom_for(motion: Motion, rays_a: Array, rays_b: Array) -> float:
    """By how much to zoom each picture towards the other; 1 if these matches show too little parallax."""
    if motion.translation is None or not len(rays_a):
        return 1.0
    factor = np.quantile(zoom_factors(rays_a @ motion.rotation.T, rays_b, motion.translation), NEAR_QUANTILE)
    return float(min(NEAR_REACH * factor**0.5, MAX_ZOOM)) if factor >= MIN_ZOOM else 1.0


def _guided(a: View, b: View, motion: Motion, zoom: float, watch: Stopwatch) -> Sighting:
    """B is given the orientation of levelled A."""
    turn = motion.rotation.T if a.level is None else a.level @ motion.rotation.T
    if motion.translation is None:
        return sight(a, b, (a.level, turn), watch)
    return sight(a, b, (a.level, turn), watch, turn @ motion.translation, zoom)


def near_field(a: View, b: View, warp: Warp, motion: Motion, watch: Stopwatch) -> Warp | None:
    """A guided pass with the pictures zoomed; None if `warp` shows too little parallax for that to help."""
    zoom = _zoom_for(motion, *sample_matches(warp, 400, seed=0)[:2])
    return None if zoom == 1 else _guided(a, b, motion, zoom, watch).coarse


def known_looks(a: View, b: View, motion: Motion, watch: Stopwatch) -> list[Sighting]:
    """The looks to take when the pose is known: a guided one, and another for what is near, if anything is."""
    look = _guided(a, b, motion, 1.0, watch)
    heard = look.testimony[0]
    agree = heard.agreeing(motion) > 0
    zoom = _zoom_for(motion, heard.rays_a[agree], heard.rays_b[agree])
    zoom = max(zoom, DOUBTFUL_ZOOM if heard.weights.sum() < WEAK else 1.0)
    return [look] if zoom == 1 else [look, _guided(a, b, motion, zoom, watch)]


class Inquiry:
    """The looks taken at one pair, and the poses that they gave."""

    def __init__(self, a: View, b: View, watch: Stopwatch, effort: Effort = FULL) -> None:
        self.a, self.b, self.watch, self.effort = a, b, watch, effort
        self.looks, self.poses, self.followed = list[Sighting](), list[Motion](), list[Motion]()
        self.confidence, self._weighed = 0.0, list[tuple[Motion, Evidence]]()
        # Walls meet at right angles, so their vanishing points leave four rotations.
        self._by_walls = list[Array]()
        if a.axes is not None and b.axes is not None:
            self._by_walls = [b.axes.T @ rigid.yaw(90 * turn) @ a.axes for turn in range(4)]

    def _heard(self, without: Sequence[Motion] = ()) -> Witnesses:
        return Witnesses.joined([part for look in self.looks for part in look.heard], without)

    def _fit(self, heard: Witnesses, rotations: list[Array]) -> Motion | None:
        """The better of the free pose and the one with a rotation that is known otherwise."""
        if len(heard.weights) < MIN_MATCHES:
            return None
        rays, total = (heard.rays_a, heard.rays_b), heard.weights.sum()
        fit = functools.partial(estimate_motion, *rays, POSE_DEGREES, polish=False, worth=worth_of(total))
        if not rotations:
            return fit()
        start = fit_translation(rotations, *rays)
        anchored = fit(start=start) or start
        needed = ANCHORED_LEAD * heard.agreeing(anchored).sum()
        free = fit() if needed < total else None
        return free if free and heard.agreeing(free).sum() > needed else anchored

    def _hear(self, heard: list[Witnesses], rotations: list[Array]) -> Motion | None:
        """Adds their pose, and puts the likeliest of all first."""
        with self.watch("search"):
            if not (motion := self._fit(Witnesses.joined(heard), rotations + self._by_walls)):
                return None
            weighed = [(pose, weigh(pose, self.looks)) for pose in (*self.poses, motion)]
            chances = np.array([shipped_judge()(evidence) for _, evidence in weighed])
            self.poses = [weighed[at][0] for at in np.argsort(-chances)]
            self.confidence = float(chances.max())
            self._weighed += weighed
            return motion

    def _follow(self, motion: Motion, least_zoom: float) -> None:
        """Look again as `motion` says, unless it is settled and nothing near is left to find."""
        with self.watch("search"):
            heard = self._heard()
            agree = heard.agreeing(motion) > 0
            zoom = max(least_zoom, _zoom_for(motion, heard.rays_a[agree], heard.rays_b[agree]))
        self.followed.append(motion)
        if (zoom > 1 and self.effort.near_field) or self.confidence < SETTLED:
            self.looks.append(_guided(self.a, self.b, motion, zoom, self.watch))
            if found := self._hear(self.looks[-1].heard, [motion.rotation]):
                self.followed.append(found)

    def _rival(self) -> Motion | None:
        """The pose of the matches that no pose so far explains. A look-alike outvotes the truth at first."""
        with self.watch("search"):
            left = self._heard(without=self.followed)
            if len(left.weights) < MIN_MATCHES:
                return None
            rival = fit_translation([self.poses[0].rotation, *self._by_walls], left.rays_a, left.rays_b)
            least = FAINT_RIVAL * self._heard().agreeing(self.poses[0]).sum()
            return rival if left.agreeing(rival, DISAGREE_DEGREES).sum() >= least else None

    def pursue(self, first: Sighting, rivals: int) -> None:
        self.looks.append(first)
        motion = self._hear(first.heard, [])
        if self.confidence < DOUBTFUL or motion is None:
            # Across a long baseline, often only the picture that sees a thing large finds it in the other.
            motion = self._hear([first.testimony[0], first.testimony_back], [])
        if motion is None or self.confidence < self.effort.hopeless:
            return
        self._follow(motion, DOUBTFUL_ZOOM if first.testimony[0].weights.sum() < WEAK else 1.0)
        for _ in range(rivals):
            if self.confidence >= SETTLED:
                return
            first.testimony_back  # noqa: B018  # a rival's witnesses are few, so both directions are heard
            if not (rival := self._rival()):
                return
            self._follow(rival, DOUBTFUL_ZOOM)

    def best(self) -> Attempt:
        if not self.poses:
            return replace(_attempt_of(self.looks[0], None, self.looks), support=0.0)
        with self.watch("search"):
            motion, *others = self.poses
            look = max(
                self.looks,
                key=lambda look: support_of(look.coarse, self.a, self.b, motion, COARSE_POSE_DEGREES),
            )
            hunch = next((other for other in others if degrees_apart(other, motion) >= RIGHT_DEGREES), None)
            found = _attempt_of(look, motion, self.looks)
            return replace(found, hunch=hunch, confidence=self.confidence, weighed=tuple(self._weighed))


def _orientations(a: View, b: View, exhaustive: bool) -> Iterator[tuple[Array | None, Array | None]]:
    """After the levelled one: as stored, B upside down, then B on each of its sides."""
    if a.level is not None or b.level is not None:
        yield None, None
    if exhaustive:
        yield a.level, rigid.tilt(180, 0) @ (np.eye(3) if b.level is None else b.level)
        yield from ((a.level, rigid.tilt(80, heading)) for heading in (0, 180, 90, 270))


def search(a: View, b: View, watch: Stopwatch, exhaustive: bool = True, effort: Effort = FULL) -> Attempt:
    """The likeliest pose. Unless `exhaustive`, both are taken to be more or less the right way up."""
    inquiry = Inquiry(a, b, watch, effort)
    inquiry.pursue(sight(a, b, (a.level, b.level), watch), effort.rivals)
    best = inquiry.best()
    for turns in _orientations(a, b, exhaustive):
        if best.support >= ENOUGH_SUPPORT or inquiry.confidence > DOUBTFUL:
            break
        look = sight(a, b, turns, watch)
        if support_of(look.coarse, a, b) >= max(best.support / 2, SOME_SUPPORT):
            inquiry.pursue(look, 0)
            best = inquiry.best()
    return best
