"""Merging views into components, the surest first. A merge needs a clear lead over every other way to make it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from sccm.geometry.rigid import Pose
from sccm.sfm.registering.components import Component
from sccm.sfm.registering.cycle_consistency import edge_weights
from sccm.sfm.registering.edges import Edge
from sccm.sfm.registering.merges import Merge, propose

LEADS = (5.0, 3.0, 2.0, 1.2)  # in the units of `Edge.weight`
NEXT_LEAD = 0.6  # enough, in the end, between one picture and the next
MOST_PROPOSALS = 6
ECHO = 0.75  # edges between two components err together, so each counts for less than the one before
BLIND = 1.5  # against a merge, for each pair that it puts side by side although they did not match so
NEIGHBOURS, IN_ORDER = 2, 0.6  # a folder is in walking order if this share of its steps is matched soundly
RETRIALS = 2
LIKELY = 0.5
STRAY = 0.01  # denied edges a view that are mere errors, and no sign of look-alikes


@dataclass
class Registration:
    components: list[Component]  # largest first; those that stand on one spot are left out
    edges: list[Edge]  # all that were believed
    contested: dict[int, list[int]]  # views in no component, with the views whose edges disagree on them
    unsized: list[Edge]  # edges that would merge two components if their length were known
    same_spot: list[Component] = field(default_factory=list)  # of several views


class _Registrar:
    def __init__(self, count: int, weights: dict[Edge, float], tried: Collection[tuple[int, int]]) -> None:
        self.weights, self.edges = weights, sorted(weights, key=lambda edge: -weights[edge])
        self.component_of = [Component({view: Pose(np.eye(3), np.zeros(3))}) for view in range(count)]
        self.around, self.partners = defaultdict[int, list[Edge]](list), defaultdict[int, list[int]](list)
        for edge in self.edges:
            self.around[edge.a].append(edge)
            self.around[edge.b].append(edge)
        for a, b in tried:
            self.partners[a].append(b)
            self.partners[b].append(a)
        steps = sum(abs(edge.a - edge.b) == 1 and weights[edge] > LEADS[-2] for edge in self.edges)
        self.in_order = steps >= IN_ORDER * (count - 1)
        self.reach = count  # how far apart in order the views of an edge with a vote are
        self.by_floor = False

    def _votes(self, edge: Edge) -> bool:
        return abs(edge.a - edge.b) <= self.reach

    def together(self, edges: Iterable[Edge]) -> float:
        weights = sorted((self.weights[edge] for edge in edges if self._votes(edge)), reverse=True)
        return sum(weight * ECHO**rank for rank, weight in enumerate(weights))

    def between(self, fixed: Component, moving: Component) -> list[Edge]:
        found = (
            edge for view in moving.poses for edge in self.around[view] if edge.other(view) in fixed.poses
        )
        return sorted(found, key=lambda edge: -self.weights[edge])

    def _blind(self, merge: Merge) -> int:
        seeing = {merge.ends(edge) for edge in merge.inliers}
        pairs = ((near, far) for far in merge.moving.poses for near in self.partners[far])
        return sum(
            pair[0] in merge.fixed.poses and pair not in seeing and merge.crowds(*pair) for pair in pairs
        )

    def best_merge(self, fixed: Component, moving: Component) -> tuple[Merge | None, float]:
        """The best merge, and what speaks against it."""
        crossing, merges = self.between(fixed, moving), list[Merge]()
        lengths = dict[Edge, tuple[float | None, float | None]]()
        for edge in filter(self._votes, crossing):
            if len(merges) < MOST_PROPOSALS and (merge := propose(fixed, moving, edge, self.by_floor)):
                for other in crossing if not lengths else ():
                    near, far = merge.ends(other)
                    lengths[other] = fixed.length_by_depth(other, near), moving.length_by_depth(other, far)
                merge.inliers = [
                    other for other in crossing if other is edge or merge.fits(other, lengths[other])
                ]
                merge.support = self.together(merge.inliers)
                merges.append(merge)
        if not (best := max(merges, key=lambda merge: merge.support, default=None)):
            return None, 0.0
        against = set(crossing) - set(best.inliers)
        rivals = [
            *(against.intersection(merge.inliers) for merge in merges),
            *([edge] for edge in against),
            [],
        ]
        return best, max(map(self.together, rivals)) + BLIND * self._blind(best)

    def apart(self, late: Collection[int] = ()) -> Iterator[tuple[Component, Component]]:
        """The components that edges run between, the larger first. Merges made meanwhile count."""
        met = set()
        for edge in self.edges:
            moving, fixed = sorted(
                (self.component_of[edge.a], self.component_of[edge.b]), key=lambda g: len(g.poses)
            )
            waits = edge.a in late or edge.b in late or not self._votes(edge)
            if fixed is not moving and not waits and (pair := frozenset((fixed, moving))) not in met:
                met.add(pair)
                yield fixed, moving

    def merge_all(self, leads: Sequence[float], late: Collection[int] = ()) -> None:
        for lead in leads:
            merged = True
            while merged:
                merged = False
                for fixed, moving in self.apart(late):
                    best, against = self.best_merge(fixed, moving)
                    if best and best.support - against >= lead:
                        best.make()
                        merged = True
                        for view in moving.poses:
                            self.component_of[view] = fixed

    def run(self, late: Collection[int], last: bool) -> None:
        if self.in_order:  # then look-alikes from afar must not outvote neighbours
            for reach in range(1, NEIGHBOURS + 1):
                self.reach = reach
                self.merge_all(LEADS[:-1], late)
            self.reach = len(self.component_of)
        self.merge_all(LEADS, late)
        self.merge_all(LEADS if late else ())
        self.by_floor = True
        self.merge_all(LEADS[-1:])
        if last and self.in_order:
            self.reach = 1
            self.merge_all([NEXT_LEAD])
            self.reach = len(self.component_of)

    def meets_look_alikes(self) -> bool:
        """Whether components deny likely edges between their own views."""
        held = {edge for component in set(self.component_of) for edge in component.edges}
        denied = (edge for edge in self.edges if edge.confidence > LIKELY and edge not in held)
        within = sum(self.component_of[edge.a] is self.component_of[edge.b] for edge in denied)
        return within > STRAY * len(self.component_of)

    def outvoted(self) -> set[int]:
        """Views that were placed before most of their edges were weighed, and that those edges deny."""
        held, found = {edge for component in set(self.component_of) for edge in component.edges}, set()
        for view, component in enumerate(self.component_of):
            edges = [
                edge
                for edge in self.around[view]
                if len(self.component_of[edge.other(view)].poses) >= len(component.poses)
            ]
            near = [edge for edge in edges if abs(edge.a - edge.b) <= NEIGHBOURS or edge in held]
            believed = self.together(held.intersection(edges))
            if (
                believed
                and self.together(set(near if self.in_order else edges) - held) > believed - LEADS[-1]
            ):
                found.add(view)
        return found


def _registered(
    count: int, weights: dict[Edge, float], tried: Collection[tuple[int, int]], last: bool
) -> _Registrar:
    late = set[int]()
    for _ in range(RETRIALS + 1):
        registrar = _Registrar(count, weights, tried)
        registrar.run(late, last)
        if (doubted := registrar.outvoted()) <= late:
            break
        late |= doubted
    return registrar


def register(
    count: int, edges: Sequence[Edge], tried: Collection[tuple[int, int]] = (), last: bool = True
) -> Registration:
    """`tried` are all the pairs that were matched, whether or not that gave an edge. `last`: no more will be."""
    registrar = _registered(count, edge_weights(edges), tried, last)
    if registrar.meets_look_alikes():  # only then, since it costs right edges too
        registrar = _registered(count, edge_weights(edges, by_light=True), tried, last)
    contested, unsized = dict[int, list[int]](), list[Edge]()
    for fixed, moving in registrar.apart():
        best, between = registrar.best_merge(fixed, moving)[0], registrar.between(fixed, moving)
        if not best:
            unsized += between
        elif best.support >= LEADS[-1] and not moving.inverse_depth:
            contested |= {view: sorted(best.ends(edge)[0] for edge in between) for view in moving.poses}
    components = sorted(dict.fromkeys(registrar.component_of), key=lambda component: -len(component.poses))
    believed = [edge for component in components for edge in component.edges]
    spread = [component for component in components if component.inverse_depth]
    same_spot = [component for component in components if component.edges and not component.inverse_depth]
    return Registration(spread, believed, contested, unsized, same_spot)
