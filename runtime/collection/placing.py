"""Joining views into groups, the surest first. A join needs a clear lead over every other way to make it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sccm.geometry.rigid import Pose
from sccm.runtime.collection.groups import Group
from sccm.runtime.collection.joins import Join, propose
from sccm.runtime.collection.standing import standings
from sccm.runtime.collection.ties import Tie

LEADS = (5.0, 3.0, 2.0, 1.2)  # in the units of `Tie.weight`
NEXT_LEAD = 0.6  # enough, in the end, between one picture and the next
MOST_PROPOSALS = 6
ECHO = 0.75  # ties between two groups err together, so each counts for less than the one before
BLIND = 1.5  # against a join, for each pair that it puts side by side although they did not match so
NEIGHBOURS, IN_ORDER = 2, 0.6  # a folder is in walking order if this share of its steps is tied soundly
RETRIALS = 2
LIKELY = 0.5


@dataclass
class Placement:
    groups: list[Group]  # largest first; those that stand on one spot are left out
    ties: list[Tie]  # all that were believed
    contested: dict[int, list[int]]  # views in no group, with the views whose ties disagree on them
    unsized: list[Tie]  # ties that would join two groups if their length were known


class _Placer:
    def __init__(self, count: int, standing: dict[Tie, float], tried: Collection[tuple[int, int]]) -> None:
        self.standing, self.ties = standing, sorted(standing, key=lambda tie: -standing[tie])
        self.group_of = [Group({view: Pose(np.eye(3), np.zeros(3))}) for view in range(count)]
        self.around, self.partners = defaultdict[int, list[Tie]](list), defaultdict[int, list[int]](list)
        for tie in self.ties:
            self.around[tie.a].append(tie)
            self.around[tie.b].append(tie)
        for a, b in tried:
            self.partners[a].append(b)
            self.partners[b].append(a)
        steps = sum(abs(tie.a - tie.b) == 1 and standing[tie] > LEADS[-2] for tie in self.ties)
        self.in_order = steps >= IN_ORDER * (count - 1)
        self.reach, self.by_floor = count, False  # how far apart in order the views of a tie with a vote are

    def _votes(self, tie: Tie) -> bool:
        return abs(tie.a - tie.b) <= self.reach

    def together(self, ties: Iterable[Tie]) -> float:
        weights = sorted((self.standing[tie] for tie in ties if self._votes(tie)), reverse=True)
        return sum(weight * ECHO**rank for rank, weight in enumerate(weights))

    def between(self, host: Group, guest: Group) -> list[Tie]:
        found = (tie for view in guest.poses for tie in self.around[view] if tie.other(view) in host.poses)
        return sorted(found, key=lambda tie: -self.standing[tie])

    def _blind(self, join: Join) -> int:
        seeing = {join.ends(tie) for tie in join.backers}
        pairs = ((near, far) for far in join.guest.poses for near in self.partners[far])
        return sum(pair[0] in join.host.poses and pair not in seeing and join.crowds(*pair) for pair in pairs)

    def hear(self, host: Group, guest: Group) -> tuple[Join | None, float]:
        """The best join, and what speaks against it."""
        heard, joins = self.between(host, guest), list[Join]()
        lengths = dict[Tie, tuple[float | None, float | None]]()
        for tie in filter(self._votes, heard):
            if len(joins) < MOST_PROPOSALS and (join := propose(host, guest, tie, self.by_floor)):
                for other in heard if not lengths else ():
                    near, far = join.ends(other)
                    lengths[other] = host.length_by_depth(other, near), guest.length_by_depth(other, far)
                join.backers = [other for other in heard if other is tie or join.fits(other, lengths[other])]
                join.support = self.together(join.backers)
                joins.append(join)
        if not (best := max(joins, key=lambda join: join.support, default=None)):
            return None, 0.0
        against = set(heard) - set(best.backers)
        rivals = [*(against.intersection(join.backers) for join in joins), *([tie] for tie in against), []]
        return best, max(map(self.together, rivals)) + BLIND * self._blind(best)

    def apart(self, late: Collection[int] = ()) -> Iterator[tuple[Group, Group]]:
        """The groups that ties run between, the larger first. Joins made meanwhile count."""
        met = set()
        for tie in self.ties:
            guest, host = sorted((self.group_of[tie.a], self.group_of[tie.b]), key=lambda g: len(g.poses))
            waits = tie.a in late or tie.b in late or not self._votes(tie)
            if host is not guest and not waits and (pair := frozenset((host, guest))) not in met:
                met.add(pair)
                yield host, guest

    def join_all(self, leads: Sequence[float], late: Collection[int] = ()) -> None:
        for lead in leads:
            joined = True
            while joined:
                joined = False
                for host, guest in self.apart(late):
                    best, against = self.hear(host, guest)
                    if best and best.support - against >= lead:
                        best.make()
                        joined = True
                        for view in guest.poses:
                            self.group_of[view] = host

    def run(self, late: Collection[int], last: bool) -> None:
        if self.in_order:  # then look-alikes from afar must not outvote neighbours
            for reach in range(1, NEIGHBOURS + 1):
                self.reach = reach
                self.join_all(LEADS[:-1], late)
            self.reach = len(self.group_of)
        self.join_all(LEADS, late)
        self.join_all(LEADS if late else ())
        self.by_floor = True
        self.join_all(LEADS[-1:])
        if last:
            self.reach = 1
            self.join_all([NEXT_LEAD])
            self.reach = len(self.group_of)

    def meets_look_alikes(self) -> bool:
        """Whether a group denies a likely tie between two of its own views."""
        held = {tie for group in set(self.group_of) for tie in group.ties}
        denied = (tie for tie in self.ties if tie.confidence > LIKELY and tie not in held)
        return any(self.group_of[tie.a] is self.group_of[tie.b] for tie in denied)

    def outvoted(self) -> set[int]:
        """Views that were placed before most of their ties were heard, and that those ties deny."""
        held, found = {tie for group in set(self.group_of) for tie in group.ties}, set()
        for view, group in enumerate(self.group_of):
            ties = [
                tie
                for tie in self.around[view]
                if len(self.group_of[tie.other(view)].poses) >= len(group.poses)
            ]
            near = [tie for tie in ties if abs(tie.a - tie.b) <= NEIGHBOURS or tie in held]
            believed = self.together(held.intersection(ties))
            if believed and self.together(set(near if self.in_order else ties) - held) > believed - LEADS[-1]:
                found.add(view)
        return found


def _placed(
    count: int, standing: dict[Tie, float], tried: Collection[tuple[int, int]], last: bool
) -> _Placer:
    late = set[int]()
    for _ in range(RETRIALS + 1):
        placer = _Placer(count, standing, tried)
        placer.run(late, last)
        if (doubted := placer.outvoted()) <= late:
            break
        late |= doubted
    return placer


def place(
    count: int, ties: Sequence[Tie], tried: Collection[tuple[int, int]] = (), last: bool = True
) -> Placement:
    """`tried` are all the pairs that were matched, whether or not that gave a tie. `last`: no more will be."""
    placer = _placed(count, standings(ties), tried, last)
    if placer.meets_look_alikes():  # only then, since it costs right ties too
        placer = _placed(count, standings(ties, by_light=True), tried, last)
    contested, unsized = dict[int, list[int]](), list[Tie]()
    for host, guest in placer.apart():
        best, between = placer.hear(host, guest)[0], placer.between(host, guest)
        if not best:
            unsized += between
        elif best.support >= LEADS[-1] and not guest.nearness:
            contested |= {view: sorted(best.ends(tie)[0] for tie in between) for view in guest.poses}
    groups = sorted(dict.fromkeys(placer.group_of), key=lambda group: -len(group.poses))
    believed = [tie for group in groups for tie in group.ties]
    return Placement([group for group in groups if group.nearness], believed, contested, unsized)
