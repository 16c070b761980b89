"""Matching in rounds: a few pairs, then a placement, then the pairs that it leaves to ask about."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from sccm.runtime.collection.linking import Link
from sccm.runtime.collection.pairing import Pairs
from sccm.runtime.collection.placing import Placement, place
from sccm.runtime.collection.records import Summary
from sccm.runtime.collection.ties import Tie

ROUNDS = 5
PROMISING = 0.2  # the confidence that earns a second look
LOOKS_A_VIEW = 2  # second looks in one round


class Survey:
    """A pair (a, b) with a < b is a first look. The other order is a thorough second one."""

    def __init__(
        self, images: Sequence[Summary], link_all: Callable[[Pairs], Iterator[tuple[int, int, Link]]]
    ) -> None:
        self._images, self._link_all = images, link_all
        self.looks = dict[tuple[int, int], Tie | None]()

    @property
    def pairs(self) -> Pairs:
        return {(a, b) for a, b in self.looks if a < b}

    def ties(self) -> list[Tie]:
        ties = []
        for a, b in sorted(self.pairs):
            tie = self.looks[a, b]
            if (b, a) in self.looks:
                tie = tie.with_second_look(self.looks[b, a]) if tie else self.looks[b, a]
            ties += [tie] if tie else []
        return ties

    def _second_looks(self, placement: Placement, ties: list[Tie], label: list[int]) -> Pairs:
        """At what might join two groups, and at the ties whose depths would then be compared."""
        wanted, earned = (
            {(a, b) for a, b in self.pairs if b == a + 1 and label[a] != label[b]},
            Counter[int](),
        )
        for tie in sorted(ties, key=lambda tie: -tie.confidence):
            promises = label[tie.a] != label[tie.b] and tie.confidence > PROMISING
            if promises and max(earned[tie.a], earned[tie.b]) < LOOKS_A_VIEW:
                wanted.add((tie.a, tie.b))
                earned.update((tie.a, tie.b))
        for view in {view for tie in placement.unsized if tie.confidence > 0.5 for view in (tie.a, tie.b)}:
            held = (tie for tie in placement.ties if view in (tie.a, tie.b))
            if best := max(held, key=lambda tie: tie.confidence, default=None):
                wanted.add((best.a, best.b))
        return {(max(pair), min(pair)) for pair in wanted}

    def _nearby(self, placement: Placement, neighbours: int) -> Iterator[tuple[int, int]]:
        """Each view with those that stand nearest to it, and a contested one with those around each rival."""
        degrees = Counter(view for tie in placement.ties for view in (tie.a, tie.b))
        around = dict[int, list[int]]()
        for group in placement.groups:
            views, centres = np.array(list(group.poses)), [pose.centre for pose in group.relaxed().values()]
            nearest = KDTree(centres).query(centres, min(neighbours + 1, len(views)))[1]
            around |= dict(zip(views.tolist(), views[nearest].tolist(), strict=True))
        asked = self.pairs
        for rank in range(1, neighbours + 1):  # the nearest is always asked, since a fold shows there first
            for view, other in (
                (view, others[rank]) for view, others in around.items() if rank < len(others)
            ):
                pair = min(view, other), max(view, other)
                if pair not in asked and (rank == 1 or degrees[view] <= neighbours):
                    asked.add(pair)
                    degrees.update(pair)
                    yield pair
        for view, rivals in placement.contested.items():
            yield from ((view, other) for rival in rivals for other in around.get(rival, ())[:3])

    def run(self, first: Pairs, reserve: Pairs | None = None, neighbours: int = 4) -> Placement:
        """With a `reserve`, it adds those of its pairs that may join groups, and pairs of views near each other."""
        pending, count = first, len(self._images)
        for _ in range(ROUNDS):
            for a, b, link in self._link_all(pending):
                self.looks[a, b] = Tie.of(a, b, link, self._images) if link.motion else None
            placement = place(count, ties := self.ties(), self.pairs, last=False)
            label = list(range(count))
            for group in placement.groups:
                for view in group.poses:
                    label[view] = next(iter(group.poses))
            pending = set()
            if reserve is not None:
                pending = {
                    (min(pair), max(pair))
                    for pair in self._nearby(placement, neighbours)
                    if pair[0] != pair[1]
                }
                pending |= {(a, b) for a, b in reserve if label[a] != label[b]}
            if not (pending := (pending | self._second_looks(placement, ties, label)) - self.looks.keys()):
                break
        return placement if len(set(label)) == 1 else place(count, ties, self.pairs)
