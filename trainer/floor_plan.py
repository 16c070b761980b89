"""The true floor plan of a rendered home, as its scene stores it: metres, x and y level, z up."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import shapely

from sccm.base.files import read_stamped
from sccm.geometry.sphere import Array, unit
from sccm.trainer import scenes

Point = tuple[float, float]
OpeningKind = Literal["door", "archway", "shut door", "glazed door", "window"]
STAIR_WIDTH = 0.9


@dataclass(frozen=True)
class Room:
    kind: str  # living, bedroom, kitchen, bathroom, hall or workroom
    storey: int
    polygon: list[Point]  # the inner faces of its walls, anticlockwise
    floor: float
    ceiling: float

    @property
    def walls(self) -> Array:
        """(n, 2, 2): the two ends of each wall."""
        corners = np.array(self.polygon)
        return np.stack([corners, np.roll(corners, -1, 0)], 1)


@dataclass(frozen=True)
class Opening:
    kind: OpeningKind
    rooms: tuple[int, int | None]  # None is outdoors, or a cupboard
    ends: tuple[Point, Point]  # on the wall's centre line
    bottom: float
    top: float

    @property
    def passable(self) -> bool:
        return self.kind in ("door", "archway")


@dataclass(frozen=True)
class Balcony:
    polygon: list[Point]
    floor: float
    ceiling: float
    door: int  # among the openings


@dataclass(frozen=True)
class FloorPlan:
    rooms: list[Room]
    openings: list[Opening]
    wall_thickness: float
    # Where each view stands; None is outdoors or on a stair.
    view_rooms: list[int | None] = field(default_factory=list)
    links: list[tuple[int, int]] = field(default_factory=list)  # the views that a tour would join
    balconies: list[Balcony] = field(default_factory=list)
    # The foot and the head of each centre line. A flight rises from the lowest floor to the next.
    stairs: list[tuple[Point, Point]] = field(default_factory=list)

    def balcony_floor(self, centre: Array) -> float | None:
        """The height of the balcony on which a camera stands, if it does."""
        under = (it for it in self.balconies if shapely.contains_xy(shapely.Polygon(it.polygon), *centre[:2]))
        return next((it.floor for it in under if it.floor < centre[2] < it.ceiling), None)

    def to_flight(self) -> Array:
        """(3, 4): takes [x, y, z, 1] to along and across the stair, each within ±1 on it, and the height over it."""
        if not self.stairs:
            return np.array([[0, 0, 0, 9.0]] * 3)
        foot, head = np.array(self.stairs[0])
        along = 2 * (head - foot) / np.square(head - foot).sum()
        across = unit(along[::-1] * [1, -1]) * 2 / STAIR_WIDTH
        level = np.array([[*way, 0, -way @ (foot + head) / 2] for way in (along, across)])
        return np.vstack([level, [0, 0, 1, 0] - (level[0] + [0, 0, 0, 1]) * self.rooms[-1].floor / 2])

    def height_over_stair(self, centre: Array) -> float | None:
        *level, height = self.to_flight() @ [*centre, 1]
        return float(height) if np.abs(level).max() < 1 else None

    def stored(self) -> dict[str, Any]:
        return asdict(self)


def read_floor_plan(scene_folder: Path) -> FloorPlan | None:
    """None for a scene that is not a home."""
    stored = read_stamped(scene_folder / scenes.MANIFEST, "scene", scenes.VERSION).get("floor_plan")
    if stored is None:
        return None
    return FloorPlan(
        [Room(**room) for room in stored["rooms"]],
        [Opening(**opening) for opening in stored["openings"]],
        stored["wall_thickness"],
        stored["view_rooms"],
        [(a, b) for a, b in stored["links"]],
        [Balcony(**balcony) for balcony in stored.get("balconies", ())],
        [(foot, head) for foot, head in stored.get("stairs", ())],
    )
