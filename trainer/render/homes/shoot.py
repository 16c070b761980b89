"""A whole home, and where a photographer puts the tripod in it."""

import itertools
from dataclasses import replace

import numpy as np
import shapely
from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree
from shapely import LineString, Polygon

from sccm.geometry.rigid import Pose, tilt, yaw
from sccm.geometry.sphere import Array, length, unit
from sccm.trainer.floor_plan import FloorPlan, Opening
from sccm.trainer.render import outdoor, props
from sccm.trainer.render.cameras import UPRIGHT
from sccm.trainer.render.homes import details
from sccm.trainer.render.homes.finishes import Finishes
from sccm.trainer.render.homes.furnishing import furnish, points_in
from sccm.trainer.render.homes.partition import Building, draw_building
from sccm.trainer.render.homes.shell import build_shell
from sccm.trainer.render.radiosity import RadiosityTracer, Window
from sccm.trainer.render.scene import Scene

EMPTY_SHARE = 0.33
THRESHOLD_SHARE = 0.15  # of the doors have a view right beside them
DETAILED_TWO_STOREY_SHARE = 0.45
STAIR_SHARE = 0.45  # of the three places on and beside a flight have a view
SQUARE_METRES_A_VIEW = 24
Stand = tuple[Array, int | None]  # a camera's centre, and its room


def _surroundings(scene: Scene, footprint: Polygon) -> None:
    rng, centre = scene.rng, np.array(footprint.centroid.coords[0])
    scene.boxes([*centre, -0.52], [300, 300, 1], scene.textured("ground", (1, 5)))
    for spot in points_in(
        scene, footprint.buffer(14).difference(footprint.buffer(4.5)), int(rng.integers(4, 12))
    ):
        with scene.placed([*spot, 0], rng.uniform(0, 6.3)):
            (props.tree, props.bush, props.bush, props.car)[rng.integers(4)](scene)
    for angle in np.arange(6) * np.pi / 3:
        if scene.chance(0.55):
            with scene.placed([*centre, 0], angle), scene.placed([0, rng.uniform(22, 45), 0]):
                outdoor.building(scene, rng.uniform(8, 22))


def _inward(plan: FloorPlan, opening: Opening) -> Array:
    ends = np.array(opening.ends)
    normal = unit((ends[1] - ends[0])[::-1] * [1, -1])
    inside = shapely.contains_xy(
        Polygon(plan.rooms[opening.rooms[0]].polygon), *(ends.mean(0) + 0.3 * normal)
    )
    return normal if inside else -normal


def _is_raised(plan: FloorPlan) -> bool:
    """A home with a balcony on its lowest storey is a flat, high above the ground."""
    return any(not balcony.floor for balcony in plan.balconies)


def _build(scene: Scene, building: Building, is_detailed: bool) -> RadiosityTracer:
    rng, plan, common = scene.rng, building.plan, Finishes.draw(scene)
    variety = rng.choice([0, 0.15, 0.6])
    build_shell(scene, building, common, [common.for_room(scene, room.kind, variety) for room in plan.rooms])
    with scene.placed([0, 0, -rng.uniform(3, 9) if _is_raised(plan) else 0]):
        _surroundings(scene, building.footprints[0])
    for balcony in plan.balconies:
        details.build_balcony(scene, plan, balcony, common)
    density = 0 if scene.chance(EMPTY_SHARE / (1 + 2 * building.is_workplace)) else rng.uniform(0.4, 1.5)
    overhead = scene.chance(0.6 if building.is_workplace else 0.08)
    warmth = rng.uniform(0, 0.3)
    lit = rng.random()
    for index in rng.permutation(len(plan.rooms)):
        furnisher = furnish(scene, building, plan.rooms[index], density)
        if is_detailed:
            details.hang_lookalikes(scene, plan, plan.rooms[index])
        if overhead:
            furnisher.overhead(ducts=building.is_workplace)
        colour = np.exp(rng.normal(warmth, 0.1) * np.array([0.7, 0, -1.3]))
        furnisher.lamps(colour, rng.uniform(0.5, 1.5) if scene.chance(0.4 + lit) else 0.04)
    daylight = np.exp(rng.uniform(np.log(0.8), np.log(7)))
    scene.sky_gain, scene.ambient = daylight, np.full(3, daylight * 1.2)
    glow = daylight * np.exp(rng.uniform(0, 0.2) * np.array([-1, 0, 1]))
    windows = [
        Window(np.array(o.ends) + inward * (plan.wall_thickness / 2 + 0.16), (o.bottom, o.top), inward, glow)
        for o in plan.openings
        if o.rooms[1] is None and o.kind != "shut door"
        for inward in [_inward(plan, o)]
    ]
    air = []
    for room in plan.rooms:
        spots = points_in(scene, Polygon(room.polygon), 20 + int(3 * Polygon(room.polygon).area))
        air.append(np.column_stack([spots, rng.uniform(room.floor + 0.3, room.ceiling - 0.2, len(spots))]))
    return RadiosityTracer(scene, windows, np.concatenate(air))


def _stands(scene: Scene, building: Building, tracer: RadiosityTracer, on_stairs: bool) -> list[Stand] | None:
    """None if a room of some size has no place for a tripod."""
    rng, plan, stands = scene.rng, building.plan, list[Stand]()
    height = rng.uniform(1.1, 1.75)
    for index, room in enumerate(plan.rooms):
        outline = Polygon(room.polygon)
        spots = points_in(scene, outline.buffer(-0.36), 60)
        centres = np.column_stack([spots, np.full(len(spots), room.floor + height)])
        centres = centres[[scene.is_clear([x, y, room.floor + 0.3], 0.1) for x, y in spots]]
        doors = [LineString(o.ends) for o in plan.openings if o.passable and index in o.rooms]
        to_wall = shapely.distance(shapely.points(centres[:, :2]), outline.exterior)
        to_door = shapely.distance(shapely.points(centres[:, :2]), shapely.union_all(doors))
        merit = to_wall.clip(0, 1.5) - rng.uniform(0, 0.5) * to_door + rng.normal(0, 0.25, len(centres))
        wanted = max(outline.area / SQUARE_METRES_A_VIEW, outline.length / 13 * (room.kind == "hall"))
        before = len(stands)
        for _ in range(int(np.clip(wanted + rng.uniform(0.1, 0.9), 1, 2 + 2 * building.is_workplace))):
            best = next((at for at in np.argsort(-merit) if tracer.can_stand(centres[at], None)), None)
            if best is not None:
                stands.append((centres[best], index))
                merit -= 4 * np.exp(-length(centres - centres[best]) / 2.5)
        if len(stands) == before and (outline.area > 5 or len(doors) > 1 or not stands):
            return None
    balconies = {balcony.door: balcony for balcony in plan.balconies}
    for number, opening in enumerate(plan.openings):
        if balcony := balconies.get(number):
            centre = np.array([*np.mean(balcony.polygon, 0) + rng.normal(0, 0.1, 2), balcony.floor + height])
            stands += [(centre, None)] * tracer.can_stand(centre, None)
        elif opening.passable and opening.rooms[1] is not None and scene.chance(THRESHOLD_SHARE):
            spot = np.mean(opening.ends, 0) + _inward(plan, opening) * rng.uniform(0.2, 0.6)
            centre = np.array([*spot, opening.bottom + height])
            if tracer.can_stand(centre, None) and min(length(centre - other) for other, _ in stands) > 1:
                stands.append((centre, opening.rooms[0]))
        elif opening.kind == "door" and opening.rooms[1] is None and not _is_raised(plan):
            spot = (
                np.mean(opening.ends, 0)
                - _inward(plan, opening) * rng.uniform(1.3, 3.5)
                + rng.normal(0, 0.4, 2)
            )
            centre = np.array([*spot, height])
            if not shapely.contains_xy(building.footprints[0], *spot) and tracer.can_stand(centre, None):
                stands.append((centre, None))
    return stands + (_stands_on_stairs(scene, plan, tracer, height) if on_stairs else [])


def _stands_on_stairs(scene: Scene, plan: FloorPlan, tracer: RadiosityTracer, height: float) -> list[Stand]:
    """At the foot, on a tread and on the landing, each now and then."""
    stands, rise = list[Stand](), plan.rooms[-1].floor
    for foot, head in np.array(plan.stairs).reshape(-1, 2, 2):
        for along in (scene.rng.uniform(*limits) for limits in ((-0.3, -0.1), (0.25, 0.75), (1.1, 1.3))):
            spot, floor = foot + along * (head - foot), np.clip(along, 0, 1) * rise
            rooms = [
                index
                for index, room in enumerate(plan.rooms)
                if room.floor == floor and shapely.contains_xy(Polygon(room.polygon).buffer(-0.2), *spot)
            ]
            centre = np.array([*spot, floor + height])
            if scene.chance(STAIR_SHARE) and (0 < along < 1 or (rooms and tracer.can_stand(centre, None))):
                stands.append((centre, rooms[0] if rooms else None))
    return stands


def _links(building: Building, stands: list[Stand]) -> Array:
    """A matrix of the steps that a tour would offer: within rooms, through doors and up the stairs."""
    centres, plan = np.array([centre for centre, _ in stands]), building.plan
    apart = length(centres[:, None] - centres) + 1e-6
    on_stairs = [room is None and plan.height_over_stair(centre) is not None for centre, room in stands]
    spaces = [0 if is_on else room for (_, room), is_on in zip(stands, on_stairs, strict=True)]  # of the hall
    same_room = np.array([[a == b and (a is not None or not plan.balconies) for b in spaces] for a in spaces])
    links = minimum_spanning_tree(np.triu(apart * same_room, 1)).toarray() > 0
    passages = [(o.rooms, np.array([*np.mean(o.ends, 0), o.bottom + 1])) for o in plan.openings if o.passable]
    if building.flight is not None:
        upstairs = next(index for index, room in enumerate(plan.rooms) if room.storey)
        passages.append(((0, upstairs), np.array([*building.flight.centroid.coords[0], 0])))
    for rooms, spot in passages:
        sides = [[view for view, room in enumerate(spaces) if room == side] for side in rooms]
        if all(sides):
            a, b = (min(views, key=lambda view: length(centres[view] - spot)) for views in sides)
            links[a, b] = True
    return np.asarray(links | links.T)


def shoot_home(
    scene: Scene, is_detailed: bool = False, two_storey_share: float = DETAILED_TWO_STOREY_SHARE
) -> tuple[RadiosityTracer, list[Pose], FloorPlan] | None:
    """The views are in the order of a walk through the home. None for a home too cramped to shoot."""
    rng = scene.rng
    if is_detailed:
        building = details.with_balcony_and_glazed_doors(rng, draw_building(rng, two_storey_share))
    else:
        building = draw_building(rng)
    tracer = _build(scene, building, is_detailed)
    if (stands := _stands(scene, building, tracer, is_detailed)) is None:
        return None
    links = _links(building, stands)
    order = depth_first_order(links, rng.integers(len(stands)), return_predecessors=False)
    leans = [tilt(abs(rng.normal(0, 0.5)), rng.uniform(0, 360)) @ yaw(rng.uniform(0, 360)) for _ in order]
    poses = [Pose.at(stands[view][0], lean @ UPRIGHT) for view, lean in zip(order, leans, strict=True)]
    steps = [(a, b) for a, b in itertools.combinations(range(len(order)), 2) if links[order[a], order[b]]]
    return tracer, poses, replace(building.plan, view_rooms=[stands[view][1] for view in order], links=steps)
