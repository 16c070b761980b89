"""Whether two clusters of views lie on different storeys, and where the one then lies over the other."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sccm.geometry.layout import Layout
from sccm.runtime.matching.wide_baseline.proposals import Step
from sccm.sfm.reading.links import Link
from sccm.sfm.rooms.candidates import Candidate
from sccm.sfm.rooms.footprints import Views, floor_of, moved_shape
from sccm.sfm.rooms.storeys import ON_THE_FLOOR, storeys_of

SLAB, USUAL_HEIGHTS = 0.2, (1.6, 3.0)  # between a ceiling and the floor above; and from floor to floor
USUAL_RUN = 1.8  # between the views at the two ends of a stair
LEAST_VIEWS = 4  # of a cluster that may be a whole storey
MOSTLY = 0.6  # of the smaller of two clusters


@dataclass(frozen=True)
class Statements:
    """What the user has said of storeys."""

    storeys: Mapping[int, int] = field(default_factory=dict)
    climbs: Mapping[tuple[int, int], float] = field(default_factory=dict)  # in storeys, both ways round

    @staticmethod
    def of(storeys: Mapping[int, int], links: Sequence[Link], names: Sequence[str]) -> "Statements":
        """A view whose only links are one stair up and one down stands on a landing, halfway."""
        views, climbs = {name: view for view, name in enumerate(names)}, dict[tuple[int, int], float]()
        usable = [it for it in links if not it.forbid and it.source in views and it.target in views]
        for link in (link for link in usable if link.stair):
            a, b = views[link.source], views[link.target]
            climbs[a, b], climbs[b, a] = (1, -1) if link.stair == "up" else (-1, 1)
        uses = Counter(
            views[name] for pair in {frozenset((it.source, it.target)) for it in usable} for name in pair
        )
        landings = {
            view
            for view, _ in climbs
            if uses[view] == 2 and sorted(climb for (a, _), climb in climbs.items() if a == view) == [-1, 1]
        }
        return Statements(
            storeys, {pair: it / (1 + bool(landings & set(pair))) for pair, it in climbs.items()}
        )


class Stacker:
    def __init__(self, layouts: Mapping[int, Layout], statements: Statements) -> None:
        self._layouts, self._said = layouts, statements
        ceilings = [layout.ceiling for layout in layouts.values() if layout.is_indoors]
        self.height = float(np.clip(np.median(ceilings or [0]) + SLAB, *USUAL_HEIGHTS))

    def _level(self, views: Views, view: int) -> float:
        """The drop of the storey that a view belongs to."""
        drops = [step.drop for each, step in views.items() if self._layouts[each].is_indoors]
        levels = storeys_of(np.array(drops or [views[view].drop]))[1]
        return float(levels[np.abs(levels - views[view].drop).argmin()])

    def _ground(self, views: Views) -> float | None:
        """The drop of storey 0, by the stated storeys of views that stand on a floor."""
        found = [
            level + self._said.storeys[view] * self.height
            for view in views.keys() & self._said.storeys.keys()
            if abs((level := self._level(views, view)) - views[view].drop) < ON_THE_FLOOR
        ]
        return float(np.median(found)) if found else None

    def stated_drop(self, fixed: Views, moving: Views) -> float | None:
        """Of the one's frame in the other's, if the user has said. A stair counts for more than a storey."""
        for (a, b), climb in self._said.climbs.items():
            if a in fixed and b in moving:
                if abs(climb) < 1 and 1 in (len(fixed), len(moving)):
                    return fixed[a].drop - moving[b].drop - climb * self.height
                return self.drop_for(fixed, moving, a, b, float(np.sign(climb)))
        ours, theirs = self._ground(fixed), self._ground(moving)
        return None if ours is None or theirs is None else ours - theirs

    def drop_for(self, fixed: Views, moving: Views, a: int, b: int, climb: float) -> float:
        """That which puts the storey of b so many over that of a."""
        return self._level(fixed, a) - self._level(moving, b) - climb * self.height

    def landing_climb(self, fixed: Views, moving: Views, a: int, b: int) -> int:
        """A view that stands between storeys leads on to the next one. 0 if neither does."""
        for views, view, sign in ((fixed, a, -1), (moving, b, 1)):
            under = views[view].drop - self._level(views, view)
            if self._layouts[view].is_indoors and ON_THE_FLOOR < abs(under) < self.height - ON_THE_FLOOR:
                return sign * int(np.sign(under))
        return 0

    def _best_stack(
        self, fixed: Views, moving: Views, ways: Sequence[Candidate], runs: Sequence[float]
    ) -> tuple[float, Candidate, Step]:
        ours, theirs, found = floor_of(self._layouts, fixed), floor_of(self._layouts, moving), []
        is_whole = min(len(fixed), len(moving)) >= LEAST_VIEWS
        for by in ways:
            way = by.step
            for run in runs:
                between = replace(way, shift=run * way.shift / (abs(way.shift) or 1))
                step = fixed[by.a].then(between).then(moving[by.b].inverse())
                shared = ours.intersection(moved_shape(theirs, step)).area if is_whole else 0.0
                share = shared / (min(ours.area, theirs.area) + 1)
                merit = share - 0.02 * (run - USUAL_RUN) ** 2 + 1e-3 * way.log_odds
                found.append((merit, share, by, step))
        return max(found, key=lambda entry: entry[0])[1:]

    def stacked(self, fixed: Views, moving: Views, ways: Sequence[Candidate]) -> tuple[Candidate, Step]:
        """Which of these steps between two views, and how long, lays the most of one storey over the other.

        Gives it, and the step between the clusters' frames.
        """
        return self._best_stack(fixed, moving, ways, np.arange(0.3, 3.7, 0.15).tolist())[1:]

    def can_stack(self, fixed: Views, moving: Views, ways: Sequence[Candidate]) -> bool:
        """Whether the one lies mostly over the other at a stair's length, as two wings of one storey do not."""
        return self._best_stack(fixed, moving, ways, [USUAL_RUN])[0] > MOSTLY
