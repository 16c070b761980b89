"""A floor plan as data. Places are complex numbers z + ix in their group's world, in camera heights."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import shapely

from sccm.base.files import stamp
from sccm.geometry.layout import Span
from sccm.geometry.sphere import Array

VERSION = 1
DoorKind = Literal["open", "shut", "guessed"]  # a guessed one was not seen, but views match through it


def polygon_of(corners: Array) -> shapely.Polygon:
    return shapely.Polygon(np.c_[corners.real, corners.imag])


def point_of(place: complex) -> shapely.Point:
    return shapely.Point(place.real, place.imag)


def corners_of(polygon: shapely.Polygon) -> Array:
    """In the order of rising longitude, so that a wall's outward normal is -i times its direction."""
    return np.asarray(np.array(shapely.orient_polygons(polygon).exterior.coords)[:-1] @ [1, 1j])


def walls_of(corners: Array) -> tuple[Array, Array]:
    """The step along each wall from its corner, and its outward normal."""
    along = np.roll(corners, -1) - corners
    return along, -1j * along / np.maximum(np.abs(along), 1e-9)


@dataclass(frozen=True)
class Room:
    name: str
    views: list[int]
    corners: Array  # of the walls' inner faces
    seen: Array  # for each wall: whether a view shows it. The others are guessed.
    ceiling: float  # its height

    @property
    def polygon(self) -> shapely.Polygon:
        return polygon_of(self.corners)


@dataclass(frozen=True)
class Door(Span):
    rooms: tuple[int, int | None]
    ends: tuple[complex, complex]  # on the first room's wall
    normal: complex  # out of the first room
    kind: DoorKind = "open"


@dataclass(frozen=True)
class Floor:
    """One storey of one group."""

    group: int
    storey: int  # from 0, the lowest
    title: str
    spots: dict[int, complex]  # where each of its views stands
    heading: complex  # the direction that is drawn up the page
    level: float  # the floor's y
    unit: float  # a camera height, in the world's unit
    is_metric: bool
    north: bool = False  # whether z is north
    rooms: list[Room] = field(default_factory=list)
    doors: list[Door] = field(default_factory=list)
    windows: list[Door] = field(default_factory=list)
    doubts: list[tuple[int, int]] = field(default_factory=list)  # views that were joined without proof
    is_placed: bool = True  # or else it is a lone view's room, and has no group


def _stored_floor(floor: Floor, names: list[str]) -> dict[str, Any]:
    def points(places: Any) -> list[list[float]]:
        return [
            [round(place.imag * floor.unit, 4), round(place.real * floor.unit, 4)]
            for place in map(complex, places)
        ]

    return {
        "group": floor.group if floor.is_placed else None,
        "storey": floor.storey,
        "title": floor.title,
        "in_metres": floor.is_metric,
        "camera_height": floor.unit,
        "floor_y": round(floor.level * floor.unit, 4),
        "heading": round(float(np.angle(floor.heading, deg=True)), 3),
        "views": [names[view] for view in floor.spots],
        "spots": points(floor.spots.values()),
        "rooms": [
            {
                "name": room.name,
                "polygon": points(room.corners),
                "area": round(room.polygon.area * floor.unit**2, 3),
                "views": [names[view] for view in room.views],
                "walls_seen": room.seen.tolist(),
                "ceiling_height": round(room.ceiling * floor.unit, 2),
            }
            for room in floor.rooms
        ],
        "doors": [
            {"rooms": door.rooms, "ends": points(door.ends), "kind": door.kind} for door in floor.doors
        ],
        "windows": [{"room": window.rooms[0], "ends": points(window.ends)} for window in floor.windows],
        "doubtful_links": [[names[a], names[b]] for a, b in floor.doubts],
    }


def stored_plan(floors: list[Floor], names: list[str]) -> dict[str, Any]:
    return stamp("plan", VERSION) | {
        "floors": [_stored_floor(floor, names) for floor in floors if floor.is_placed],
        "unplaced": [_stored_floor(floor, names) for floor in floors if not floor.is_placed],
    }


def read_floor(stored: dict[str, Any]) -> Floor:
    """Its views are numbered as it lists them."""
    unit, numbers = stored["camera_height"], {name: view for view, name in enumerate(stored["views"])}

    def places(points: list[list[float]]) -> Array:
        return np.asarray(np.array(points) @ [1j, 1] / unit)

    def opening(rooms: list[Any], ends: list[list[float]], kind: DoorKind = "open") -> Door:
        first, last = places(ends).tolist()
        return Door((rooms[0], rooms[1]), (first, last), -1j * (last - first) / abs(last - first), kind)

    rooms = [
        Room(
            it["name"],
            [numbers[name] for name in it["views"]],
            places(it["polygon"]),
            np.array(it["walls_seen"]),
            it["ceiling_height"] / unit,
        )
        for it in stored["rooms"]
    ]
    return Floor(
        stored["group"],
        stored["storey"],
        stored["title"],
        dict(enumerate(places(stored["spots"]).tolist())),
        complex(np.exp(1j * np.radians(stored["heading"]))),
        stored["floor_y"] / unit,
        unit,
        stored["in_metres"],
        rooms=rooms,
        doors=[opening(door["rooms"], door["ends"], door["kind"]) for door in stored["doors"]],
        windows=[opening([window["room"], None], window["ends"]) for window in stored["windows"]],
    )
