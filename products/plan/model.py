"""A floor plan as data. Places are complex numbers z + ix in their group's world, in camera heights."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import shapely

from sccm.base.files import stamp
from sccm.geometry.layout import Span
from sccm.geometry.sphere import Array

VERSION = 2
# A guessed one was not seen, but views match or are linked through it. An archway has no leaf.
DoorKind = Literal["open", "shut", "guessed", "archway"]
STAIR_WIDTH = 0.6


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


class Label(NamedTuple):
    text: str
    place: complex
    view: int | None = None  # that it is the name of


class Unapplied(NamedTuple):
    """A correction that the plan does not show."""

    key: str  # of corrections.json
    entry: int | str  # its index or its picture there
    reason: str


@dataclass(frozen=True)
class Room:
    name: str
    views: list[int]
    corners: Array  # of the walls' inner faces
    seen: Array  # for each wall: whether a view shows it. The others are guessed.
    ceiling: float  # its height
    labels: tuple[Label, ...] = ()  # its names, of which an open space may have several
    is_outdoors: bool = False

    @property
    def polygon(self) -> shapely.Polygon:
        return polygon_of(self.corners)


@dataclass(frozen=True)
class Door(Span):
    rooms: tuple[int, int | None]
    ends: tuple[complex, complex]  # on the first room's wall
    normal: complex  # out of the first room
    kind: DoorKind = "open"
    edit: int | None = None  # the index of the edit that stated it


@dataclass(frozen=True)
class Stair(Span):
    ends: tuple[complex, complex]  # of its centre line, the first on this storey's floor
    way: Literal["up", "down"]

    @property
    def polygon(self) -> shapely.Polygon:
        side = 0.5j * STAIR_WIDTH * (self.ends[1] - self.ends[0]) / self.width
        return polygon_of(np.r_[np.add(self.ends, side), np.subtract(self.ends[::-1], side)])


@dataclass(frozen=True)
class Measurement(Span):
    ends: tuple[complex, complex]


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
    turns: dict[int, complex] = field(default_factory=dict)  # where each view's centre faces
    stairs: list[Stair] = field(default_factory=list)
    measurements: list[Measurement] = field(default_factory=list)
    unapplied: list[Unapplied] = field(default_factory=list)
    is_stated: bool = False  # whether its storey counts from the ground, and not from its group's lowest

    def area_of(self, room: Room) -> float:
        """Without its stairs, in the world's unit."""
        stairs = shapely.union_all([stair.polygon for stair in self.stairs])
        return float((room.polygon - stairs).area * self.unit**2)

    @property
    def area(self) -> float:
        """Of its rooms indoors."""
        return sum(self.area_of(room) for room in self.rooms if not room.is_outdoors)

    def moved(self, turn: complex, shift: complex) -> Self:
        def span(it: Any) -> Any:
            return replace(it, ends=(shift + turn * it.ends[0], shift + turn * it.ends[1]))

        def room(it: Room) -> Room:
            labels = tuple(label._replace(place=shift + turn * label.place) for label in it.labels)
            return replace(it, corners=shift + turn * it.corners, labels=labels)

        return replace(
            self,
            heading=turn * self.heading,
            spots={view: shift + turn * spot for view, spot in self.spots.items()},
            turns={view: turn * own for view, own in self.turns.items()},
            rooms=list(map(room, self.rooms)),
            doors=[replace(span(it), normal=turn * it.normal) for it in self.doors],
            windows=[replace(span(it), normal=turn * it.normal) for it in self.windows],
            stairs=list(map(span, self.stairs)),
            measurements=list(map(span, self.measurements)),
        )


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
        "anchors": [
            {
                "view": names[view],
                "spot": points([spot])[0],
                "yaw": round(float(np.angle(floor.turns.get(view, 1), deg=True)), 4),
                "camera_height": floor.unit,
            }
            for view, spot in floor.spots.items()
        ],
        "area": round(floor.area, 3),
        "rooms": [
            {
                "name": room.name,
                "polygon": points(room.corners),
                "area": round(floor.area_of(room), 3),
                "outdoors": room.is_outdoors,
                "labels": [
                    {"text": text, "at": points([place])[0], "view": None if view is None else names[view]}
                    for text, place, view in room.labels
                ],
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
        "stairs": [{"ends": points(stair.ends), "way": stair.way} for stair in floor.stairs],
        "measurements": [
            {"ends": points(it.ends), "length": round(it.width * floor.unit, 3)} for it in floor.measurements
        ],
        "doubtful_links": [[names[a], names[b]] for a, b in floor.doubts],
    }


def stored_plan(floors: list[Floor], names: list[str], unapplied: Iterable[Unapplied] = ()) -> dict[str, Any]:
    return stamp("plan", VERSION) | {
        "floors": [_stored_floor(floor, names) for floor in floors if floor.is_placed],
        "unplaced": [_stored_floor(floor, names) for floor in floors if not floor.is_placed],
        "unapplied": [each._asdict() for each in unapplied],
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
            tuple(
                Label(label["text"], complex(places(label["at"])), numbers.get(label["view"]))
                for label in it.get("labels", ())
            ),
            it.get("outdoors", False),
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
        turns={
            numbers[it["view"]]: complex(np.exp(1j * np.radians(it["yaw"])))
            for it in stored.get("anchors", ())
        },
        stairs=[Stair(tuple(places(it["ends"]).tolist()), it["way"]) for it in stored.get("stairs", ())],
        measurements=[
            Measurement(tuple(places(it["ends"]).tolist())) for it in stored.get("measurements", ())
        ],
    )
