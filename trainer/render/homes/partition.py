"""Dividing a footprint into storeys and rooms, and choosing its doors and windows."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.random import Generator
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from shapely import LineString, Polygon, box

from sccm.geometry.sphere import Array, length
from sccm.trainer.floor_plan import STAIR_WIDTH, FloorPlan, Opening, OpeningKind, Room

SLAB = 0.3  # between a ceiling and the floor above
FLIGHT = (3.4, STAIR_WIDTH)  # the length and width of a staircase
NARROWEST_ROOM = 1.7
WORKPLACE_SHARE, TWO_STOREY_SHARE = 0.15, 0.2


@dataclass(frozen=True)
class Building:
    plan: FloorPlan
    footprints: list[Polygon]  # of each storey, along the centre lines of its outer walls
    flight: Polygon | None  # the staircase, which rises along x
    is_workplace: bool


def _split(rng: Generator, bounds: Array, largest: float) -> list[Polygon]:
    size = bounds[1] - bounds[0]
    axis = int(np.argmax(size * rng.uniform(0.75, 1.25, 2)))
    if size[axis] < 2 * NARROWEST_ROOM + 0.3 or size.prod() < largest * np.exp(rng.normal(0, 0.45)):
        return [box(*bounds.ravel())]
    first, second = bounds.copy(), bounds.copy()
    cut = round(bounds[0, axis] + rng.uniform(NARROWEST_ROOM, size[axis] - NARROWEST_ROOM), 1)
    first[1, axis] = second[0, axis] = cut
    return _split(rng, first, largest) + _split(rng, second, largest)


def _cells(rng: Generator, size: Array, hall: Array | None, largest: float) -> list[Polygon]:
    """Rectangles that fill the footprint. The hall, which starts at its left side, comes first."""
    if hall is None:
        return _split(rng, np.array([[0, 0], size]), largest)
    (_, near), (end, far) = hall
    parts: list[tuple[Any, Any, float]] = [
        ([0, 0], [end, near], 1),
        ([0, far], [end, size[1]], 1),
        ([end, 0], size, 2.2),
    ]
    cells = [box(*hall.ravel())]
    for low, high, roomier in parts:
        if min(np.subtract(high, low)) > 1:
            cells += _split(rng, np.array([low, high]), largest * roomier)
    return cells


def _segments(lines: shapely.Geometry) -> list[Array]:
    parts = [part for part in shapely.get_parts(lines) if isinstance(part, LineString) and part.length]
    merged = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(parts)).simplify(1e-4))
    return [np.array(ends) for line in merged for ends in itertools.pairwise(line.coords)]


def _is_simple(shape: shapely.Geometry) -> bool:
    return isinstance(shape, Polygon) and not shape.interiors and isinstance(shape.buffer(-0.42), Polygon)


def _varied(rng: Generator, cells: list[Polygon], fixed: int) -> list[Polygon]:
    """Some rooms dropped, some merged into an L, some with a corner cut. The first `fixed` stay."""
    for _ in range(rng.integers(3) if len(cells) > 5 else 0):
        at = rng.integers(fixed, len(cells))
        if _is_simple(shapely.union_all(cells[:at] + cells[at + 1 :])):
            del cells[at]
    for _ in range(rng.integers(len(cells) // 2 + 1) if len(cells) > 4 else 0):
        a, b = sorted(rng.choice(np.arange(fixed, len(cells)), 2, replace=False).tolist())
        merged = cells[a].union(cells[b]).simplify(1e-4)
        if len(cells) > 4 and _is_simple(merged) and len(merged.exterior.coords) < 10:
            cells[a] = merged
            del cells[b]
    for number in range(fixed, len(cells)):
        if cells[number].area > 8 and rng.random() < 0.35:
            x, y = cells[number].exterior.coords[int(rng.integers(4))]
            wide, deep = rng.uniform(0.3, [1.6, 0.9])[:: rng.choice([1, -1])].round(1)
            slanted = Polygon([(x - 1.1, y), (x, y - 1.1), (x + 1.1, y), (x, y + 1.1)])
            cut = slanted if rng.random() < 0.25 else box(x - wide, y - deep, x + wide, y + deep)
            if _is_simple(rest := cells[number].difference(cut)):
                cells[number] = rest
    return cells


def _kinds(rng: Generator, cells: list[Polygon], is_workplace: bool, storey: int) -> list[str]:
    kinds = []
    for cell in cells:
        if 2 * cell.area / cell.length < 1.25 and cell.length > 5.2 * np.sqrt(cell.area) - 1.5:
            kinds.append("hall")
        elif cell.area < 7:
            kinds.append(str(rng.choice(["bathroom", "hall", "kitchen"], p=[0.65, 0.2, 0.15])))
        elif is_workplace:
            kinds.append("workroom")
        elif cell.area > 20 and not storey:
            kinds.append("living")
        else:
            kinds.append(str(rng.choice(["bedroom", "kitchen", "living"], p=[0.6, 0.25, 0.15])))
    return kinds


def _span(rng: Generator, wall: Array, width: float, taken: list[shapely.Geometry]) -> Array | None:
    """Two ends `width` apart on the wall, clear of its corners and of what is taken."""
    total = float(length(wall[1] - wall[0]))
    slack = total - width - 0.3
    for _ in range(12 if slack >= 0 else 0):
        start = 0.15 + slack * rng.choice([rng.random(), 0.02, 0.98], p=[0.6, 0.2, 0.2])
        ends = wall[0] + (wall[1] - wall[0]) * np.array([[start], [start + width]]) / total
        if not shapely.dwithin(LineString(ends), taken, 0.2).any():
            taken.append(LineString(ends))
            return np.asarray(ends)
    return None


def _openings(
    rng: Generator, cells: list[Polygon], rooms: list[Room], first: int, flight: Polygon | None
) -> list[Opening] | None:
    """None if some room could not be reached, or the outer wall cannot be traced."""
    floor, height = rooms[0].floor, min(room.ceiling - room.floor for room in rooms)
    taken: list[shapely.Geometry] = [Polygon() if flight is None else flight.buffer(0.1)]
    door_top, found = rng.uniform(1.98, min(2.2, height - 0.1)), list[Opening]()

    def add(kind: OpeningKind, a: int, b: int | None, wall: Array, width: float, *heights: float) -> bool:
        if (ends := _span(rng, wall, width, taken)) is not None:
            (x0, y0), (x1, y1) = ends.round(4).tolist()
            sides = (first + a, None if b is None else first + b)
            found.append(Opening(kind, sides, ((x0, y0), (x1, y1)), floor + heights[0], floor + heights[1]))
        return ends is not None

    shared, costs = {}, np.zeros((len(cells), len(cells)))
    privacy = [{"hall": 0.1, "living": 1, "workroom": 1, "kitchen": 2}.get(room.kind, 4) for room in rooms]
    for a, b in itertools.combinations(range(len(cells)), 2):
        walls = _segments(cells[a].boundary.intersection(cells[b].boundary))
        if walls and length(np.ptp(wall := max(walls, key=lambda w: length(w[1] - w[0])), axis=0)) > 1.05:
            shared[a, b], costs[a, b] = wall, privacy[a] + privacy[b] + rng.random()
    tree, joined = minimum_spanning_tree(costs).toarray(), np.zeros_like(costs)
    for (a, b), wall in shared.items():
        public, total = max(privacy[a], privacy[b]) < 3, float(length(wall[1] - wall[0]))
        if not (tree[a, b] or tree[b, a]) and rng.random() > (0.4 if public else 0.05):
            continue
        if public and rng.random() < 0.55:
            width = total - 0.301 if rng.random() < 0.35 else min(total - 0.301, rng.uniform(0.9, 2.6))
            joined[a, b] = add("archway", a, b, wall, width, 0, rng.choice([door_top, height - 0.12]))
        if not joined[a, b]:
            joined[a, b] = add("door", a, b, wall, min(total - 0.301, rng.uniform(0.68, 0.95)), 0, door_top)
    if connected_components(joined, directed=False)[0] > 1:
        return None

    outline = shapely.union_all(cells).buffer(1.2, join_style="mitre").buffer(-1.2, join_style="mitre")
    if not isinstance(outline, Polygon):  # shrinking can cut a sliver off
        return None
    entered = floor > 0
    for at in np.argsort(privacy).tolist():
        for wall in _segments(cells[at].boundary):
            total = float(length(wall[1] - wall[0]))
            if outline.exterior.distance(shapely.Point(wall.mean(0))) > 0.01:
                if rng.random() < 0.2:
                    add("shut door", at, None, wall, rng.choice([0.75, 0.85, 1.5]), 0, door_top)
                continue
            stretches = _segments(LineString(wall).intersection(outline.exterior.buffer(0.01)))
            wall = max(stretches, key=lambda ends: length(ends[1] - ends[0]))
            if not entered:
                entered = add(
                    "door" if rng.random() < 0.3 else "shut door", at, None, wall, 0.92, 0, door_top
                )
            for _ in range(rng.poisson(total / 9) + (rng.random() < 0.5)):
                sill = 0.05 if rng.random() < 0.18 else rng.uniform(0.6, 1.2)
                width = rng.uniform(0.5, 1.1 if rooms[at].kind in ("bathroom", "hall") else 2.8)
                add("window", at, None, wall, width, sill, rng.uniform(door_top, height - 0.1))
    return found


def _attempt(rng: Generator, is_workplace: bool, storeys: int) -> Building | None:
    size = (rng.uniform([12, 9], [26, 16]) if is_workplace else rng.uniform([8.5, 6.5], [15.5, 11])).round(1)
    largest = rng.uniform(35, 110) if is_workplace else rng.uniform(10, 24)
    height = rng.uniform(2.6, 4.2) if is_workplace or rng.random() < 0.12 else rng.uniform(2.3, 2.85)
    thickness = rng.uniform(0.1, 0.16) if rng.random() < 0.75 else rng.uniform(0.16, 0.3)
    hall = flight = None
    if storeys > 1 or rng.random() < 0.7:
        width = rng.uniform(2.2, 2.7) if storeys > 1 else thickness + rng.uniform(0.95, 1.6 + is_workplace)
        near = rng.uniform(2.2, max(2.3, size[1] - width - 2.2)) if rng.random() < 0.8 else 0
        end = size[0] if rng.random() < 0.2 else min(size[0] - 2.5, size[0] * rng.uniform(0.35, 0.75))
        hall = np.array([[0, near], [max(end, 5.8) if storeys > 1 else end, near + width]]).round(1)
        if 0 < size[0] - hall[1, 0] < NARROWEST_ROOM or size[1] - hall[1, 1] < NARROWEST_ROOM:
            return None
        if storeys > 1:
            start = np.array([1.1, hall[0, 1] + thickness / 2])
            flight = box(*start, *(start + FLIGHT))

    rooms, openings, footprints = list[Room](), list[Opening](), list[Polygon]()
    for storey in range(storeys):
        cells = _varied(rng, _cells(rng, size, hall, largest), int(hall is not None))
        kinds, floor, added = _kinds(rng, cells, is_workplace, storey), storey * (height + SLAB), []
        for at, (cell, kind) in enumerate(zip(cells, kinds, strict=True)):
            inner = shapely.orient_polygons(cell.buffer(-thickness / 2, join_style="mitre").simplify(1e-3))
            corners = [(round(x, 4), round(y, 4)) for x, y in inner.exterior.coords[:-1]]
            is_hall = hall is not None and at == 0
            lowered = rng.uniform(0, height - 2.25) * (not is_hall and rng.random() < 0.15)
            added.append(Room("hall" if is_hall else kind, storey, corners, floor, floor + height - lowered))
        doors = _openings(rng, cells, added, len(rooms), flight) if len(cells) > 2 else None
        footprint = shapely.union_all(cells)
        if doors is None or not isinstance(footprint, Polygon):
            return None
        rooms, openings = rooms + added, openings + doors
        footprints.append(Polygon(footprint.exterior).simplify(1e-3))
    plan = FloorPlan(rooms, openings, thickness)
    if flight is not None:
        plan.stairs.append(((flight.bounds[0], flight.centroid.y), (flight.bounds[2], flight.centroid.y)))
    return Building(plan, footprints, flight, is_workplace)


def draw_building(rng: Generator, two_storey_share: float = TWO_STOREY_SHARE) -> Building:
    is_workplace = rng.random() < WORKPLACE_SHARE
    storeys = 1 + (not is_workplace and rng.random() < two_storey_share)
    while (building := _attempt(rng, is_workplace, storeys)) is None:
        pass
    return building
