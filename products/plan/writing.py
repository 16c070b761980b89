"""The plan's files: plan.json, plan.pdf, plan.svg, plan.png, plan.dxf, a sheet for each storey, and mesh.glb."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sccm.base.files import atomic, write_bytes, write_json
from sccm.geometry import rigid
from sccm.geometry.sphere import Array
from sccm.products.plan import top_view
from sccm.products.plan.dxf import write_dxf
from sccm.products.plan.floors import floors_of
from sccm.products.plan.mesh import write_mesh
from sccm.products.plan.model import Floor, Unapplied, stored_plan
from sccm.products.plan.omissions import unapplied_of
from sccm.products.plan.pdf import as_pdf
from sccm.products.plan.shapes import PIXELS_A_MM, as_image, as_svg
from sccm.products.plan.sheets import Underlay, draw_sheet
from sccm.products.plan.storeys import with_titles
from sccm.products.plan.unplaced import side_by_side, unplaced_floors
from sccm.sfm.pipeline import Result
from sccm.sfm.reading.corrections import Corrections
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.workers import WorkerPool

MOST_SHEETS = 12  # in plan.png
Cloud = tuple[Array, Array, bool]  # points, their colours, and whether they are dense


@dataclass(frozen=True)
class Plan:
    floors: list[Floor]
    underlays: list[Underlay | None]
    unplaced: list[Floor] = field(default_factory=list)
    unapplied: list[Unapplied] = field(default_factory=list)


def _underlay(group: Reconstruction, floor: Floor, cloud_of: Callable[[int], Cloud]) -> Underlay | None:
    """For a storey of which much is outdoors, as a street or a garden is."""
    if floor.rooms and 3 * sum(group.layouts[view].is_indoors for view in floor.spots) > 2 * len(floor.spots):
        return None
    cameras = np.array([group.poses[view].centre for view in floor.spots])
    sheet, image = top_view.from_above(
        cameras, *cloud_of(floor.group), rigid.yaw(-float(np.angle(floor.heading, deg=True)))
    )
    return Underlay(image, sheet.corners[0] / floor.unit, sheet.corners[1] / floor.unit)


def make_plan(
    result: Result, corrections: Corrections, cloud_of: Callable[[int], Cloud], pool: WorkerPool
) -> Plan:
    """`cloud_of` gives a group's points."""
    numbers = {name: view for view, name in enumerate(result.images.names)}
    doubtful = [(numbers[edge.a], numbers[edge.b]) for edge in result.graph.holding() if edge.state != "used"]
    names = result.images.names
    found = (
        floors_of(group, number, corrections, doubtful, result.links)
        for number, group in enumerate(result.groups)
    )
    floors = [floor for each in pool.track(found, "Drawing the plan", len(result.groups)) for floor in each]
    floors = with_titles(floors, names, corrections)
    # A map's lone views would be in other units than its groups, and are rarely in rooms.
    alone = result.alone if floors and not any(floor.north for floor in floors) else []
    unplaced = list(unplaced_floors(alone, corrections, result.camera_metres))
    underlays = [_underlay(result.groups[it.group], it, cloud_of) for it in floors]
    return Plan(floors, underlays, unplaced, list(unapplied_of([*floors, *unplaced], names, corrections)))


def _order(floor: Floor) -> tuple[int, int]:
    """Storeys that count from the ground come first, from the lowest up."""
    return (-1, floor.storey) if floor.is_stated else (floor.group, floor.storey)


def write_plan(plan: Plan, result: Result, corrections: Corrections) -> None:
    out, feet, dots = result.images.workspace.out, corrections.units == "feet", corrections.camera_dots
    stored = stored_plan([*plan.floors, *plan.unplaced], result.images.names, plan.unapplied)
    write_json(out / "plan.json", stored)
    if not plan.floors:
        return
    pages = sorted(zip(plan.floors, plan.underlays, strict=True), key=lambda it: _order(it[0]))
    pages += [(side_by_side(plan.unplaced), None)] if plan.unplaced else []
    drawn = [floor for floor, _ in pages]
    sheets = [draw_sheet(floor, feet, underlay, drawn, dots) for floor, underlay in pages]
    write_bytes(out / "plan.pdf", as_pdf(sheets))
    write_bytes(out / "plan.svg", as_svg(sheets))
    for number, sheet in enumerate(sheets if len(sheets) > 1 else (), 1):
        write_bytes(out / "sheets" / f"{number}.svg", as_svg([sheet]))
    with atomic(out / "plan.png") as scratch:
        as_image(sheets[:MOST_SHEETS]).save(scratch, compress_level=3, dpi=(25.4 * PIXELS_A_MM,) * 2)
    write_dxf(out / "plan.dxf", drawn, feet, dots)
    if any(floor.rooms for floor in plan.floors):
        write_mesh(out / "mesh.glb", result.groups, plan.floors)
