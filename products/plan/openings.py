"""Doors and windows, put on the rooms' walls from where the views see them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import shapely
from shapely.ops import nearest_points

from sccm.geometry import layout
from sccm.geometry.layout import WALL_THICKNESS
from sccm.geometry.sphere import length, quick_look, unit
from sccm.products.plan.model import Door, Room, point_of, walls_of
from sccm.products.plan.outlines import PlacedLayout

NARROWEST, USUAL_WIDTH = 0.33, 0.55  # of a door, in camera heights
NARROWEST_WINDOW = 0.2
SEAT_REACH = 0.3  # from an opening to a wall that it may be in
# The network misses many shut doors and windows, so their chances are raised.
SHUT_ODDS, WINDOW_ODDS = (3.0, 3.0)
DENIED = 0.03  # the chance of a door, under which a view from behind denies it
CLEAR_OUTSIDE = 1.0  # behind a window, where no room may be
KNEE, SEEN_THROUGH = (0.12, 0.33), 1.08  # heights; and the depth there, as a share of the wall's
NARROWEST_GLAZED = 0.45
USUAL_METRES = 1.5  # of a camera whose height is not known
WIDEST_DOOR = 1.2  # metres. A wider opening in which no leaf was seen is an archway.
LEAST_CHANCE = 0.65  # summed over the views that see it


def _on_wall(
    room: Room, ends: np.ndarray, normal: complex, eye: complex, narrowest: float = NARROWEST
) -> tuple[tuple[complex, complex], complex] | None:
    """On the nearest wall that faces the same way, along the rays from the eye."""
    along, normals = walls_of(room.corners)
    local = (ends.mean() - room.corners) / normals
    away = (
        np.abs(local.real)
        + np.maximum(-local.imag, local.imag - np.abs(along)).clip(0)
        + 2 * (1 - (normals / normal).real)
    )
    if away[wall := int(away.argmin())] > 0.45:
        return None
    start, seen = (eye - room.corners[wall]) / normals[wall], (ends - eye) / normals[wall]
    reach = (-start.real / seen.real.clip(1e-3)).clip(0.85, 1.15)
    low, high = np.sort((start + reach * seen).imag).clip(0, abs(along[wall]))
    first, last = room.corners[wall] + 1j * normals[wall] * np.array([low, high])
    return ((complex(first), complex(last)), complex(normals[wall])) if high - low > narrowest else None


def _room_behind(rooms: list[Room], door: Door) -> int | None:
    probe = point_of(door.middle + door.normal * (WALL_THICKNESS + 0.15))
    near = {
        number: room.polygon.distance(probe) for number, room in enumerate(rooms) if number != door.rooms[0]
    }
    return min((number for number in near if near[number] < 0.17), key=near.__getitem__, default=None)


def seated(rooms: list[Room], opening: Door) -> Door | None:
    """On the nearest wall that runs along it, with the rooms on its two sides. None if there is no such wall."""
    found = []
    for number, room in enumerate(rooms):
        along, normals = walls_of(room.corners)
        ends = (np.array(opening.ends)[:, None] - room.corners) / normals
        low, high = np.sort(ends.imag, 0).clip(0, np.abs(along))
        facing, away = (normals / opening.normal).real, np.abs(ends.real.mean(0))
        for wall in np.flatnonzero(
            (np.abs(facing) > 0.85) & (away < SEAT_REACH) & (high - low > opening.width / 2)
        ):
            first, last = (
                room.corners[wall] + 1j * normals[wall] * np.array([low[wall], high[wall]])
            ).tolist()
            door = replace(opening, rooms=(number, None), ends=(first, last), normal=complex(normals[wall]))
            found.append((away[wall] + room.is_outdoors - (high - low)[wall] / 10, door))
    if not found:
        return None
    door = min(found, key=lambda entry: entry[0])[1]
    return replace(door, rooms=(door.rooms[0], _room_behind(rooms, door)))


def _is_same(one: Door, other: Door) -> bool:
    apart = (other.middle - one.middle) / one.normal
    is_parallel = abs((one.normal / other.normal).real) > 0.9
    return (
        is_parallel
        and abs(apart.real) < 0.35
        and abs(apart.imag) < (one.width + other.width) / 2 - 0.05 * (one.rooms[0] == other.rooms[0])
    )


def _merged(sightings: list[tuple[float, float, Door]]) -> list[Door]:
    """Each comes with its distance from its view, and its chance. The nearest says where it is."""
    found = list[tuple[Door, list[float]]]()
    for _, chance, door in sorted(sightings, key=lambda sighting: sighting[0]):
        if same := next((entry for entry in found if _is_same(entry[0], door)), None):
            same[1].append(chance)
        else:
            found.append((door, [chance]))
    return [door for door, chances in found if sum(chances) > LEAST_CHANCE]


def _is_denied(door: Door, rooms: list[Room], views: dict[int, PlacedLayout]) -> bool:
    """A door shows in the room behind it too. A mirror or a picture does not."""
    if door.rooms[1] is None or rooms[door.rooms[1]].is_outdoors:
        return False
    chances = []
    for view in (views[view] for view in rooms[door.rooms[1]].views):
        local = (np.linspace(*door.ends, 9) + door.normal * WALL_THICKNESS - view.shift) / view.turn
        columns, facing = view.layout.column_of(local), ((view.shift - door.middle) / door.normal).real
        is_in_sight = np.abs(np.log(np.abs(local) / view.layout.wall_distance[columns])).mean() < 0.15
        if is_in_sight and facing > 0.4 * abs(view.shift - door.middle):
            chances.append(view.layout.kinds[columns][:, [layout.OPENING, layout.SHUT_DOOR]].sum(1).max())
    return bool(chances) and max(chances) < DENIED


def _is_outer(window: Door, rooms: list[Room]) -> bool:
    beyond = shapely.LineString(
        [point_of(window.middle + window.normal * way) for way in (0.05, CLEAR_OUTSIDE)]
    )
    return not any(room.polygon.intersects(beyond) for room in rooms if not room.is_outdoors)


def _reaches_the_floor(seen: layout.Layout, opening: layout.Opening) -> bool:
    """Whether one sees through it at the height of a knee, as through a glazed door."""
    places = np.linspace(*opening.ends, 12)[2:-2, None]
    drops = 1 - np.linspace(*KNEE, 4)
    rays = np.stack(np.broadcast_arrays(places.imag, drops, places.real), -1)
    return float(np.median(quick_look(seen.depth, unit(rays)) / length(rays))) > SEEN_THROUGH


def seen_openings(
    rooms: list[Room],
    views: dict[int, PlacedLayout],
    camera_metres: float = USUAL_METRES,
    is_upstairs: bool = False,
) -> tuple[list[Door], list[Door]]:
    """The doors, and the windows. Glazing down to the floor is a door, unless it has only air behind it."""
    doors, windows = list[tuple[float, float, Door]](), list[tuple[float, float, Door]]()
    for number, room in enumerate(rooms):
        for view in (views[view] for view in room.views if not room.is_outdoors):
            odds = {layout.SHUT_DOOR: SHUT_ODDS, layout.WINDOW: WINDOW_ODDS}
            chances = view.layout.kinds * [odds.get(kind, 1) for kind in layout.KINDS]
            for opening in view.layout.find_openings(chances / chances.sum(1, keepdims=True)):
                ends = view.shift + view.turn * np.array(opening.ends)
                normal = opening.normal * view.turn / abs(view.turn)
                narrowest = NARROWEST_WINDOW if opening.kind == layout.WINDOW else NARROWEST
                if not (placed := _on_wall(room, ends, normal, view.shift, narrowest)):
                    continue
                door = Door((number, None), *placed, "open" if opening.kind == layout.OPENING else "shut")
                door = replace(door, rooms=(number, _room_behind(rooms, door)))
                if opening.kind != layout.WINDOW:
                    # An open doorway has floor behind it, which a window or a mirror has not.
                    needs_floor = door.kind == "open" and door.rooms[1] is None
                    if not needs_floor or _reaches_the_floor(view.layout, opening):
                        doors.append((abs(opening.middle), opening.chance, door))
                elif _is_outer(door, rooms):
                    leads_out = door.width > NARROWEST_GLAZED and (
                        door.rooms[1] is not None or not is_upstairs
                    )
                    is_door = leads_out and _reaches_the_floor(view.layout, opening)
                    (doors if is_door else windows).append((abs(opening.middle), opening.chance, door))
    kept = [
        replace(door, kind="archway")
        if door.kind == "open" and door.width * camera_metres > WIDEST_DOOR
        else door
        for door in _merged(doors)
        if not _is_denied(door, rooms, views)
    ]
    return kept, [window for window in _merged(windows) if not any(_is_same(window, door) for door in kept)]


def guessed_doors(
    rooms: list[Room], doors: list[Door], spots: dict[int, complex], pairs: Iterable[tuple[int, int]]
) -> Iterator[Door]:
    """Views that see each other have a way between them, if their rooms touch."""
    room_of = {view: number for number, room in enumerate(rooms) for view in room.views}
    leads = {number: {number} for number in range(len(rooms))}

    def note(a: int, b: int | None) -> None:
        if b is not None:
            leads[a].add(b)
            leads[b].add(a)

    for door in doors:
        note(*door.rooms)
    for a, b in sorted(
        (pair for pair in pairs if room_of.keys() >= set(pair)),
        key=lambda it: abs(spots[it[0]] - spots[it[1]]),
    ):
        first, second = room_of[a], room_of[b]
        shared = rooms[first].polygon.exterior.intersection(
            rooms[second].polygon.buffer(WALL_THICKNESS + 0.25)
        )
        if leads[first] & leads[second] or shared.length < NARROWEST:
            continue
        middle = complex(
            *nearest_points(shared, shapely.LineString([point_of(spots[a]), point_of(spots[b])]))[0].coords[0]
        )
        toward = complex(*nearest_points(rooms[second].polygon, point_of(middle))[0].coords[0]) - middle
        normal = (
            toward / abs(toward) if abs(toward) > 1e-6 else (spots[b] - spots[a]) / abs(spots[b] - spots[a])
        )
        if placed := _on_wall(
            rooms[first], middle + 1j * normal * USUAL_WIDTH / 2 * np.array([-1, 1]), normal, middle - normal
        ):
            note(first, second)
            yield Door((first, second), *placed, "guessed")
