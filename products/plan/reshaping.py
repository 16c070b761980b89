"""The user's changes to the rooms of a storey: moving corners and walls, splitting, merging and dropping."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from sccm.geometry.layout import WALL_THICKNESS
from sccm.geometry.sphere import Array
from sccm.products.plan.model import Door, Floor, Room, corners_of, point_of, polygon_of, walls_of
from sccm.products.plan.openings import seated
from sccm.products.plan.rooms import with_walls_moved

CORNER_REACH = 0.5
ROOM_REACH = 0.2  # from a point to the room that it means
WIDEST_GAP = 1.0  # between rooms that are merged
LEAST_AREA = 0.04
FARTHEST_MOVE = 100.0


class NotApplicableError(Exception):
    """An edit does not fit the plan as it now is. Its text says why."""


def room_at(floor: Floor, place: complex) -> int:
    away = [room.polygon.distance(point_of(place)) for room in floor.rooms]
    if min(away, default=np.inf) > ROOM_REACH:
        raise NotApplicableError("There is no room at that point.")
    return int(np.argmin(away))


def _from_walls(corners: Array, places: Array) -> Array:
    """(places, walls): the distances."""
    along, normals = walls_of(corners)
    local = (places[:, None] - corners) / normals
    return np.asarray(np.hypot(local.real, np.maximum(-local.imag, local.imag - np.abs(along)).clip(0)))


def _shaped(room: Room, shape: shapely.Polygon, before: Sequence[Room] = ()) -> Room:
    """A wall stays guessed where it lies on one that was. The user vouches for the others."""
    corners = corners_of(shapely.Polygon(shape.exterior).simplify(1e-3))
    middles, seen = corners + walls_of(corners)[0] / 2, np.ones(len(corners), bool)
    for old in before or [room]:
        seen &= ~(_from_walls(old.corners, middles)[:, ~old.seen] < 1e-3).any(1)
    return replace(room, corners=corners, seen=seen)


def _pieces(shape: shapely.Geometry) -> list[shapely.Polygon]:
    """The largest first, and without slivers."""
    opened = shape.buffer(-0.03, join_style="mitre").buffer(0.03, join_style="mitre")
    return sorted((it for it in shapely.get_parts(opened) if it.area > LEAST_AREA), key=lambda it: -it.area)


def _with_rooms(floor: Floor, rooms: list[Room]) -> Floor:
    """Each opening goes to the wall that is now in its place, or with the wall that it was in."""
    numbers = {view: number for number, room in enumerate(rooms) for view in room.views}

    def kept(openings: list[Door]) -> list[Door]:
        found = []
        for old in openings:
            if new := seated(rooms, old):
                if new.rooms[1] is None and old.rooms[1] is not None:  # a link's door may cross a gap
                    sides = (floor.rooms[side].views[:1] for side in (old.rooms[0], old.rooms[1]))
                    here, there = (numbers.get(views[0]) if views else None for views in sides)
                    if here == there is not None:
                        continue
                    new = replace(new, rooms=(here, there)) if here == new.rooms[0] else new
                found.append(new)
        return found

    return replace(floor, rooms=rooms, doors=kept(floor.doors), windows=kept(floor.windows))


def _carried(opening: Door, before: Array, after: Array) -> Door:
    """With its wall. Both have as many corners."""
    wall = int(_from_walls(before, np.array([opening.middle])).argmin())
    old, (along, normals) = walls_of(before)[0][wall], (part[wall] for part in walls_of(after))
    middle = after[wall] + along * ((opening.middle - before[wall]) / old).real
    half = 0.5j * normals * opening.width
    return replace(opening, ends=(complex(middle - half), complex(middle + half)), normal=complex(normals))


def _with_corners(floor: Floor, number: int, corners: Array) -> Floor:
    """Its neighbours give way."""
    room, shape = floor.rooms[number], polygon_of(corners) if len(corners) > 2 else shapely.Polygon()
    if not (shape.is_valid and shape.area > LEAST_AREA and shape.exterior.is_ccw):
        raise NotApplicableError("The room's walls would cross.")
    if np.abs(corners - room.corners.mean()).max() > FARTHEST_MOVE:
        raise NotApplicableError("That point is far from its room.")
    rooms = list(floor.rooms)
    for at, other in enumerate(floor.rooms):
        if at != number and other.polygon.intersection(shape).area > 1e-4:
            left = _pieces(other.polygon - shape.buffer(WALL_THICKNESS, join_style="mitre"))
            if len(left) != 1 or left[0].interiors:
                raise NotApplicableError(
                    "It would cover another room, or cut it in two. Merge or drop that one."
                )
            rooms[at] = _shaped(other, left[0])
    rooms[number] = _shaped(room, shape)
    if len(corners) == len(room.corners):
        doors, windows = (
            [_carried(it, room.corners, corners) if it.rooms[0] == number else it for it in openings]
            for openings in (floor.doors, floor.windows)
        )
        floor = replace(floor, doors=doors, windows=windows)
    return _with_rooms(floor, rooms)


def move_corner(floor: Floor, number: int, place: complex, to: complex | None) -> Floor:
    """Or remove it, if `to` is None."""
    corners = floor.rooms[number].corners.copy()
    if (away := np.abs(corners - place)).min() > CORNER_REACH:
        raise NotApplicableError("The room has no corner near that point.")
    if to is None:
        return _with_corners(floor, number, np.delete(corners, away.argmin()))
    corners[away.argmin()] = to
    return _with_corners(floor, number, corners)


def move_wall(floor: Floor, number: int, place: complex, to: complex) -> Floor:
    """It keeps its direction, and passes through `to`."""
    corners = floor.rooms[number].corners
    if (away := _from_walls(corners, np.array([place]))[0]).min() > CORNER_REACH:
        raise NotApplicableError("The room has no wall near that point.")
    offsets = ((to - corners) / walls_of(corners)[1]).real * (np.arange(len(corners)) == away.argmin())
    return _with_corners(floor, number, with_walls_moved(corners, offsets))


def split(floor: Floor, first: complex, last: complex) -> Floor:
    """By a wall along the line, from one side of the room to the other."""
    room = floor.rooms[number := room_at(floor, middle := (first + last) / 2)]
    reach = (last - first) / abs(last - first) * room.polygon.length
    chords = room.polygon.intersection(
        shapely.LineString([point_of(middle - reach), point_of(middle + reach)])
    )
    chord = min(shapely.get_parts(chords), key=point_of(middle).distance, default=shapely.LineString())
    if len(pieces := _pieces(room.polygon - chord.buffer(WALL_THICKNESS / 2, cap_style="square"))) < 2:
        raise NotApplicableError("That line does not cut a room in two.")

    def nearest(place: complex) -> shapely.Polygon:
        return min(pieces, key=point_of(place).distance)

    parts = [
        replace(
            _shaped(room, piece),
            views=[view for view in room.views if nearest(floor.spots[view]) is piece],
            labels=tuple(label for label in room.labels if nearest(label.place) is piece),
        )
        for piece in pieces
    ]
    return _with_rooms(floor, [*floor.rooms[:number], parts[0], *floor.rooms[number + 1 :], *parts[1:]])


def merge(floor: Floor, first: complex, last: complex) -> Floor:
    kept, gone = sorted((room_at(floor, first), room_at(floor, last)))
    if kept == gone:
        raise NotApplicableError("Both points are in one room already.")
    both = one, other = floor.rooms[kept], floor.rooms[gone]
    if (gap := one.polygon.distance(other.polygon)) > WIDEST_GAP:
        raise NotApplicableError("The two rooms do not touch.")
    reach, union = gap / 2 + WALL_THICKNESS, one.polygon | other.polygon
    rest = shapely.union_all([it.polygon for at, it in enumerate(floor.rooms) if at not in (kept, gone)])
    closed = union.buffer(reach, join_style="mitre").buffer(-reach, join_style="mitre")
    pieces = _pieces((closed - rest.buffer(WALL_THICKNESS, join_style="mitre")) | union)
    if len(pieces) != 1:
        raise NotApplicableError("The two rooms do not touch.")
    if shapely.Polygon(pieces[0].exterior).intersection(rest).area > 1e-3:
        raise NotApplicableError("Together they would surround another room.")
    whole = replace(
        _shaped(one, pieces[0], both),
        views=sorted(one.views + other.views),
        labels=one.labels + other.labels,
        is_outdoors=one.is_outdoors and other.is_outdoors,
    )
    floor = replace(floor, doors=[door for door in floor.doors if set(door.rooms) != {kept, gone}])
    return _with_rooms(
        floor, [whole if at == kept else it for at, it in enumerate(floor.rooms) if at != gone]
    )


def mark(floor: Floor, place: complex, is_outdoors: bool | None) -> Floor:
    """None drops the room."""
    room = floor.rooms[number := room_at(floor, place)]
    marked = [] if is_outdoors is None else [replace(room, is_outdoors=is_outdoors)]
    return _with_rooms(floor, [*floor.rooms[:number], *marked, *floor.rooms[number + 1 :]])
