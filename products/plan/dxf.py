"""The plan for CAD programs: the storeys side by side, turned to their walls, on named layers."""

from pathlib import Path
from typing import Any

import numpy as np

from sccm.base.files import atomic
from sccm.geometry.layout import WALL_THICKNESS
from sccm.geometry.sphere import Array
from sccm.products.plan.model import Floor, walls_of
from sccm.products.plan.shapes import plain
from sccm.products.plan.sheets import FOOT_METRES

LAYERS = {
    "ROOMS": 8,
    "WALLS": 7,
    "WALLS-GUESSED": 9,
    "DOORS": 3,
    "WINDOWS": 5,
    "NAMES": 7,
    "DIMENSIONS": 8,
    "VIEWS": 1,
}
UNITLESS, FEET, METRES = 0, 2, 6


def _draw(space: Any, floor: Floor, unit: float, left: float, feet: bool) -> float:
    """Returns the x at which it ends."""
    from ezdxf.enums import TextEntityAlignment

    every = (
        np.concatenate([list(floor.spots.values()), *(room.corners for room in floor.rooms)]) / floor.heading
    )
    corner = complex(every.real.min(), every.imag.min())

    def at(places: Array | list[complex]) -> list[tuple[float, float]]:
        return [
            (left + place.imag, place.real) for place in (np.asarray(places) / floor.heading - corner) * unit
        ]

    def write(text: str, place: complex, height: float) -> None:
        # These are DXF's escapes, and a name must stay as it is.
        entity = space.add_text(
            plain(text).replace("^", "^ ").replace("%%", "%%%%%%"),
            height=height * unit,
            dxfattribs={"layer": "NAMES"},
        )
        entity.set_placement(at([place])[0], align=TextEntityAlignment.MIDDLE_CENTER)

    write(floor.title, (corner + complex(-0.8, np.ptp(every.imag) / 2)) * floor.heading, 0.2)
    for room in floor.rooms:
        space.add_lwpolyline(at(room.corners), close=True, dxfattribs={"layer": "ROOMS"})
        middle = complex(*room.polygon.representative_point().coords[0])
        write(room.name, middle, 0.12)
        if floor.is_metric:
            write(
                f"{room.polygon.area * unit**2:.1f} {'sq ft' if feet else 'm2'}",
                middle - 0.2 * floor.heading,
                0.09,
            )
        for start, along, seen in zip(room.corners, walls_of(room.corners)[0], room.seen, strict=True):
            space.add_line(
                *(ends := at([start, start + along])),
                dxfattribs={"layer": "WALLS" if seen else "WALLS-GUESSED"},
            )
            if floor.is_metric and abs(along) > 0.6:
                style = {
                    "dimtxt": 0.07 * unit,
                    "dimtsz": 0.03 * unit,
                    "dimexo": 0,
                    "dimexe": 0,
                    "dimgap": 0.02 * unit,
                    "dimdec": 2,
                    "dimlfac": 1,
                }
                space.add_aligned_dim(
                    *ends,
                    -0.15 * unit,
                    dimstyle="Standard",
                    override=style,
                    dxfattribs={"layer": "DIMENSIONS"},
                ).render()
    for layer, openings in (("DOORS", floor.doors), ("WINDOWS", floor.windows)):
        for opening in openings:
            beyond = [end + opening.normal * WALL_THICKNESS for end in opening.ends[::-1]]
            space.add_lwpolyline(at([*opening.ends, *beyond]), close=True, dxfattribs={"layer": layer})
    for spot in at(list(floor.spots.values())):
        space.add_circle(spot, 0.04 * unit, dxfattribs={"layer": "VIEWS"})
    return left + float(np.ptp(every.imag) + 2) * unit


def write_dxf(path: Path, floors: list[Floor], feet: bool) -> None:
    from ezdxf.filemanagement import new

    is_metric = all(floor.is_metric for floor in floors)
    document, left = new("R2010", units=(FEET if feet else METRES) if is_metric else UNITLESS), 0.0
    for name, colour in LAYERS.items():
        document.layers.add(name, color=colour)
    for floor in floors:
        left = _draw(
            document.modelspace(),
            floor,
            floor.unit / (FOOT_METRES if feet and floor.is_metric else 1),
            left,
            feet,
        )
    with atomic(path) as scratch:
        document.saveas(scratch)
