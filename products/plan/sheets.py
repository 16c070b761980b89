"""Drawing one storey on an A4 sheet, or small for the tour."""

import itertools
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from PIL import Image

from sccm.geometry.layout import WALL_THICKNESS
from sccm.products.plan import symbols
from sccm.products.plan.lettering import SMALLEST, fitted_label
from sccm.products.plan.model import Floor, Label, Room, corners_of, point_of, polygon_of
from sccm.products.plan.shapes import Drawing, Path, Picture, Shape, Text, text_width
from sccm.products.plan.symbols import ACCENT, FAINT, GREY, INK, RULER, Frame

A4, BORDER, FOOT = 297 + 210j, 20.0, 18.0
FOOT_METRES = 0.3048
LARGEST_SCALE = 45.0  # millimetres for a camera height
LETTER = 0.56  # the usual width of a letter, for its size
_CIRCLE = np.exp(2j * np.pi * np.arange(16) / 16)


@dataclass(frozen=True)
class Underlay:
    """A view from above, whose top is towards the floor's heading."""

    image: Image.Image
    top_left: complex
    bottom_right: complex


def length_text(metres: float, feet: bool, decimals: int = 1) -> str:
    inches = round(12 * metres / FOOT_METRES)
    return f"{inches // 12}'{inches % 12}\"" if feet else f"{metres:.{decimals}f} m"


def area_text(square_metres: float, feet: bool) -> str:
    return f"{square_metres / FOOT_METRES**2:.0f} sq ft" if feet else f"{square_metres:.1f} m²"


def _extent(floor: Floor, underlay: Underlay | None) -> tuple[complex, complex]:
    """Its middle, and its size across and up the page."""
    ends = [underlay.top_left, underlay.bottom_right] if underlay else []
    ends += [end for span in (*floor.stairs, *floor.measurements) for end in span.ends]
    places = (
        np.concatenate([[*floor.spots.values(), *ends], *(room.corners for room in floor.rooms)])
        / floor.heading
    )
    low, high = (complex(end(places.real), end(places.imag)) for end in (np.min, np.max))
    return (low + high) / 2 * floor.heading, complex((high - low).imag + 0.5, (high - low).real + 0.5)


def _facts(room: Room, floor: Floor, feet: bool) -> list[str]:
    upright = room.corners / floor.heading
    sides = sorted((float(np.ptp(part)) * floor.unit for part in (upright.real, upright.imag)), reverse=True)
    return [" × ".join(length_text(side, feet) for side in sides), area_text(floor.area_of(room), feet)]


def _labels(
    floor: Floor, frame: Frame, feet: bool | None, largest: float, drawn: Sequence[Shape]
) -> tuple[list[Text], list[str]]:
    """`feet` is None for no lengths. A name that does not fit its room gets a number, and a line in the key."""
    texts, key = list[Text](), list[str]()
    stairs = shapely.union_all([polygon_of(frame.at(corners_of(it.polygon))) for it in floor.stairs])
    marks = [
        shapely.MultiPoint([point_of(at) for at in it.points]).convex_hull
        for it in drawn
        if isinstance(it, Path)
    ]
    marks += [
        point_of(it.at).buffer(text_width(it.text, it.size) / 2) for it in drawn if isinstance(it, Text)
    ]
    obstacles = shapely.union_all(marks)
    for room in floor.rooms:
        whole = polygon_of(frame.at(room.corners))
        outline = whole - stairs if (whole - stairs).area > 0.3 * whole.area else whole
        centre = complex(*shapely.maximum_inscribed_circle(outline, 0.5).coords[0])
        centre = (
            complex(*outline.centroid.coords[0]) if outline.area > 0.9 * outline.convex_hull.area else centre
        )
        facts = [] if feet is None else _facts(room, floor, feet)
        for number, label in enumerate(room.labels or [Label(room.name, 0)]):
            near = complex(frame.at(label.place)) if len(room.labels) > 1 else centre
            own = [] if number else facts
            if found := fitted_label(outline, label.text, own, near, largest, obstacles, (INK, GREY)):
                texts, outline = texts + found[0], outline - found[1]
            elif label.text:
                key.append(
                    "  ".join(
                        [f"{len(key) + 1}", textwrap.shorten(label.text, 60) or label.text[:60], *own[1:]]
                    )
                )
                texts.append(Text(near + 0.35j * SMALLEST, str(len(key)), SMALLEST, INK))
    return texts, key


def _ground(floor: Floor, frame: Frame, underlay: Underlay | None) -> Iterator[Shape]:
    if underlay:
        first, last = (complex(frame.at(corner)) for corner in (underlay.top_left, underlay.bottom_right))
        yield Picture(first, last - first, underlay.image)
    yield from symbols.walls(floor, frame)


def _fittings(floor: Floor, frame: Frame) -> Iterator[Shape]:
    yield from (shape for stair in floor.stairs for shape in symbols.stair_symbol(stair, frame))
    yield from (shape for window in floor.windows for shape in symbols.window_symbol(window, frame))
    yield from (shape for door in floor.doors for shape in symbols.door_symbol(door, floor, frame))


def _overall(floor: Floor, frame: Frame, feet: bool) -> Iterator[Shape]:
    places = frame.at(np.concatenate([room.corners for room in floor.rooms]))
    (left, right), (top, bottom) = ((part.min(), part.max()) for part in (places.real, places.imag))
    away = 5 + frame.scale * WALL_THICKNESS
    for start, end in (
        (complex(left, top - away), complex(right, top - away)),
        (complex(left - away, top), complex(left - away, bottom)),
    ):
        yield from symbols.dimension(
            start, end, length_text(abs(end - start) / frame.scale * floor.unit, feet), GREY
        )


def _totals(floor: Floor, storeys: Sequence[Floor], feet: bool) -> str:
    if not (floor.is_metric and floor.rooms):
        return ""
    outdoors = sum(floor.area_of(room) for room in floor.rooms if room.is_outdoors)
    counted = [it for it in storeys if it.is_placed and it.is_metric and it.area]
    parts = [f"About {area_text(floor.area, feet)}" + ", without stairs" * bool(floor.stairs)]
    parts += [f"{area_text(outdoors, feet)} outdoors"] * bool(outdoors)
    total = f"{area_text(sum(it.area for it in counted), feet)} on all {len(counted)} sheets"
    return "  ·  ".join(parts + [total] * (floor.is_placed and len(counted) > 1))


def _within(text: str, width: float, size: float) -> tuple[str, float]:
    """Smaller, and then cut short, so as to fit."""
    size = max(SMALLEST + 0.6, min(size, size * width / max(text_width(text, size), 1)))
    cuts = itertools.chain([text], (f"{text[:end]}…" for end in range(len(text) - 1, -1, -1)))
    return next(cut for cut in cuts if text_width(cut, size) <= width + 1e-6), size


def _foot(floor: Floor, frame: Frame, feet: bool, totals: str, dots: bool) -> Iterator[Shape]:
    line, right = 1j * (A4.imag - 11), A4.real - 12
    yield Path(np.array([12, right]) + line - 11j, None, FAINT)
    yield Text(12 + line - 5.5j, *_within(floor.title, 120, 4.6), INK, "start")
    yield Text(12 + line - 1j, *_within(totals, 120, 3.2), INK, "start")
    yield Text(12 + line + 3j, "Estimated from panoramas. Not a survey.", 2.6, GREY, "start")
    keys: list[tuple[str, Shape]] = [("Panorama", Path(_CIRCLE + 3, ACCENT))] * dots
    if not all(room.seen.all() or room.is_outdoors for room in floor.rooms):
        keys += [
            (name, Path(np.array([0, 6]), None, colour, 1.4))
            for name, colour in (("Wall seen", INK), ("Wall guessed", FAINT))
        ]
    keys += [("Door guessed", Path(np.array([0, 6]), None, GREY, 0.25, True))] * any(
        door.kind == "guessed" for door in floor.doors
    )
    keys += [("Join not proven", Path(np.array([0, 6]), None, ACCENT, 0.3, True))] * bool(
        floor.doubts and dots
    )
    for number, (name, key) in enumerate(keys):
        at = 140 + 33 * (number // 3) + line - 7j + 4.5j * (number % 3)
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
            symbols.band((ticks[number], ticks[number + 1]), 1j, 0, 1.5),
            "#ffffff" if number % 2 else INK,
            INK,
            0.15,
        )
    yield from (
        Text(ticks[0] - 1.5j, "0", 2.8, INK),
        Text(ticks[-1] - 1.5j, f"{count:g} {'ft' if feet else 'm'}", 2.8, INK),
    )


def _key(lines: list[str]) -> Iterator[Shape]:
    """Over the foot, in two rows at most."""
    for number, row in enumerate(textwrap.wrap(";   ".join(lines), int(270 / LETTER / 2.4), max_lines=2)):
        yield Text(12 + 1j * (A4.imag - 27 + 3.2 * number), row, 2.4, INK, "start")


def draw_sheet(
    floor: Floor, feet: bool, underlay: Underlay | None, storeys: Sequence[Floor] = (), dots: bool = True
) -> Drawing:
    """`storeys` are all that are drawn, for the total. Those of one group share a scale. `dots` mark the views."""
    (middle, size), room = _extent(floor, underlay), A4 - (2 + 1.5j) * BORDER - 1j * FOOT
    sizes = [size, *(_extent(it, None)[1] for it in storeys if it.is_placed and it.group == floor.group)]
    scale = min(
        LARGEST_SCALE,
        *(min(room.real / it.real, room.imag / it.imag) for it in sizes[: None if floor.is_placed else 1]),
    )
    frame = Frame(middle, floor.heading, BORDER * (1 + 1j) + room / 2 - 2j, scale)
    marks = list(_fittings(floor, frame))
    for each in floor.measurements:
        text = length_text(each.width * floor.unit, feet, 2) if floor.is_metric else "no scale"
        marks += symbols.dimension(
            complex(frame.at(each.ends[0])), complex(frame.at(each.ends[1])), text, RULER
        )
    if dots:
        radius = 0.9 if len(floor.spots) < 100 else 0.4
        marks += [Path(frame.at(spot) + _CIRCLE * radius, ACCENT) for spot in floor.spots.values()]
    labels, key = _labels(floor, frame, feet if floor.is_metric else None, 3.8, marks)
    doubts = [
        Path(frame.at(np.array([floor.spots[a], floor.spots[b]])), None, ACCENT, 0.3, True)
        for a, b in floor.doubts * dots
    ]
    shapes = [*_ground(floor, frame, underlay), *doubts, *marks, *labels, *_key(key)]
    if floor.rooms and floor.is_metric and floor.is_placed:
        shapes += _overall(floor, frame, feet)
    if floor.north:
        way, at = -1j / floor.heading, complex(A4.real - 14, 16)
        shapes += [
            Path(at + way * np.array([4, -4 + 2j, -2, -4 - 2j]), INK),
            Text(at + 7 * way + 1.2j, "N", 3.4, INK),
        ]
    return Drawing(A4, [*shapes, *_foot(floor, frame, feet, _totals(floor, storeys, feet), dots)])


def draw_small(floor: Floor, underlay: Underlay | None) -> tuple[Drawing, Frame]:
    """With names alone, and no margin."""
    middle, size = _extent(floor, underlay)
    scale = 120 / max(size.real, size.imag)
    page = complex(max(scale * size.real, 40), max(scale * size.imag, 40))
    frame = Frame(middle, floor.heading, page / 2, scale)
    fittings = list(_fittings(floor, frame))
    # The tour draws them.
    dots = [Path(frame.at(spot) + 2.2 * _CIRCLE, ACCENT) for spot in floor.spots.values()]
    labels = _labels(floor, frame, None, 3.6, [*fittings, *dots])[0]
    return Drawing(page, [*_ground(floor, frame, underlay), *fittings, *labels]), frame
