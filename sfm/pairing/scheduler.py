"""Matching in rounds: a few pairs, then a registration, then the pairs that it leaves to ask about."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from sccm.sfm.pairing.pair_matching import TwoViewGeometry
from sccm.sfm.pairing.pairs import Pairs
from sccm.sfm.reading.features import Features
from sccm.sfm.registering.edges import Edge
from sccm.sfm.registering.registration import Registration
from sccm.sfm.working_graph import WorkingGraph

ROUNDS = 5
PROMISING = 0.2  # the confidence that earns a reverse match
RETRIES_A_VIEW = 2  # reverse matches in one round


class PairScheduler:
    """Fills the attempts and the registration of its `graph`."""

    def __init__(
        self,
        features: Sequence[Features],
        match_all: Callable[[Pairs], Iterator[tuple[int, int, TwoViewGeometry]]],
        forbidden: Collection[tuple[int, int]] = (),
    ) -> None:
        """`match_all` answers in sorted order, and may match a pair in the other direction."""
        self._features, self._match_all = features, match_all
        self.graph = WorkingGraph(len(features), {(min(pair), max(pair)) for pair in forbidden})

    def _reverse_matches(self, registration: Registration, edges: list[Edge], label: list[int]) -> Pairs:
        """At what might merge two components, and at the edges whose depths would then be compared."""
        wanted = {(a, b) for a, b in self.graph.tried if b == a + 1 and label[a] != label[b]}
        earned = Counter[int]()
        for edge in sorted(edges, key=lambda edge: -edge.confidence):
            promises = label[edge.a] != label[edge.b] and edge.confidence > PROMISING
            if promises and max(earned[edge.a], earned[edge.b]) < RETRIES_A_VIEW:
                wanted.add((edge.a, edge.b))
                earned.update((edge.a, edge.b))
        for view in {
            view for edge in registration.unsized if edge.confidence > 0.5 for view in (edge.a, edge.b)
        }:
            held = (edge for edge in registration.edges if view in (edge.a, edge.b))
            if best := max(held, key=lambda edge: edge.confidence, default=None):
                wanted.add((best.a, best.b))
        return {(max(pair), min(pair)) for pair in wanted}

    def _nearby(self, registration: Registration, neighbours: int) -> Iterator[tuple[int, int]]:
        """Each view with those that stand nearest to it, and a contested one with those around each rival."""
        degrees = Counter(view for edge in registration.edges for view in (edge.a, edge.b))
        around = dict[int, list[int]]()
        for component in registration.components:
            views = np.array(list(component.poses))
            centres = [pose.centre for pose in component.averaged_poses().values()]
            nearest = KDTree(centres).query(centres, min(neighbours + 1, len(views)))[1]
            around |= dict(zip(views.tolist(), views[nearest].tolist(), strict=True))
        asked = self.graph.tried
        for rank in range(1, neighbours + 1):  # the nearest is always asked, since a fold shows there first
            for view, other in (
                (view, others[rank]) for view, others in around.items() if rank < len(others)
            ):
                pair = min(view, other), max(view, other)
                if pair not in asked and (rank == 1 or degrees[view] <= neighbours):
                    asked.add(pair)
                    degrees.update(pair)
                    yield pair
        for view, rivals in registration.contested.items():
            yield from ((view, other) for rival in rivals for other in around.get(rival, ())[:3])

    def run(self, first: Pairs, reserve: Pairs | None = None, neighbours: int = 4) -> Registration:
        """With a `reserve`, it adds those of its pairs that may merge components, and pairs of views near each other."""
        graph = self.graph
        forbidden = {pair[::side] for pair in graph.forbidden for side in (1, -1)}
        pending = first - forbidden
        for _ in range(ROUNDS):
            for pair, (a, b, geometry) in zip(sorted(pending), self._match_all(pending), strict=True):
                graph.attempts[pair] = Edge.of(a, b, geometry, self._features) if geometry.motion else None
            registration = graph.register(last=False)
            label = list(range(graph.count))
            for component in registration.components:
                for view in component.poses:
                    label[view] = next(iter(component.poses))
            pending = set()
            if reserve is not None:
                pending = {
                    (min(pair), max(pair))
                    for pair in self._nearby(registration, neighbours)
                    if pair[0] != pair[1]
                }
                pending |= {(a, b) for a, b in reserve if label[a] != label[b]}
            pending |= self._reverse_matches(registration, graph.edges(), label)
            if not (pending := pending - graph.attempts.keys() - forbidden):
                break
        return registration if len(set(label)) == 1 else graph.register()
