"""The plan for CAD programs: the storeys side by side, turned to their walls, on named layers."""

from pathlib import Path
from typing import Any

import numpy as np

from sccm.base.files import atomic
from sccm.geometry.layout import WALL_THICKNESS
from sccm.geometry.sphere import Array
from sccm.products.plan.model import Floor, corners_of, walls_of
from sccm.products.plan.shapes import plain
from sccm.products.plan.sheets import FOOT_METRES
from sccm.products.plan.symbols import stair_lines

LAYERS = {
    "ROOMS": 8,
    "WALLS": 7,
    "WALLS-GUESSED": 9,
    "DOORS": 3,
    "WINDOWS": 5,
    "STAIRS": 8,
    "OUTDOORS": 3,
    "NAMES": 7,
    "DIMENSIONS": 8,
    "VIEWS": 1,
}
UNITLESS, FEET, METRES = 0, 2, 6
STYLE = "Standard"


def _draw(space: Any, floor: Floor, unit: float, left: float, feet: bool, dots: bool) -> float:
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

    def measure(ends: list[tuple[float, float]], offset: float) -> None:
        space.add_aligned_dim(
            *ends, offset * unit, dimstyle=STYLE, dxfattribs={"layer": "DIMENSIONS"}
        ).render()

    write(floor.title, (corner + complex(-0.8, np.ptp(every.imag) / 2)) * floor.heading, 0.2)
    for room in floor.rooms:
        space.add_lwpolyline(
            at(room.corners), close=True, dxfattribs={"layer": "OUTDOORS" if room.is_outdoors else "ROOMS"}
        )
        middle = complex(*room.polygon.representative_point().coords[0])
        write(room.name, middle, 0.12)
        if floor.is_metric:
            write(
                f"{floor.area_of(room) * (unit / floor.unit) ** 2:.1f} {'sq ft' if feet else 'm2'}",
                middle - 0.2 * floor.heading,
                0.09,
            )
        if room.is_outdoors:
            continue
        for start, along, seen in zip(room.corners, walls_of(room.corners)[0], room.seen, strict=True):
            space.add_line(
                *(ends := at([start, start + along])),
                dxfattribs={"layer": "WALLS" if seen else "WALLS-GUESSED"},
            )
            if floor.is_metric and abs(along) > 0.6:
                measure(ends, -0.15)
    for layer, openings in (("DOORS", floor.doors), ("WINDOWS", floor.windows)):
        for opening in openings:
            beyond = [end + opening.normal * WALL_THICKNESS for end in opening.ends[::-1]]
            space.add_lwpolyline(at([*opening.ends, *beyond]), close=True, dxfattribs={"layer": layer})
    for stair in floor.stairs:
        space.add_lwpolyline(at(corners_of(stair.polygon)), close=True, dxfattribs={"layer": "STAIRS"})
        for line in stair_lines(stair):
            space.add_lwpolyline(at(line), dxfattribs={"layer": "STAIRS"})
    for each in floor.measurements if floor.is_metric else ():
        measure(at(list(each.ends)), 0)
    for spot in at(list(floor.spots.values())) if dots else ():
        space.add_circle(spot, 0.04 * unit, dxfattribs={"layer": "VIEWS"})
    return left + float(np.ptp(every.imag) + 2) * unit


def _set_dimension_style(document: Any, unit: float) -> None:
    """In the header too, since some programs read the sizes from there."""
    sizes = {"dimtxt": 0.07, "dimtsz": 0.03, "dimasz": 0.03, "dimgap": 0.02, "dimexo": 0, "dimexe": 0}
    settings = {name: size * unit for name, size in sizes.items()}
    for name, value in (settings | {"dimdec": 2, "dimlfac": 1, "dimscale": 1, "dimdsep": ord(".")}).items():
        document.dimstyles.get(STYLE).dxf.set(name, value)
        document.header[f"${name.upper()}"] = value
    document.header["$DIMSTYLE"] = STYLE


def write_dxf(path: Path, floors: list[Floor], feet: bool, dots: bool = True) -> None:
    from ezdxf import appsettings, zoom
    from ezdxf.filemanagement import new

    is_metric = all(floor.is_metric for floor in floors)
    document, left = new("R2010", units=(FEET if feet else METRES) if is_metric else UNITLESS), 0.0
    for name, colour in LAYERS.items():
        document.layers.add(name, color=colour)
    units = [floor.unit / (FOOT_METRES if feet and floor.is_metric else 1) for floor in floors]
    _set_dimension_style(document, units[0] if units else 1)
    for floor, unit in zip(floors, units, strict=True):
        left = _draw(document.modelspace(), floor, unit, left, feet, dots)
    if (extents := appsettings.update_extents(document)).has_data:
        zoom.center(document.modelspace(), extents.center, extents.size * 1.1)
    with atomic(path) as scratch:
        document.saveas(scratch)
