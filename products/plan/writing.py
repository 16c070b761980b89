"""The plan's files: plan.json, plan.svg, plan.png, plan.dxf, a sheet for each storey, and mesh.glb."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np

from sccm.base.files import atomic, write_bytes, write_json
from sccm.geometry import rigid
from sccm.geometry.sphere import Array
from sccm.products.plan import top_view
from sccm.products.plan.dxf import write_dxf
from sccm.products.plan.floors import floors_of
from sccm.products.plan.mesh import write_mesh
from sccm.products.plan.model import Floor, stored_plan
from sccm.products.plan.shapes import as_image, as_svg
from sccm.products.plan.sheets import Underlay, draw_sheet
from sccm.products.plan.unplaced import side_by_side, unplaced_floors
from sccm.sfm.corrections import Corrections
from sccm.sfm.pipeline import Result
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.workers import WorkerPool

MOST_SHEETS = 12  # in plan.png
Cloud = tuple[Array, Array, bool]  # points, their colours, and whether they are dense


@dataclass(frozen=True)
class Plan:
    floors: list[Floor]
    underlays: list[Underlay | None]
    unplaced: list[Floor] = field(default_factory=list)


def _underlay(group: Reconstruction, floor: Floor, cloud_of: Callable[[int], Cloud]) -> Underlay | None:
    """For a storey of which much is outside any room, as a street or a garden is."""
    if 3 * sum(len(room.views) for room in floor.rooms) > 2 * len(floor.spots):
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
    found = (floors_of(group, number, corrections, doubtful) for number, group in enumerate(result.groups))
    floors = [floor for each in pool.track(found, "Drawing the plan", len(result.groups)) for floor in each]
    # A map's lone views would be in other units than its groups, and are rarely in rooms.
    alone = result.alone if floors and not any(floor.north for floor in floors) else []
    return Plan(
        floors,
        [_underlay(result.groups[it.group], it, cloud_of) for it in floors],
        list(unplaced_floors(alone, corrections, result.camera_metres)),
    )


def write_plan(plan: Plan, result: Result, corrections: Corrections) -> None:
    out, feet = result.images.workspace.out, corrections.units == "feet"
    write_json(out / "plan.json", stored_plan([*plan.floors, *plan.unplaced], result.images.names))
    if not plan.floors:
        return
    drawn = plan.floors + ([side_by_side(plan.unplaced)] if plan.unplaced else [])
    sheets = [draw_sheet(floor, feet, underlay) for floor, underlay in zip_longest(drawn, plan.underlays)]
    write_bytes(out / "plan.svg", as_svg(sheets))
    for number, sheet in enumerate(sheets if len(sheets) > 1 else (), 1):
        write_bytes(out / "sheets" / f"{number}.svg", as_svg([sheet]))
    with atomic(out / "plan.png") as scratch:
        as_image(sheets[:MOST_SHEETS]).save(scratch, compress_level=3)
    write_dxf(out / "plan.dxf", drawn, feet)
    if any(floor.rooms for floor in plan.floors):
        write_mesh(out / "mesh.glb", result.groups, plan.floors)
