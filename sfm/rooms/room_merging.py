"""Joining components on the floor plan, the likeliest first, by all the steps between their views.

A place gains by every pair of views that agrees with it, and loses where rooms collide, deny each other's walls
and doors, or make an unlikely building. Its chance is its odds against those of every other place, and of having none.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import shapely
from scipy.special import expit

from sccm.geometry.layout import Layout
from sccm.runtime.matching.wide_baseline.proposals import Step
from sccm.sfm.rooms.candidates import Candidate
from sccm.sfm.rooms.conflicts import conflict, shared_doorway
from sccm.sfm.rooms.footprints import Footprint, moved_shape, trusted_outline
from sccm.sfm.rooms.stair_joins import LEAST_VIEWS, Stacker, Statements

LEAST_LOG_ODDS = -4.0  # a lesser step proposes nothing
MOST_LOG_ODDS = 6.0  # no step is trusted further
CHANCE_LOG_ODDS = -4.0  # of a step that says nothing
REPEAT_WEIGHT = 0.6  # of each further step that agrees, since they err alike
COLLISION = 6.0  # against a place at which one room covers another
DOORWAY = 1.5  # for the root of the width of a doorway that both sides see
USUAL_FIT = 0.975  # what the layouts add to a usual right place
LONE = 0.8  # for one view beside several, which is more often right, and misplaces no others if not
NO_PLACE = -1.0  # the log odds that two components do not touch, which those of one shoot mostly do
LEAST_CHANCE, PROVEN = 0.5, 0.95
USUAL_VIEWS = 12  # in the homes that the steps' odds were fitted on
LINKED = 5.0  # what a user's link adds to the log odds of its steps
FORCED = 0.0  # the least log odds of a link with a bearing
MOST_TRIED = 40  # steps between two clusters
ROUGHLY = 4.0  # a step that misses by what adds up over this distance is no rival
SAME_LEVEL = 0.6  # camera heights
DOOR_GAP = 0.5  # between the middles of two doors that may be one
NEARBY = 12.0  # from a join, the views that make a footprint
KEPT_FOOTPRINTS = 256
MARGIN = 0.15  # by which an outline may stray beyond its walls


@dataclass(frozen=True)
class Join:
    a: int
    b: int
    step: Step
    chance: float
    candidate: Candidate
    is_verified: bool  # the pictures bear it out, whatever the user said


@dataclass(eq=False)
class Cluster:
    """Components that have been joined. Each step leads from its frame to a view's, or to a component's."""

    views: dict[int, Step]
    components: dict[int, Step]
    joins: list[Join] = field(default_factory=list)


@dataclass(frozen=True)
class Place:
    """Of one cluster in the frame of another."""

    step: Step
    candidate: Candidate
    log_odds: float
    agreeing: list[Candidate]
    is_stair: bool = False  # then the step is final, and the pictures do not bear it out


def _agree(one: Step, other: Step, way: float = 0.0) -> bool:
    """`way` is the distance over which errors have added up."""
    reach = 0.3 + 0.2 * abs(one.shift) + 0.1 * way
    turned = (one.turn * other.turn.conjugate()).real < math.cos(math.radians(12))
    return not turned and abs(one.shift - other.shift) < reach and abs(one.drop - other.drop) < SAME_LEVEL


def _step_by(fixed: Cluster, moving: Cluster, by: Candidate) -> Step:
    return fixed.views[by.a].then(by.step).then(moving.views[by.b].inverse())


def _is_verified(place: Place) -> bool:
    is_seen = max(it.step.log_odds for it in place.agreeing) > -2
    return not place.is_stair and (is_seen or all(it.origin != "user" for it in place.agreeing))


def _order_log_odds(pairs: Collection[tuple[int, int]], count: int) -> tuple[float, float]:
    """For neighbours in file order and for all others, judged by how the sure pairs of this folder lie."""
    chance = min(2 / count, 0.9)
    share = max((sum(abs(a - b) == 1 for a, b in pairs) + 3 * chance) / (len(pairs) + 3), chance)
    return math.log(share / chance), math.log((1 - share) / (1 - chance))


class RoomMerger:
    def __init__(
        self,
        components: Sequence[dict[int, Step]],
        layouts: dict[int, Layout],
        candidates: Iterable[Candidate],
        matched: Collection[tuple[int, int]],
        bearings: Collection[tuple[int, int]] = (),
        said: Statements | None = None,
    ) -> None:
        """`matched` are the pairs that hold the components. `bearings` are those for which the user gave one."""
        clusters = [Cluster(dict(views), {number: Step(1, 0)}) for number, views in enumerate(components)]
        self.cluster_of = {view: cluster for cluster in clusters for view in cluster.views}
        self._layouts, self._bearings = layouts, {frozenset(pair) for pair in bearings}
        self._stacker = Stacker(layouts, said or Statements())
        self._around = defaultdict[int, list[Candidate]](list)
        for candidate in candidates:
            if candidate.step.log_odds > LEAST_LOG_ODDS or candidate.origin == "user":
                self._around[candidate.a].append(candidate)
                self._around[candidate.b].append(candidate.turned_round())
        sure = {
            (it.a, it.b)
            for found in self._around.values()
            for it in found
            if it.step.log_odds > 1 and it.a < it.b
        }
        self._next, self._other = _order_log_odds({*matched, *sure}, len(self.cluster_of))
        self._outline = functools.cache(self._shrunken_outline)
        self._footprint = functools.lru_cache(KEPT_FOOTPRINTS)(
            lambda views: Footprint.of(layouts, dict(views))
        )

    def _shrunken_outline(self, view: int) -> shapely.Geometry:
        layout = self._layouts[view]
        outline = trusted_outline(layout)[::4]
        room = shapely.Polygon(np.c_[outline.real, outline.imag]).buffer(-MARGIN, join_style="mitre")
        return room.simplify(0.03) if layout.is_indoors else shapely.Polygon()

    def _overlap(self, a: int, b: int, step: Step) -> float:
        """The share of the smaller room that the other covers."""
        ours, theirs = self._outline(a), self._outline(b)
        if abs(step.drop) > SAME_LEVEL or abs(step.shift) > 8 or ours.is_empty or theirs.is_empty:
            return 0.0
        moved = moved_shape(theirs, step)
        return float(
            shapely.intersection(ours, moved, grid_size=1e-4).area / (min(ours.area, theirs.area) + 0.2)
        )

    def _prior(self, candidate: Candidate) -> float:
        if candidate.origin == "user":
            return LINKED
        crowding = math.log(max(min(len(self.cluster_of), 40) / USUAL_VIEWS, 1))
        return (self._next if abs(candidate.a - candidate.b) == 1 else self._other) - crowding

    def _footprint_at(self, cluster: Cluster, view: int) -> Footprint:
        own = cluster.views[view]
        return self._footprint(
            tuple(
                (other, step)
                for other, step in cluster.views.items()
                if abs(step.drop - own.drop) < SAME_LEVEL and abs(step.shift - own.shift) < NEARBY
            )
        )

    def _fit(self, fixed: Cluster, moving: Cluster, place: Place) -> float:
        """The log odds that the layouts add to a place of one room beside another, unless the user has linked them."""
        by, is_linked = place.candidate, any(it.origin == "user" for it in place.agreeing)
        a, b = self._layouts[by.a], self._layouts[by.b]
        if is_linked or abs(by.step.drop) > SAME_LEVEL or not (a.is_indoors and b.is_indoors):
            return 0.0
        of_pair = DOORWAY * math.sqrt(shared_doorway(a, b, by.step)) - conflict(a, b, by.step)
        of_building = self._footprint_at(fixed, by.a).fit(self._footprint_at(moving, by.b), place.step)
        return of_pair + of_building - USUAL_FIT + LONE * (len(moving.views) == 1 < len(fixed.views))

    def _place(self, fixed: Cluster, moving: Cluster, by: Candidate, crossing: list[Candidate]) -> Place:
        step = _step_by(fixed, moving, by)
        moved = {view: step.then(own) for view, own in moving.views.items()}
        best = dict[tuple[int, int, bool], Candidate]()
        for other in crossing:  # the likeliest come first
            way = abs(fixed.views[other.a].shift - fixed.views[by.a].shift) + abs(
                moved[other.b].shift - moved[by.b].shift
            )
            if other is by or _agree(other.step, fixed.views[other.a].inverse().then(moved[other.b]), way):
                best.setdefault((other.a, other.b, other.origin == "matched"), other)
        first, *rest = sorted((min(it.step.log_odds, MOST_LOG_ODDS) for it in best.values()), reverse=True)
        support = first + sum(
            max(odds - CHANCE_LOG_ODDS, 0) * REPEAT_WEIGHT ** (rank + 1) for rank, odds in enumerate(rest)
        )
        priors = sorted(
            {(it.a, it.b): self._prior(it) for it in sorted(best.values(), key=self._prior)}.values()
        )[::-1]
        support += priors[0] + sum(prior for prior in priors[1:] if prior == LINKED)

        explained, collision = {key[:2] for key, it in best.items() if it.step.log_odds > -2 or it is by}, 0.0
        for b, theirs in moved.items():
            near = (
                a
                for a, own in fixed.views.items()
                if abs(own.shift - theirs.shift) < 8 and (a, b) not in explained
            )
            collision += max(
                (self._overlap(a, b, fixed.views[a].inverse().then(theirs)) for a in near), default=0
            )
        place = Place(step, by, support - COLLISION * collision, list(best.values()))
        fit = self._fit(fixed, moving, place) if place.log_odds > LEAST_LOG_ODDS else 0.0
        return replace(place, log_odds=place.log_odds + fit)

    def _distinct_places(self, fixed: Cluster, moving: Cluster, crossing: list[Candidate]) -> list[Place]:
        places, used = list[Place](), set[int]()
        for rank, candidate in enumerate(crossing):
            if id(candidate) not in used and (rank < MOST_TRIED or candidate.origin == "user"):
                places.append(self._place(fixed, moving, candidate, crossing))
                used |= set(map(id, places[-1].agreeing))
        return sorted(places, key=lambda place: -place.log_odds)

    def _places(self, fixed: Cluster, moving: Cluster, crossing: list[Candidate]) -> list[Place]:
        """The likeliest, and then its rivals, which may not count the steps that roughly agree with it."""
        # A matched pair's pose is the more exact, so it goes before the votes that agree with it.
        crossing.sort(key=lambda it: -it.step.log_odds - 4 * (it.origin == "matched"))
        best, taken = self._distinct_places(fixed, moving, crossing)[0], set[int]()
        taken.update(map(id, best.agreeing))

        def is_rival(other: Candidate) -> bool:
            placed = fixed.views[other.a].inverse().then(best.step).then(moving.views[other.b])
            return id(other) not in taken and not _agree(other.step, placed, ROUGHLY)

        return [best, *self._distinct_places(fixed, moving, list(filter(is_rival, crossing)))]

    def _best(self, fixed: Cluster, moving: Cluster, crossing: list[Candidate]) -> tuple[float, Place]:
        """Its log odds against all else. A bearing from the user always gives a place, though it comes last."""
        best, *rivals = places = self._places(fixed, moving, crossing)
        lead = best.log_odds - float(np.logaddexp.reduce([NO_PLACE, *(place.log_odds for place in rivals)]))
        given = [
            place
            for place in places
            if any(frozenset((it.a, it.b)) in self._bearings for it in place.agreeing)
        ]
        if given and (lead < FORCED or best is not given[0]):
            return FORCED + 1e-3 / (1 + math.exp(-max(given[0].log_odds, -50) / 10)), given[0]
        return lead, best

    def _doors_meet(self, by: Candidate) -> bool:
        return any(
            abs(by.step.shift + by.step.turn * theirs.middle - ours.middle) < DOOR_GAP
            and (by.step.turn * theirs.normal / ours.normal).real < -0.8
            for ours in self._layouts[by.a].doors
            for theirs in self._layouts[by.b].doors
        )

    def _seems_a_stair(self, fixed: Cluster, moving: Cluster, place: Place, given: list[Candidate]) -> bool:
        """Whether rooms would lie over others, or two large parts stack or have no door along the user's bearings.

        An open space has no doors either, but then several links agree on one level place.
        """
        is_borne_out = len({(it.a, it.b) for it in place.agreeing if it.origin == "user"}) > 1
        lacks_doors = not (is_borne_out or any(map(self._doors_meet, given)))
        if min(len(fixed.views), len(moving.views)) >= LEAST_VIEWS and (
            lacks_doors or self._stacker.can_stack(fixed.views, moving.views, given)
        ):
            return True
        covered = [
            max(
                self._overlap(a, b, own.inverse().then(place.step.then(theirs)))
                for a, own in fixed.views.items()
            )
            for b, theirs in moving.views.items()
        ]
        return sum(share > 0.3 for share in covered) > 1

    def _by_stair(
        self, fixed: Cluster, moving: Cluster, given: list[Candidate], drop: float
    ) -> tuple[float, Place]:
        """It comes last, when both storeys are whole."""
        by, step = self._stacker.stacked(fixed.views, moving.views, given)
        return FORCED, Place(replace(step, drop=drop), by, FORCED, [by], is_stair=True)

    def _offer(self, fixed: Cluster, moving: Cluster) -> tuple[float, Place] | None:
        """The best place and its log odds. Where the storeys are known, only steps that keep to them count."""
        crossing = [
            it.turned_round() for view in moving.views for it in self._around[view] if it.b in fixed.views
        ]
        given = [it for it in crossing if it.origin == "user"]
        stacker, views = self._stacker, (fixed.views, moving.views)
        if (drop := stacker.stated_drop(*views)) is not None:
            level = [it for it in crossing if abs(_step_by(fixed, moving, it).drop - drop) < SAME_LEVEL]
            best = self._best(fixed, moving, level) if level else None
            climbing = [it for it in given if it not in level]
            return (
                self._by_stair(fixed, moving, climbing, drop)
                if climbing and not (best and best[0] > FORCED)
                else best
            )
        lead, place = self._best(fixed, moving, crossing)
        by = next((it for it in place.agreeing if it.origin == "user"), None)
        if lead < FORCED or not by or any(it.origin == "matched" for it in place.agreeing):
            return lead, place
        climb = stacker.landing_climb(*views, by.a, by.b)
        if not climb and not _is_verified(place) and self._seems_a_stair(fixed, moving, place, given):
            is_later = np.median(list(moving.views)) > np.median(list(fixed.views))
            climb = 1 if is_later else -1  # shoots go upward
        return (
            self._by_stair(fixed, moving, given, stacker.drop_for(*views, by.a, by.b, climb))
            if climb
            else (lead, place)
        )

    def _averaged(self, fixed: Cluster, moving: Cluster, place: Place) -> Step:
        """Of all the steps that agree. A short one, and a matched one, are the more exact."""
        steps = [_step_by(fixed, moving, it) for it in place.agreeing]
        weights = np.array(
            [
                (1 + 9 * (it.origin == "matched")) * expit(it.step.log_odds) / (0.5 + abs(it.step.shift)) ** 2
                for it in place.agreeing
            ]
        )
        turn = (mean := weights @ [step.turn for step in steps]) / abs(mean)
        shifts = [
            step.shift + (step.turn - turn) * moving.views[it.b].shift
            for step, it in zip(steps, place.agreeing, strict=True)
        ]
        return Step(complex(turn), complex(np.average(shifts, weights=weights)), drop=place.step.drop)

    def _merge(self, fixed: Cluster, moving: Cluster, place: Place, lead: float) -> None:
        by, is_verified = place.candidate, _is_verified(place)
        step = self._averaged(fixed, moving, place) if is_verified else place.step
        fixed.views |= {view: step.then(own) for view, own in moving.views.items()}
        fixed.components |= {number: step.then(own) for number, own in moving.components.items()}
        chance = float(expit(lead))
        held = {
            (it.a, it.b): it
            for it in [*place.agreeing[::-1], by]
            if it is by or it.step.log_odds > 0 or it.origin == "user"
        }
        fixed.joins += moving.joins + [
            Join(a, b, fixed.views[a].inverse().then(fixed.views[b]), chance, it, is_verified)
            for (a, b), it in held.items()
        ]
        self.cluster_of |= dict.fromkeys(moving.views, fixed)

    def run(self, least_chance: float = LEAST_CHANCE) -> list[Cluster]:
        offers = dict[tuple[Cluster, Cluster], tuple[float, Place]]()

        def offer(cluster: Cluster) -> None:
            others = dict.fromkeys(
                self.cluster_of[it.b] for view in cluster.views for it in self._around[view]
            )
            for other in (other for other in others if other is not cluster):
                moving, fixed = sorted((cluster, other), key=lambda each: (len(each.views), -min(each.views)))
                if (fixed, moving) not in offers and (found := self._offer(fixed, moving)):
                    offers[fixed, moving] = found

        for cluster in dict.fromkeys(self.cluster_of.values()):
            offer(cluster)
        while offers:
            (fixed, moving), (lead, place) = max(offers.items(), key=lambda item: item[1][0])
            if lead < math.log(least_chance / (1 - least_chance)):
                break
            self._merge(fixed, moving, place, lead)
            for pair in [pair for pair in offers if fixed in pair or moving in pair]:
                del offers[pair]
            offer(fixed)
        return list(dict.fromkeys(self.cluster_of.values()))
