"""Walls, floors, ceilings, doors, windows and stairs."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely
from shapely import LineString, Polygon

from sccm.geometry.sphere import Array, length
from sccm.trainer.floor_plan import FloorPlan, Opening, Room
from sccm.trainer.render import props
from sccm.trainer.render.homes.finishes import MIRROR, Finishes, paint, wood
from sccm.trainer.render.homes.partition import FLIGHT, SLAB, Building
from sccm.trainer.render.scene import Material, Scene

WIDEST_LEAF = 1.0  # a wider door slides
Hole = tuple[float, float, Opening]  # from where to where along a wall


@contextlib.contextmanager
def along(scene: Scene, wall: Array, height: float) -> Iterator[float]:
    """Inside the block x runs along the wall and y points to its left, into a room. Yields its length."""
    step = wall[1] - wall[0]
    with scene.placed([*wall[0], height], np.arctan2(step[1], step[0])):
        yield float(length(step))


def holes_in(plan: FloorPlan, wall: Array, floor: float) -> list[Hole]:
    total = length(wall[1] - wall[0])
    forward, found = (wall[1] - wall[0]) / total, []
    for opening in plan.openings:
        offsets = np.array(opening.ends) - wall[0]
        start, end = np.sort(offsets @ forward)
        behind = offsets @ [forward[1], -forward[0]]
        on_wall = (
            np.abs(behind - plan.wall_thickness / 2).max() < 0.02 and start > -0.05 and end < total + 0.05
        )
        if on_wall and 0 <= opening.bottom - floor < 2:
            found.append((float(start), float(end), opening))
    return sorted(found, key=lambda hole: hole[0])


def _slab(scene: Scene, outline: shapely.Geometry, height: float, material: Material) -> None:
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(outline))
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    scene.add(np.dstack([corners, np.full((len(corners), 3), height)]), material)


def _wall(scene: Scene, plan: FloorPlan, wall: Array, floor: float, height: float, look: Finishes) -> None:
    """One face of a wall and half its thickness."""
    back = -plan.wall_thickness / 2
    with along(scene, wall, floor) as total:
        holes, solid_from, skirting_from = holes_in(plan, wall, floor), 0.0, 0.0
        for start, end, opening in holes:
            bottom, top, rim = opening.bottom - floor, opening.top - floor, look.architrave
            scene.block([solid_from, back, 0], [start, 0, height], look.wall)
            scene.block([start, back, top], [end, 0, height], look.wall)
            scene.block([start, back, -0.1], [end, 0, bottom], look.wall if bottom else look.floor)
            if opening.kind != "archway" or rim > 0.09:
                for x in (start - rim + 0.015, end - 0.015):
                    scene.block([x, back, bottom], [x + rim, 0.02, top], look.trim)
                scene.block([start - rim, back, top - 0.015], [end + rim, 0.02, top + rim], look.trim)
            if bottom > 0.2:
                scene.block([start - rim, back, bottom - 0.03], [end + rim, 0.05, bottom + 0.01], look.trim)
            else:
                scene.block([skirting_from, 0, -0.01], [start, 0.015, look.skirting - 0.001], look.trim)
                skirting_from = end
            solid_from = end
        scene.block([solid_from, back, 0], [total, 0, height], look.wall)
        scene.block([skirting_from, 0, -0.01], [total, 0.015, look.skirting - 0.001], look.trim)


def _leaf(scene: Scene, width: float, height: float, material: Material, panels: int) -> None:
    scene.block([0, -0.02, 0.01], [width, 0.02, height], material)
    inset = Material(material.colour * 0.93, material.tile, material.metres)
    for row in range(panels):
        low, high = 0.15 + (height - 0.2) * np.array([row, row + 0.85]) / panels
        scene.block([0.12, -0.026, low], [width - 0.12, 0.026, high], inset)
    scene.boxes([width - 0.1, 0, 1.02], [0.11, 0.13, 0.03], Material(np.full(3, scene.rng.uniform(0.1, 0.6))))


def _fitting(scene: Scene, opening: Opening, look: Finishes, thickness: float, panels: int) -> None:
    """The leaf of a door, or the bars of a window."""
    rng, height = scene.rng, opening.top - opening.bottom
    with along(scene, np.array(opening.ends)[:: rng.choice([1, -1])], opening.bottom) as width:
        if opening.kind == "window":
            bar = rng.uniform(0.025, 0.07)
            across = int(width / rng.uniform(0.5, 1.3)) + 1
            up = rng.integers(1, 4)
            posts = [[x, 0, height / 2] for x in np.linspace(0, width, across + 1)]
            scene.boxes(posts, [bar, 0.05, height], look.trim)
            scene.boxes(
                [[width / 2, 0, z] for z in np.linspace(0, height, up + 1)], [width, 0.05, bar], look.trim
            )
            if scene.chance(0.3):
                blind = Material(paint(scene).colour, glow=rng.uniform(0.5, 3))
                slats = [[width / 2, 0, z] for z in np.arange(height * rng.uniform(0, 0.8), height, 0.06)]
                scene.boxes(slats, [width, 0.01, rng.uniform(0.035, 0.06)], blind)
        elif opening.kind == "glazed door":
            count, stile = 1 + int(width / 1.1), rng.uniform(0.07, 0.14)
            posts = [[x, 0, height / 2] for x in np.linspace(stile / 2, width - stile / 2, count + 1)]
            scene.boxes(posts, [stile, 0.05, height], look.leaf)
            scene.block([0, -0.025, 0], [width, 0.025, rng.uniform(0.1, 0.9)], look.leaf)
            scene.block([0, -0.025, height - stile], [width, 0.025, height], look.leaf)
            scene.boxes([width / count - stile, 0, 1.02], [0.11, 0.14, 0.03], Material(np.full(3, 0.2)))
        elif opening.kind == "shut door":
            count, material = 1 + (width > 1.2), MIRROR if width > 1.2 and scene.chance(0.2) else look.leaf
            for x in np.arange(count) * width / count:
                with scene.placed([x, 0, 0]):
                    _leaf(scene, width / count - 0.004, height, material, panels)
        elif opening.kind == "door" and width < WIDEST_LEAF and scene.chance(0.88):
            side = rng.choice([1, -1])
            with scene.placed(
                [0.03, side * (thickness / 2 + 0.03), 0], side * np.radians(rng.uniform(78, 115))
            ):
                _leaf(scene, width - 0.04, height - 0.02, look.leaf, panels)


def _stairs(scene: Scene, flight: Polygon, rise: float, look: Finishes) -> None:
    (run, width), steps, tread = FLIGHT, 15, wood(scene) if scene.chance(0.6) else look.floor
    with scene.placed([*flight.bounds[:2], 0]):
        thickness = rise if scene.chance(0.5) else 0.05
        for step in range(steps):
            x, z = step * run / steps, (step + 1) * rise / steps
            scene.block([x, 0, max(0, z - thickness)], [x + run / steps, width, z], tread)
            scene.boxes([x + 0.1, width - 0.03, z + 0.45], [0.03, 0.03, 0.9], look.trim)
            scene.boxes([x + 0.11, width - 0.03, z + 0.9], [0.26, 0.06, 0.06], look.trim)
        scene.block([0, width, rise - SLAB], [run, width + 0.02, rise], look.wall)
        scene.block([-0.02, 0, rise - SLAB], [0, width, rise], look.wall)
        with scene.placed([run / 2, width + 0.04, rise]):
            props.railing(scene, run)
        with scene.placed([run / 2, width / 2, 0]):
            scene.keep_out([run, width, rise + 2])


def _room(scene: Scene, building: Building, room: Room, look: Finishes) -> None:
    outline, plan = Polygon(room.polygon).buffer(0.04, join_style="mitre"), building.plan
    pierced = outline if building.flight is None else outline.difference(building.flight)
    _slab(scene, pierced if room.storey else outline, room.floor, look.floor)
    _slab(scene, outline if room.storey else pierced, room.ceiling, look.ceiling)
    height, cornice = room.ceiling - room.floor, look.skirting > 0.13
    accent = scene.rng.integers(len(room.polygon)) if scene.chance(0.15) else -1
    dado = (paint(scene), scene.rng.uniform(0.8, 1.4)) if scene.chance(0.1) else None
    for index, wall in enumerate(room.walls):
        own = replace(look, wall=paint(scene)) if index == accent else look
        _wall(scene, plan, wall, room.floor, height + SLAB * (not room.storey), own)
        with along(scene, wall, room.floor) as total:
            if cornice:
                scene.block([0, 0, height - 0.08], [total, 0.05, height], look.trim)
            if dado:
                edges = [0, *(x for hole in holes_in(plan, wall, room.floor) for x in hole[:2]), total]
                for start, end in zip(edges[::2], edges[1::2], strict=True):
                    scene.block([start, 0, 0], [end, 0.008, dado[1]], dado[0])


def build_shell(scene: Scene, building: Building, common: Finishes, looks: list[Finishes]) -> None:
    plan, panels = building.plan, int(scene.rng.integers(4))
    for room, look in zip(plan.rooms, looks, strict=True):
        _room(scene, building, room, look)
    for opening in plan.openings:
        _fitting(scene, opening, common, plan.wall_thickness, panels)
    facade = replace(common, wall=scene.any_material(), skirting=0)
    for storey, footprint in enumerate(building.footprints):
        rooms = [room for room in plan.rooms if room.storey == storey]
        floor, top = rooms[0].floor, max(room.ceiling for room in rooms) + SLAB
        outer = footprint.buffer(plan.wall_thickness / 2, join_style="mitre")
        corners = np.array(LineString(shapely.orient_polygons(outer).exterior).coords)[::-1]
        for wall in np.stack([corners[:-1], corners[1:]], 1):
            _wall(scene, plan, wall, floor, top - floor, facade)
        roof = outer.buffer(0.3, join_style="mitre")
        if storey + 1 < len(building.footprints):
            roof = roof.difference(building.footprints[storey + 1])
        _slab(scene, roof, top - 0.01, facade.wall)
    if building.flight is not None:
        _stairs(scene, building.flight, plan.rooms[-1].floor, common)
