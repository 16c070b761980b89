"""The doors that links imply: views that match, or that the user has linked, have a way between them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import shapely

from sccm.products.plan.model import Door, Floor, point_of, walls_of
from sccm.products.plan.openings import NARROWEST, USUAL_WIDTH, guessed_doors
from sccm.sfm.reading.links import Link
from sccm.sfm.reconstruction import Reconstruction

SAME_BEARING_DEGREES = 25.0  # between a link and the door that it means
WIDEST_GAP = 1.5  # between two rooms that one door may join


def linked_views(
    group: Reconstruction, links: Sequence[Link]
) -> Iterator[tuple[int, int, complex | None, Link]]:
    """The links within a group, each with its bearing on the plan, if it has one."""
    views = {group.images.files[view].name: view for view in group.poses}
    for link in (it for it in links if not it.forbid and it.source in views and it.target in views):
        yaw, source = np.radians(link.yaw or 0), views[link.source]
        way = complex([np.sin(yaw), 0, np.cos(yaw)] @ group.poses[source].rotation @ [1j, 0, 1])
        yield source, views[link.target], None if link.yaw is None else way / abs(way), link


def _leads_to(doors: Sequence[Door], room: int) -> set[int]:
    return {room} | {side for door in doors if room in door.rooms for side in door.rooms if side is not None}


def _pointed_at(openings: Sequence[Door], room: int, eye: complex, way: complex) -> Door | None:
    """Among the room's openings that lead nowhere known."""

    def miss(door: Door) -> float:
        first, last = np.sort(np.angle((np.array(door.ends) - eye) / way, deg=True))
        return float(max(first, -last, 0) if last - first < 180 else 180)

    near = (it for it in openings if it.rooms == (room, None) and miss(it) < SAME_BEARING_DEGREES)
    return min(near, key=miss, default=None)


def _new_door(floor: Floor, number: int, eye: complex, way: complex) -> Door | None:
    """Where the bearing leaves the room."""
    room = floor.rooms[number]
    ray = shapely.LineString([point_of(eye), point_of(eye + way * room.polygon.length)])
    if not len(hits := shapely.get_coordinates(room.polygon.exterior.intersection(ray)) @ [1, 1j]):
        return None
    along, normals = walls_of(room.corners)
    local = (hits[np.abs(hits - eye).argmin()] - room.corners) / normals
    away = np.abs(local.real) + np.maximum(-local.imag, local.imag - np.abs(along)).clip(0)
    wall = int((away + 10 * (np.abs(along) < NARROWEST)).argmin())
    half = min(USUAL_WIDTH, abs(along[wall])) / 2
    middle = np.clip(local[wall].imag, half, abs(along[wall]) - half)
    first, last = (room.corners[wall] + 1j * normals[wall] * (middle + np.array([-half, half]))).tolist()
    return Door((number, None), (first, last), complex(normals[wall]), "guessed")


def with_passages(floor: Floor, group: Reconstruction, links: Sequence[Link]) -> Floor:
    """A link leads through the door or the glazing that it points at, and else through a guessed door."""
    room_of = {view: number for number, room in enumerate(floor.rooms) for view in room.views}
    spots = floor.spots
    given = [(a, b, way) for a, b, way, link in linked_views(group, links) if not link.stair]
    pairs = [*group.edges, *group.joins, *((a, b) for a, b, _ in given)]
    doors, windows = (
        [*floor.doors, *guessed_doors(floor.rooms, floor.doors, spots, pairs)],
        list(floor.windows),
    )
    ways = [*given, *((a, b, None) for pair in group.joins for a, b in (pair, pair[::-1]))]
    here = (it for it in ways if it[0] in room_of and it[1] in spots and spots[it[0]] != spots[it[1]])
    for a, b, bearing in sorted(here, key=lambda it: abs(spots[it[0]] - spots[it[1]])):
        room, other, way = room_of[a], room_of.get(b), bearing or spots[b] - spots[a]
        if other is None or floor.rooms[other].is_outdoors:  # a window through which one walks out is a door
            is_out = bearing is not None and not _pointed_at(doors, room, spots[a], way)
            if is_out and (glazing := _pointed_at(windows, room, spots[a], way)):
                windows.remove(glazing)
                doors.append(replace(glazing, rooms=(room, other), kind="shut"))
        if other is None or _leads_to(doors, room) & _leads_to(doors, other):
            continue
        is_join = (a, b) in group.joins or (b, a) in group.joins
        if not is_join and floor.rooms[room].polygon.distance(floor.rooms[other].polygon) > WIDEST_GAP:
            continue
        if seen := _pointed_at(doors, room, spots[a], way):
            doors.remove(seen)
        if door := seen or _new_door(floor, room, spots[a], way / abs(way)):
            doors.append(replace(door, rooms=(room, other)))
    return replace(floor, doors=doors, windows=windows)
