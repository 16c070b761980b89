"""Drawing one storey on an A4 sheet, or small for the tour."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from PIL import Image

from sccm.geometry.layout import WALL_THICKNESS
from sccm.geometry.sphere import Array
from sccm.products.plan.model import Door, Floor, Room, corners_of, polygon_of, walls_of
from sccm.products.plan.shapes import Drawing, Path, Picture, Shape, Text

A4, BORDER, FOOT = 297 + 210j, 20.0, 18.0
INK, GREY, FAINT, FLOOR, ACCENT, GLASS = "#232a35", "#68707c", "#c3c8cf", "#f6f2ea", "#e25420", "#dcecf7"
FOOT_METRES, WIDEST_LEAF = 0.3048, 0.75
LARGEST_SCALE = 45.0  # millimetres for a camera height
LETTER = 0.56  # the usual width of a letter, for its size
_CIRCLE = np.exp(2j * np.pi * np.arange(16) / 16)


@dataclass(frozen=True)
class Frame:
    """Where a floor lies on its page."""

    middle: complex
    heading: complex
    centre: complex
    scale: float

    def at(self, places: Array | complex) -> Array:
        return np.asarray(self.centre - 1j * self.scale * (places - self.middle) / self.heading)


@dataclass(frozen=True)
class Underlay:
    """A view from above, whose top is towards the floor's heading."""

    image: Image.Image
    top_left: complex
    bottom_right: complex


def length_text(metres: float, feet: bool) -> str:
    inches = round(12 * metres / FOOT_METRES)
    return f"{inches // 12}'{inches % 12}\"" if feet else f"{metres:.1f} m"


def area_text(square_metres: float, feet: bool) -> str:
    return f"{square_metres / FOOT_METRES**2:.0f} sq ft" if feet else f"{square_metres:.1f} m²"


def _extent(floor: Floor, underlay: Underlay | None) -> tuple[complex, complex]:
    """Its middle, and its size across and up the page."""
    ends = [underlay.top_left, underlay.bottom_right] if underlay else []
    places = (
        np.concatenate([[*floor.spots.values(), *ends], *(room.corners for room in floor.rooms)])
        / floor.heading
    )
    low, high = (complex(end(places.real), end(places.imag)) for end in (np.min, np.max))
    return (low + high) / 2 * floor.heading, complex((high - low).imag + 0.5, (high - low).real + 0.5)


def _band(ends: tuple[complex, complex], normal: complex, inner: float, outer: float) -> Array:
    return np.array(
        [
            ends[0] + inner * normal,
            ends[1] + inner * normal,
            ends[1] + outer * normal,
            ends[0] + outer * normal,
        ]
    )


def _walls(floor: Floor, frame: Frame) -> Iterator[Shape]:
    for is_seen, colour in ((False, FAINT), (True, INK)):
        for room in floor.rooms:
            along, normals = walls_of(room.corners)
            outer = room.polygon.buffer(WALL_THICKNESS + 0.003, join_style="mitre", mitre_limit=2)
            for at in np.flatnonzero(~room.seen) if is_seen else ():
                outer -= polygon_of(
                    _band(
                        (room.corners[at], room.corners[at] + along[at]),
                        normals[at],
                        -0.01,
                        2 * WALL_THICKNESS,
                    )
                )
            yield from (
                Path(frame.at(corners_of(part)), colour) for part in shapely.get_parts(outer) if part.area
            )
    yield from (Path(frame.at(room.corners), FLOOR) for room in floor.rooms)


def _door(door: Door, frame: Frame) -> Iterator[Shape]:
    yield Path(
        frame.at(_band(door.ends, door.normal, -0.01, WALL_THICKNESS + 0.03)),
        FLOOR if door.rooms[1] is not None else "#ffffff",
    )
    hinge, other = door.ends
    if door.rooms[1] is None:  # what lies beyond is unknown, so the outline stays closed
        yield Path(frame.at(_band(door.ends, door.normal, 0, WALL_THICKNESS)), "#ffffff", GREY, 0.15)
    if door.kind == "guessed" or door.width > WIDEST_LEAF:
        yield Path(
            frame.at(np.array(door.ends) + door.normal * WALL_THICKNESS / 2),
            None,
            GREY,
            0.2,
            door.kind == "guessed",
        )
    else:
        swing = np.angle(-door.normal / (other - hinge))
        yield Path(
            frame.at(np.r_[hinge + (other - hinge) * np.exp(1j * np.linspace(0, swing, 12)), hinge]),
            None,
            FAINT,
            0.22,
        )


def _window(window: Door, frame: Frame) -> Iterator[Shape]:
    yield Path(frame.at(_band(window.ends, window.normal, 0, WALL_THICKNESS)), GLASS, INK, 0.15)
    yield Path(frame.at(np.array(window.ends) + window.normal * WALL_THICKNESS / 2), None, INK, 0.15)


def _label(room: Room, floor: Floor, frame: Frame, feet: bool | None, largest: float) -> Iterator[Shape]:
    """In the widest part of the room, clear of the views' dots if it can be. `feet` is None for no lengths."""
    outline, dots = polygon_of(frame.at(room.corners)), frame.at(np.array(list(floor.spots.values())))
    left, top, right, bottom = outline.bounds
    x, y = (part.ravel() for part in np.meshgrid(np.linspace(left, right, 23), np.linspace(top, bottom, 23)))
    clear = shapely.distance(outline.exterior, shapely.points(x, y)) * shapely.contains_xy(outline, x, y)
    from_dots = np.abs((x[:, None] - dots.real) / 2.5 + 1j * (y[:, None] - dots.imag)).min(1)
    merit = (
        np.minimum(clear, 12)
        + 1.2 * np.minimum(from_dots, 7) * (clear > 3)
        - 0.05 * np.abs(x + 1j * y - complex(*outline.centroid.coords[0]))
    )
    at = complex(x[merit.argmax()], y[merit.argmax()])
    across = outline.intersection(shapely.LineString([(left, at.imag), (right, at.imag)]))
    chord = min(
        shapely.get_parts(across),
        key=lambda part: part.distance(shapely.Point(at.real, at.imag)),
        default=outline,
    )
    width = 0.9 * (chord.bounds[2] - chord.bounds[0]) if chord.length else right - left
    lines = textwrap.wrap(room.name, max(9, int(width / LETTER / largest)), max_lines=3, placeholder="…")
    rows = [
        (line, float(np.clip(width / LETTER / max(map(len, lines)), 0.5 * largest, largest)), INK)
        for line in lines
    ]
    if feet is not None:
        sides = sorted(
            (side * floor.unit / frame.scale for side in (right - left, bottom - top)), reverse=True
        )
        facts = [
            " × ".join(length_text(side, feet) for side in sides),
            area_text(room.polygon.area * floor.unit**2, feet),
        ]
        rows += [
            (fact, float(np.clip(width / LETTER / len(facts[0]), 1.6, 0.75 * largest)), GREY)
            for fact in facts
        ]
    half = max((len(text) * size * LETTER / 2 for text, size, _ in rows), default=0)
    middle = (chord.bounds[0] + chord.bounds[2]) / 2 if chord.length else at.real
    at = complex(
        np.clip(at.real, middle - max(width / 2 - half, 0), middle + max(width / 2 - half, 0)),
        at.imag - 0.65 * sum(row[1] for row in rows),
    )
    for text, size, colour in rows:
        at += 1.25j * size
        yield Text(at - 0.15j * size, text, size, colour)


def _body(floor: Floor, frame: Frame, underlay: Underlay | None) -> Iterator[Shape]:
    if underlay:
        first, last = (complex(frame.at(corner)) for corner in (underlay.top_left, underlay.bottom_right))
        yield Picture(first, last - first, underlay.image)
    yield from _walls(floor, frame)
    yield from (shape for window in floor.windows for shape in _window(window, frame))
    yield from (shape for door in floor.doors for shape in _door(door, frame))


def _overall(floor: Floor, frame: Frame, feet: bool) -> Iterator[Shape]:
    places = frame.at(np.concatenate([room.corners for room in floor.rooms]))
    (left, right), (top, bottom) = ((part.min(), part.max()) for part in (places.real, places.imag))
    away = 5 + frame.scale * WALL_THICKNESS
    for start, end, tick in (
        (complex(left, top - away), complex(right, top - away), 1j),
        (complex(left - away, top), complex(left - away, bottom), 1),
    ):
        yield from (
            Path(np.array(line), None, GREY, 0.15)
            for line in ((start, end), (start - tick, start + tick), (end - tick, end + tick))
        )
        yield Text(
            (start + end) / 2 - 1.4 * tick,
            length_text(abs(end - start) / frame.scale * floor.unit, feet),
            3,
            GREY,
            upward=tick == 1,
        )


def _foot(floor: Floor, frame: Frame, feet: bool) -> Iterator[Shape]:
    line, right = 1j * (A4.imag - 11), A4.real - 12
    yield Path(np.array([12, right]) + line - 11j, None, FAINT)
    area = sum(room.polygon.area for room in floor.rooms) * floor.unit**2
    yield Text(
        12 + line - 4j,
        floor.title + f"  ·  about {area_text(area, feet)}" * bool(floor.is_metric and area),
        4.6,
        INK,
        "start",
    )
    yield Text(12 + line + 1j, "Estimated from panoramas. Not a survey.", 2.6, GREY, "start")
    keys: list[tuple[str, Shape]] = [("Panorama", Path(_CIRCLE + 3, ACCENT))]
    if floor.rooms:
        keys += [
            (name, Path(np.array([0, 6]), None, colour, 1.4))
            for name, colour in (("Wall seen", INK), ("Wall guessed", FAINT))
        ]
    keys += [("Door guessed", Path(np.array([0, 6]), None, GREY, 0.25, True))] * any(
        door.kind == "guessed" for door in floor.doors
    )
    keys += [("Join not proven", Path(np.array([0, 6]), None, ACCENT, 0.3, True))] * bool(floor.doubts)
    for number, (name, key) in enumerate(keys):
        at = 116 + 31 * (number // 2) + line - 5j + 5j * (number % 2)
        assert isinstance(key, Path)
        yield from (
            Path(key.points + at, key.fill, key.stroke, key.width, key.dashed),
            Text(at + 8 + 0.9j, name, 2.6, GREY, "start"),
        )
    if not floor.is_metric:
        yield Text(right + line - 2j, "No scale: give the camera's height or one length", 2.8, INK, "end")
        return
    a_unit = frame.scale / floor.unit * (FOOT_METRES if feet else 1)
    power = 10 ** np.floor(np.log10(60 / a_unit))
    count = max(step * power for step in (1, 2, 5) if step * power * a_unit <= 60)
    ticks = right + line - 2j - np.linspace(count * a_unit, 0, 6 if f"{count:e}"[0] != "2" else 5)
    for number in range(len(ticks) - 1):
        yield Path(
            _band((ticks[number], ticks[number + 1]), 1j, 0, 1.5), "#ffffff" if number % 2 else INK, INK, 0.15
        )
    yield from (
        Text(ticks[0] - 1.5j, "0", 2.8, INK),
        Text(ticks[-1] - 1.5j, f"{count:g} {'ft' if feet else 'm'}", 2.8, INK),
    )


def draw_sheet(floor: Floor, feet: bool, underlay: Underlay | None) -> Drawing:
    (middle, size), room = _extent(floor, underlay), A4 - (2 + 1.5j) * BORDER - 1j * FOOT
    scale = min(room.real / size.real, room.imag / size.imag, LARGEST_SCALE)
    frame = Frame(middle, floor.heading, BORDER * (1 + 1j) + room / 2 - 2j, scale)
    shapes = list(_body(floor, frame, underlay))
    shapes += [
        Path(frame.at(np.array([floor.spots[a], floor.spots[b]])), None, ACCENT, 0.3, True)
        for a, b in floor.doubts
    ]
    shapes += [
        Path(frame.at(spot) + _CIRCLE * (0.9 if len(floor.spots) < 100 else 0.4), ACCENT)
        for spot in floor.spots.values()
    ]
    shapes += [
        shape
        for each in floor.rooms
        for shape in _label(each, floor, frame, feet if floor.is_metric else None, 3.8)
    ]
    if floor.rooms and floor.is_metric and floor.is_placed:
        shapes += _overall(floor, frame, feet)
    if floor.north:
        way, at = -1j / floor.heading, complex(A4.real - 14, 16)
        shapes += [
            Path(at + way * np.array([4, -4 + 2j, -2, -4 - 2j]), INK),
            Text(at + 7 * way + 1.2j, "N", 3.4, INK),
        ]
    return Drawing(A4, [*shapes, *_foot(floor, frame, feet)])


def draw_small(floor: Floor, underlay: Underlay | None) -> tuple[Drawing, Frame]:
    """With names alone, and no margin."""
    middle, size = _extent(floor, underlay)
    scale = 120 / max(size.real, size.imag)
    page = complex(max(scale * size.real, 40), max(scale * size.imag, 40))
    frame = Frame(middle, floor.heading, page / 2, scale)
    labels = [shape for room in floor.rooms for shape in _label(room, floor, frame, None, 3.6)]
    return Drawing(page, [*_body(floor, frame, underlay), *labels]), frame
