"""The symbols of a plan: walls, doors, windows, stairs and dimension lines, as shapes on a page."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import shapely

from sccm.geometry.layout import WALL_THICKNESS
from sccm.geometry.sphere import Array
from sccm.products.plan.model import STAIR_WIDTH, Door, Floor, Stair, corners_of, polygon_of, walls_of
from sccm.products.plan.shapes import Path, Shape, Text

INK, GREY, FAINT, FLOOR, ACCENT, GLASS = "#232a35", "#68707c", "#c3c8cf", "#f6f2ea", "#e25420", "#dcecf7"
OUTDOORS, RULER = "#eaf2e6", "#0877b5"
WIDEST_LEAF = 0.75
TREAD = 0.17


@dataclass(frozen=True)
class Frame:
    """Where a floor lies on its page."""

    middle: complex
    heading: complex
    centre: complex
    scale: float

    def at(self, places: Array | complex) -> Array:
        return np.asarray(self.centre - 1j * self.scale * (places - self.middle) / self.heading)


def band(ends: tuple[complex, complex], normal: complex, inner: float, outer: float) -> Array:
    return np.asarray(np.r_[np.add(ends, inner * normal), np.add(ends[::-1], outer * normal)])


def walls(floor: Floor, frame: Frame) -> Iterator[Shape]:
    """And the floors within them. A space outdoors has a thin edge for walls."""
    indoors = [room for room in floor.rooms if not room.is_outdoors]
    yield from (Path(frame.at(it.corners), OUTDOORS, GREY, 0.2, True) for it in floor.rooms if it.is_outdoors)
    for is_seen, colour in ((False, FAINT), (True, INK)):
        for room in indoors:
            along, normals = walls_of(room.corners)
            outer = room.polygon.buffer(WALL_THICKNESS + 0.003, join_style="mitre", mitre_limit=2)
            for at in np.flatnonzero(~room.seen) if is_seen else ():
                ends = room.corners[at], room.corners[at] + along[at]
                outer -= polygon_of(band(ends, normals[at], -0.01, 2 * WALL_THICKNESS))
            yield from (
                Path(frame.at(corners_of(part)), colour) for part in shapely.get_parts(outer) if part.area
            )
    yield from (Path(frame.at(room.corners), FLOOR) for room in indoors)


def _swung(door: Door, floor: Floor) -> Door:
    """As seen from the room that it is drawn opening into: that with fewer doors, and so not the hall."""
    here, there = (sum(side in other.rooms for other in floor.doors) for side in door.rooms)
    if door.rooms[1] is None or there >= here or floor.rooms[door.rooms[1]].is_outdoors:
        return door
    first, last = (end + door.normal * WALL_THICKNESS for end in door.ends)
    return replace(door, ends=(first, last), normal=-door.normal)


def door_symbol(door: Door, floor: Floor, frame: Frame) -> Iterator[Shape]:
    yield Path(
        frame.at(band(door.ends, door.normal, -0.01, WALL_THICKNESS + 0.03)),
        FLOOR if door.rooms[1] is not None else "#ffffff",
    )
    if door.rooms[1] is None:  # what lies beyond is unknown, so the outline stays closed
        yield Path(frame.at(band(door.ends, door.normal, 0, WALL_THICKNESS)), "#ffffff", GREY, 0.15)
    if door.kind in ("guessed", "archway"):
        sill = frame.at(np.array(door.ends) + door.normal * WALL_THICKNESS / 2)
        yield Path(sill, None, GREY if door.kind == "guessed" else FAINT, 0.2, door.kind == "guessed")
        return
    hinge, other = (door := _swung(door, floor)).ends
    for pivot, tip in (
        [(hinge, door.middle), (other, door.middle)] if door.width > WIDEST_LEAF else [(hinge, other)]
    ):
        swing = np.angle(-door.normal / (tip - pivot))
        arc = pivot + (tip - pivot) * np.exp(1j * np.linspace(0, swing, 12))
        yield Path(frame.at(np.r_[arc, pivot]), None, FAINT, 0.22)


def window_symbol(window: Door, frame: Frame) -> Iterator[Shape]:
    yield Path(frame.at(band(window.ends, window.normal, 0, WALL_THICKNESS)), GLASS, INK, 0.15)
    yield Path(frame.at(np.array(window.ends) + window.normal * WALL_THICKNESS / 2), None, INK, 0.15)


def stair_lines(stair: Stair) -> Iterator[Array]:
    """Its treads, and an arrow that points up it."""
    foot, head = stair.ends[:: 1 if stair.way == "up" else -1]
    way = (head - foot) / stair.width
    for tread in np.linspace(foot, head, max(2, round(stair.width / TREAD) + 1))[1:-1]:
        yield tread + 0.5j * STAIR_WIDTH * way * np.array([1, -1])
    yield np.array([foot, head])
    yield head - 0.15 * way * np.array([1 + 0.6j, 0, 1 - 0.6j])


def stair_symbol(stair: Stair, frame: Frame) -> Iterator[Shape]:
    yield Path(frame.at(corners_of(stair.polygon)), "#ffffff", GREY, 0.2)
    yield from (Path(frame.at(line), None, GREY, 0.15) for line in stair_lines(stair))


def dimension(start: complex, end: complex, text: str, colour: str) -> Iterator[Shape]:
    """Between two places on the page, with its text above it or to its left."""
    way = (end - start) / abs(end - start)
    is_upright = abs(way.imag) > abs(way.real)
    for line in ((start, end), (start - 1j * way, start + 1j * way), (end - 1j * way, end + 1j * way)):
        yield Path(np.array(line), None, colour, 0.15)
    clear = 1.4 + 6 * min(abs(way.real), abs(way.imag))
    yield Text((start + end) / 2 - clear * (1 if is_upright else 1j), text, 3, colour, upward=is_upright)
