"""Stairs, where a link or a match leaves a storey. They lie along its bearing, so their place is rough."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import shapely

from sccm.products.plan.model import Floor, Stair, point_of
from sccm.products.plan.passages import linked_views
from sccm.sfm.links import Link
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.storeys import ON_THE_FLOOR

APPROACH = 0.6  # from a view to the first step
SLOPE, SHORTEST, LONGEST = 0.85, 0.6, 2.0
FARTHEST = 4.0  # between the views at the two ends of a stair that the user has not stated


def _flight(floor: Floor, view: int, bearing: complex, rise: float) -> Stair:
    """Square to the walls, and stopping short of other rooms."""
    way = complex(max(floor.heading * 1j ** np.arange(4), key=lambda axis: (axis / bearing).real))
    foot, length = floor.spots[view] + APPROACH * bearing, min(abs(rise) / SLOPE, LONGEST)
    line = shapely.LineString([point_of(foot), point_of(foot + length * way)])
    for room in (room for room in floor.rooms if view not in room.views and room.polygon.intersects(line)):
        length = min(length, room.polygon.intersection(line).distance(point_of(foot)))
    return Stair((foot, foot + max(length, SHORTEST) * way), "up" if rise > 0 else "down")


def _stairs(floor: Floor, group: Reconstruction, links: Sequence[Link]) -> Iterator[tuple[Stair, bool]]:
    """The surest first, each with whether the user has stated it."""
    housed, found = {view for room in floor.rooms for view in room.views}, []
    given = list(linked_views(group, links))
    stated = {frozenset((a, b)) for a, b, _, link in given if link.stair}
    held = ((a, b, None) for pair in (*group.edges, *group.joins) for a, b in (pair, pair[::-1]))
    for a, b, bearing in (*(it[:3] for it in given), *held):
        x, drop, z = (group.poses[b].centre - group.poses[a].centre) / floor.unit
        way, is_stated = complex(z, x), frozenset((a, b)) in stated
        if a not in housed or abs(drop) < ON_THE_FLOOR or not (bearing or way):
            continue
        if is_stated or (abs(way) < FARTHEST and group.layouts[b].is_indoors):
            rank = not is_stated, bearing is None, abs(way)
            found.append((rank, _flight(floor, a, bearing or way / abs(way), -drop), is_stated))
    yield from (entry[1:] for entry in sorted(found, key=lambda entry: entry[0]))


def with_stairs(floor: Floor, group: Reconstruction, links: Sequence[Link]) -> Floor:
    """One up and one down at most, but for further ones that the user has stated."""
    kept = list[Stair]()
    for stair, is_stated in _stairs(floor, group, links):
        alike = [other for other in kept if other.way == stair.way]
        if not alike or (is_stated and all(abs(other.middle - stair.middle) > LONGEST for other in alike)):
            kept.append(stair)
    return replace(floor, stairs=kept)
