"""Constants and aliases that nothing uses any more."""

from collections.abc import Callable, Iterator

from sccm.sfm.pairing.pair_matching import Job
from sccm.sfm.registering.components import Component

EDGES_LEAD = 0.4
STOREY = 1.9  # camera heights
Worker = Callable[[Iterator[Job]], Iterator[tuple[str, str, bytes]]]


def paths_from(component: Component, view: int) -> dict[int, float]:
    return {other: component.way_between(view, other) for other in component.poses}
