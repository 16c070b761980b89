"""Stairs: those that the views show, and else where a link or a match leaves a storey, roughly along its bearing."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import shapely

from sccm.geometry.sphere import Array, ray_grid
from sccm.products.plan.model import STAIR_WIDTH, Floor, Stair, point_of
from sccm.products.plan.passages import linked_views
from sccm.sfm.reading.links import Link
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.rooms.storeys import ON_THE_FLOOR

APPROACH = 0.6  # from a view to the first step
SLOPE, SHORTEST, LONGEST = 0.85, 0.6, 2.0
FARTHEST = 4.0  # between the views at the two ends of a stair that the user has not stated
IN_SIGHT = 3.5  # a further stair's depth is too rough
LEAST_CELLS, LEAST_RISE = 25, 0.35  # that one view must show of a flight
LEAST_CORRELATION = 0.6  # of its cells' heights with their places along it


def _stair_cells(floor: Floor, group: Reconstruction, view: int) -> tuple[Array, Array]:
    """Their places, and their heights over the floor."""
    layout = group.layouts[view]
    points = ray_grid(*layout.depth.shape) * layout.depth[..., None]
    x, y, z = points[(layout.stairs > 0.5) & (layout.depth < IN_SIGHT)].T
    return floor.spots[view] + floor.turns[view] * (z + 1j * x), 1 - y


def fitted_flight(places: Array, heights: Array, heading: complex) -> Stair | None:
    """The straight flight along the walls that these cells of a stair lie on, if they rise or fall as one does."""
    rises = np.abs(heights)
    if len(places) < LEAST_CELLS or np.ptp(np.quantile(rises, [0.05, 0.95])) < LEAST_RISE:
        return None
    ways = heading * 1j ** np.arange(4)
    correlations = np.nan_to_num(np.corrcoef(rises, (places / ways[:, None]).real)[0, 1:])
    if correlations.max() < LEAST_CORRELATION:
        return None
    local = places / (way := complex(ways[correlations.argmax()]))
    foot = way * complex(np.median(local.real - rises / SLOPE), np.quantile(local.imag, [0.1, 0.9]).mean())
    return Stair((foot, foot + LONGEST * way), "up" if np.median(heights) > 0 else "down")


def _seen(floor: Floor, group: Reconstruction) -> Iterator[Stair]:
    """The best seen first."""
    found = []
    for room in (room for room in floor.rooms if not room.is_outdoors):
        for places, heights in (_stair_cells(floor, group, view) for view in room.views):
            for side in (heights > 0, heights < 0):
                stair = fitted_flight(places[side], heights[side], floor.heading)
                if stair and room.polygon.distance(point_of(stair.ends[0])) < STAIR_WIDTH:
                    found.append((int(side.sum()), _short_of_other_rooms(floor, room.views[0], stair)))
    return (stair for _, stair in sorted(found, key=lambda entry: -entry[0]))


def _short_of_other_rooms(floor: Floor, view: int, stair: Stair) -> Stair:
    (foot, head), length = stair.ends, stair.width
    line = shapely.LineString([point_of(foot), point_of(head)])
    for room in (room for room in floor.rooms if view not in room.views and room.polygon.intersects(line)):
        length = min(length, room.polygon.intersection(line).distance(point_of(foot)))
    return replace(stair, ends=(foot, foot + max(length, SHORTEST) * (head - foot) / stair.width))


def _flight(floor: Floor, view: int, bearing: complex, rise: float) -> Stair:
    """Square to the walls, and stopping short of other rooms."""
    way = complex(max(floor.heading * 1j ** np.arange(4), key=lambda axis: (axis / bearing).real))
    foot, length = floor.spots[view] + APPROACH * bearing, min(abs(rise) / SLOPE, LONGEST)
    return _short_of_other_rooms(
        floor, view, Stair((foot, foot + length * way), "up" if rise > 0 else "down")
    )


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
    for stair, is_stated in (*((it, False) for it in _seen(floor, group)), *_stairs(floor, group, links)):
        alike = [other for other in kept if other.way == stair.way]
        if not alike or (is_stated and all(abs(other.middle - stair.middle) > LONGEST for other in alike)):
            kept.append(stair)
    return replace(floor, stairs=kept)
