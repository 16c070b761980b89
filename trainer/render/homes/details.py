"""What misleads a floor plan: balconies, glazed doors, and things on walls that look like doors and windows."""

import itertools
from dataclasses import replace

import numpy as np
import shapely
from numpy.random import Generator
from shapely import LineString, Polygon

from sccm.geometry.sphere import unit
from sccm.trainer.floor_plan import Balcony, FloorPlan, Room
from sccm.trainer.render.homes.finishes import MIRROR, Finishes, tiles, white, wood
from sccm.trainer.render.homes.partition import Building
from sccm.trainer.render.homes.shell import along, holes_in
from sccm.trainer.render.scene import Material, Scene

BALCONY_SHARE = 0.7
PARAPET = 1.05


def with_balcony_and_glazed_doors(rng: Generator, building: Building) -> Building:
    """Windows that reach the floor become glazed doors, and one window may become the open door of a balcony."""
    plan, balconies = building.plan, list[Balcony]()
    openings, is_wanted = list(plan.openings), rng.random() < BALCONY_SHARE
    for at, opening in reversed(list(enumerate(plan.openings))):
        room, ends = plan.rooms[opening.rooms[0]], np.array(opening.ends)
        if opening.kind != "window" or LineString(ends).length < 0.8:
            continue
        forward, footprint = unit(ends[1] - ends[0]), building.footprints[room.storey]
        out = forward[::-1] * [1, -1]
        out *= -1 if shapely.contains_xy(footprint, *(ends.mean(0) + 0.3 * out)) else 1
        near = ends + forward * rng.uniform(0.3, 1.5, (2, 1)) * [[-1], [1]] + out * plan.wall_thickness / 2
        corners = np.r_[near, near[::-1] + out * rng.uniform(1.3, 2.6)]
        if is_wanted and not balconies and not Polygon(corners).intersects(footprint):
            outline = shapely.orient_polygons(Polygon(corners.round(4))).exterior.coords[:-1]
            balconies.append(Balcony(list(outline), room.floor, room.ceiling, at))
            openings[at] = replace(opening, kind="door", bottom=room.floor)
        elif opening.bottom - room.floor < 0.1:
            openings[at] = replace(opening, kind="glazed door", bottom=room.floor)
    return replace(building, plan=replace(plan, openings=openings, balconies=balconies))


def build_balcony(scene: Scene, plan: FloorPlan, balcony: Balcony, look: Finishes) -> None:
    """Open or roofed, with bars or a parapet."""
    corners, door = np.array(balcony.polygon), LineString(plan.openings[balcony.door].ends)
    edges = np.stack([corners, np.roll(corners, -1, 0)], 1)
    with along(scene, edges[0], balcony.floor) as total:
        deep = LineString(edges[1]).length
        scene.block([0, 0, -0.2], [total, deep, 0], tiles(scene))
        if scene.chance(0.65):
            height = balcony.ceiling - balcony.floor
            scene.block([0, 0, height], [total, deep, height + 0.2], look.ceiling)
    material, is_solid, gap = scene.plain(), scene.chance(0.35), scene.rng.uniform(0.1, 0.25)
    for edge in sorted(edges, key=lambda ends: door.distance(shapely.Point(ends.mean(0))))[1:]:
        with along(scene, edge, balcony.floor) as total:
            scene.block([0, 0, 0 if is_solid else PARAPET - 0.05], [total, 0.06, PARAPET], material)
            scene.boxes(
                [[x, 0.03, PARAPET / 2] for x in np.arange(0, total, gap)], [0.025, 0.025, PARAPET], material
            )


def _frame(scene: Scene) -> Material:
    return (white, wood, Scene.plain)[scene.rng.integers(3)](scene)


def _framed(
    scene: Scene, x: float, width: float, heights: tuple[float, float], filling: Material, frame: Material
) -> None:
    (low, high), rim = heights, min(scene.rng.uniform(0.02, 0.1), width / 6)
    scene.block([x - width / 2, 0, low], [x + width / 2, 0.03, high], frame)
    scene.panel([x, 0.035, (low + high) / 2], width - 2 * rim, high - low - 2 * rim, filling)


def _louvred_cupboard(scene: Scene, x: float, width: float) -> None:
    material, (depth, height) = (
        white(scene) if scene.chance(0.6) else wood(scene),
        scene.rng.uniform([0.05, 1.7], [0.3, 2.2]),
    )
    scene.block([x - width / 2, 0, 0], [x + width / 2, depth, height], Material(material.colour * 0.6))
    stiles = np.linspace(-0.5, 0.5, 2 + int(width / 0.55)) * (width - 0.06) + x
    scene.boxes([[at, depth, height / 2] for at in stiles], [0.07, 0.05, height], material)
    scene.boxes([[x, depth, z] for z in np.arange(0.03, height, 0.06)], [width, 0.03, 0.04], material)


def _fridge(scene: Scene, x: float, width: float) -> None:
    rng = scene.rng
    (depth, height, split), shade = rng.uniform([0.05, 1.6, 0.6], [0.3, 2, 1.3]), rng.uniform(0.15, 0.85)
    scene.block([x - width / 2, 0, 0], [x + width / 2, depth, height], Material(np.full(3, shade / 3)))
    for low, high in ((0.06, split), (split + 0.02, height)):
        front = Material(np.full(3, shade), gloss=rng.uniform(0, 0.3))
        scene.block([x - width / 2, depth, low], [x + width / 2, depth + 0.04, high], front)
        scene.boxes([x - 0.4 * width, depth + 0.06, (low + high) / 2], [0.03, 0.04, (high - low) / 2], front)


def _picture_group(scene: Scene, x: float, width: float) -> None:
    """Like frames in rows, which resemble the panes of a window."""
    rng, frame = scene.rng, _frame(scene)
    across, up, gap = rng.integers(2, 4), rng.integers(1, 3), rng.uniform(0.02, 0.08)
    heights = np.linspace(rng.uniform(0.9, 1.3), rng.uniform(1.85, 2.15), up + 1)
    for left, (low, high) in itertools.product(np.arange(across) / across - 0.5, itertools.pairwise(heights)):
        middle, picture = x + width * (left + 0.5 / across), scene.textured("picture")
        _framed(scene, middle, width / across - gap, (low + gap, high), picture, frame)


def hang_lookalikes(scene: Scene, plan: FloorPlan, room: Room) -> None:
    """Mirrors, pictures, fridges and louvred cupboards, as large as windows and doors. All count as wall."""
    rng = scene.rng
    for wall in room.walls:
        with along(scene, wall, room.floor) as total:
            width, x = rng.uniform(0.55, 1.6), rng.uniform(0, total)
            half = width / 2 + 0.15
            if not (scene.chance(0.7) and half < x < total - half) or any(
                a - half < x < b + half for a, b, _ in holes_in(plan, wall, room.floor)
            ):
                continue
            top = rng.uniform(1.8, 2.1)
            if (kind := rng.random()) < 0.18:
                _louvred_cupboard(scene, x, width)
            elif kind < 0.28:
                _fridge(scene, x, min(width, 0.9))
            elif kind < 0.6:
                _framed(scene, x, width, (rng.choice([0.15, 0.9]), top), MIRROR, _frame(scene))
            elif kind < 0.8:
                _picture_group(scene, x, width)
            else:
                picture = scene.textured("picture")
                _framed(scene, x, width, (rng.uniform(0.9, 1.3), top), picture, _frame(scene))
