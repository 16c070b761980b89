"""Putting furniture, pictures, curtains and lamps in a room, clear of its doors."""

from dataclasses import replace

import numpy as np
import shapely
from shapely import LineString, Polygon

from sccm.geometry.sphere import Array, length
from sccm.trainer.floor_plan import Room
from sccm.trainer.render import props
from sccm.trainer.render.homes import furniture
from sccm.trainer.render.homes.finishes import MIRROR, white, wood
from sccm.trainer.render.homes.partition import Building
from sccm.trainer.render.homes.shell import along, holes_in
from sccm.trainer.render.scene import Material, Scene


def points_in(scene: Scene, outline: shapely.Geometry, count: int) -> Array:
    """At most `count` random points of an outline."""
    if outline.is_empty:
        return np.zeros((0, 2))
    points = scene.rng.uniform(outline.bounds[:2], outline.bounds[2:], (4 * count + 8, 2))
    return np.asarray(points[shapely.contains_xy(outline, *points.T)][:count])


class Furnisher:
    def __init__(self, scene: Scene, building: Building, room: Room) -> None:
        self._scene, self._plan, self._room = scene, building.plan, room
        self._outline = Polygon(room.polygon)
        near = [opening for opening in self._plan.openings if 0 <= opening.bottom - room.floor < 2]
        self._taken = [LineString(o.ends).buffer(0.85, cap_style="flat") for o in near if o.kind != "window"]
        self._taken += [] if building.flight is None else [building.flight.buffer(0.4)]
        self._windows = [LineString(o.ends).buffer(0.4, cap_style="flat") for o in near if o.kind == "window"]
        self._lengths = length(room.walls[:, 1] - room.walls[:, 0])

    def _against_a_wall(self) -> tuple[Array, float]:
        rng = self._scene.rng
        start, end = self._room.walls[rng.choice(len(self._lengths), p=self._lengths / self._lengths.sum())]
        return start + (end - start) * rng.uniform(0.1, 0.9), float(np.arctan2(*(start - end)[::-1]))

    def _fits(self, size: Array, spot: Array, angle: float) -> bool:
        corners = np.array([[-0.5, 0], [0.5, 0], [0.5, -1], [-0.5, -1]]) * size[:2]
        cos, sin = np.cos(angle), np.sin(angle)
        base = Polygon(corners @ np.array([[cos, sin], [-sin, cos]]) + spot).buffer(-0.02)
        in_the_way = self._taken + self._windows * bool(size[2] > 1.1)
        if not self._outline.contains(base) or any(base.intersects(other) for other in in_the_way):
            return False
        self._taken.append(base)
        return True

    def put(self, piece: furniture.Piece, free: bool = False, copies: int = 1) -> None:
        scene, places = self._scene, list[tuple[Array, float]]()
        with scene.repeated(places, copies):
            size = piece(scene)
            with scene.placed([0, -size[1] / 2, 0]):
                scene.keep_out([*size[:2], min(size[2], 1.0)])
            for spot in points_in(scene, self._outline, 10 * copies):
                spot, angle = (spot, np.pi / 2 * scene.rng.integers(4)) if free else self._against_a_wall()
                if len(places) < copies and self._fits(size, spot, angle):
                    places.append((np.array([*spot, self._room.floor]), angle))

    def hang(self, density: float) -> None:
        """Pictures, mirrors, switches and curtains."""
        scene, room, rng = self._scene, self._room, self._scene.rng
        cloth = scene.any_material() if scene.chance(min(0.5, density)) else None
        for wall in room.walls:
            holes = holes_in(self._plan, wall, room.floor)
            with along(scene, wall, room.floor) as total:
                for _ in range(rng.poisson(total * (0.25 + 0.45 * density))):
                    x, is_switch = rng.uniform(0, total), rng.random() > density / (density + 0.55)
                    half = 0.1 if is_switch else 0.7
                    if not half < x < total - half or any(a - half < x < b + half for a, b, _ in holes):
                        continue
                    if is_switch:
                        scene.boxes([x, 0, rng.choice([0.3, 1.15])], [0.08, 0.02, 0.11], white(scene))
                    elif scene.chance(0.1):
                        scene.boxes([x, 0, 1.5], [rng.uniform(0.4, 1.2), 0.04, rng.uniform(0.5, 1.2)], MIRROR)
                    else:
                        with scene.placed([x, 0, rng.uniform(1.1, 1.5)], np.pi):
                            props.prop(scene, "wall", against_wall=True)
                for start, end, opening in holes:
                    if cloth and opening.kind == "window":
                        drawn = rng.uniform(0.1, 0.5) * (end - start)
                        for span in ((start - 0.2, start + drawn), (end - drawn, end + 0.2)):
                            xs, zs = np.meshgrid(
                                np.arange(*span, 0.03), [0.05, opening.top - room.floor + 0.1]
                            )
                            scene.surface(np.dstack([xs, 0.1 + 0.035 * np.sin(45 * xs), zs]), cloth)

    def rug(self) -> None:
        scene = self._scene
        for spot in points_in(scene, self._outline.buffer(-1.1), 1):
            weave = replace(scene.textured("picture" if scene.chance(0.3) else "surface"), stain=0.1)
            scene.boxes([*spot, self._room.floor], [*scene.rng.uniform(1, 2.2, 2), 0.02], weave)

    def overhead(self, ducts: bool) -> None:
        """Beams, or the ducts of a workplace."""
        scene, rng = self._scene, self._scene.rng
        material, (left, near, right, far) = scene.plain(0.05) if ducts else wood(scene), self._outline.bounds
        size, gap = rng.uniform(0.08, 0.25, 2), rng.uniform(0.5, 1.6)
        lines = [LineString([(x, near), (x, far)]) for x in np.arange(left + gap / 2, right, gap)]
        lines += [LineString([(left, y), (right, y)]) for y in rng.uniform(near, far, 4 * ducts)]
        for line in shapely.get_parts(shapely.intersection(lines, self._outline)):
            if isinstance(line, LineString) and line.length:
                drop = rng.uniform(0, self._room.ceiling - self._room.floor - 2.2) * ducts
                with along(scene, np.array(line.coords)[[0, -1]], self._room.ceiling - drop) as total:
                    scene.block([0, -size[0] / 2, -size[1]], [total, size[0] / 2, 0], material)

    def lamps(self, colour: Array, power: float) -> None:
        scene, rng, area = self._scene, self._scene.rng, self._outline.area
        spots = points_in(scene, self._outline.buffer(-0.4), int(np.clip(area / rng.uniform(4, 16), 1, 8)))
        radius, drop, is_panel = rng.uniform(0.05, 0.25), rng.choice([0, 0, 0.35]), scene.chance(0.15)
        glowing = Material(np.sqrt(colour / colour.max()), glow=10 * min(power, 1))
        for x, y in spots:
            z = self._room.ceiling - drop
            if is_panel:
                scene.boxes([x, y, z], [1.2, 2 * radius, 0.08], glowing)
            else:
                scene.lathe([x, y, z], np.array([[0, -0.5], [0.7, -0.35], [1, 0], [0, 0]]) * radius, glowing)
            scene.cylinder([x, y, z], 0.01, drop + 0.001, white(scene), 4)
            if scene.chance(0.07):
                for angle in np.arange(5) * 2 * np.pi / 5:
                    with scene.placed([x, y, z - 0.15], angle):
                        scene.boxes([0.38, 0, 0], [0.55, 0.12, 0.01], Material(np.full(3, 0.5)))
            intensity = colour * power * (0.12 * area + 0.6) / len(spots)
            scene.lights.append((np.array([x, y, z - rng.uniform(0.25, 0.6)]), intensity))


def furnish(scene: Scene, building: Building, room: Room, density: float) -> Furnisher:
    """`density` is 0 for an empty home and about 1 for a full one."""
    furnisher, area = Furnisher(scene, building, room), Polygon(room.polygon).area
    for piece in furniture.BUILT_IN.get(room.kind, ()):
        furnisher.put(piece)
    loose = furniture.LOOSE[room.kind]
    for index in range(round(density * min(14, 1.6 * np.sqrt(area)) / (1 + (room.kind == "hall")))):
        furnisher.put(
            loose[index % len(loose)], copies=1 + int(scene.rng.integers(4)) * (room.kind == "workroom")
        )
    for _ in range(min(5, scene.rng.poisson(density * area / 14)) if room.kind != "hall" else 0):
        piece = furniture.FREE_STANDING[scene.rng.integers(len(furniture.FREE_STANDING))]
        furnisher.put(piece, free=True, copies=1 + int(scene.rng.integers(5)) * (room.kind == "workroom"))
    furnisher.hang(density)
    if scene.chance(0.4 * density):
        furnisher.rug()
    return furnisher
