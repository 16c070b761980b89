"""Which views are a tour's stops, and between which of them one can step."""

import functools
from collections.abc import Collection, Iterator

import numpy as np
import shapely
from scipy.spatial import KDTree

from sccm.geometry.layout import WALL_THICKNESS
from sccm.geometry.sphere import Array, degrees_between, length, ray_grid
from sccm.products.depth.cloud import read_filled
from sccm.products.plan.model import Floor, point_of
from sccm.sfm.reconstruction import Reconstruction

CANDIDATES = 8
BEAM_DEGREES, BLOCKED, SLACK = 5.0, 0.4, 0.85
APART_DEGREES = 25  # of two steps in nearly one direction, only the nearer is offered
BESIDE_DOOR_DEGREES = 15  # a door gets no ring of its own this near to another
SAME_SPOT = 0.03  # camera heights
Pair = tuple[int, int]


def _worth(group: Reconstruction, view: int) -> tuple[float, int]:
    """Good exposure, in coarse steps, and then size."""
    features = group.images.features[view]
    exposed = 0.0 if features.grey is None else float(np.exp(-(((features.grey - 125.0) / 70) ** 2)).mean())
    return round(exposed * 10), features.sphere_size[0]


def stops_of(group: Reconstruction) -> dict[int, int]:
    """For each view, the one that is shown for its spot. Brackets and twins of one picture share a spot."""
    views, stops = list(group.poses), dict[int, int]()
    reach = SAME_SPOT * (group.camera_height or float(np.ptp(group.centres, axis=0).max()) / len(views) or 1)
    tree = KDTree(group.centres)
    for at in sorted(range(len(views)), key=lambda at: _worth(group, views[at]), reverse=True):
        if views[at] not in stops:
            stops = {
                views[near]: views[at] for near in tree.query_ball_point(group.centres[at], reach)
            } | stops
    return {view: stops[view] for view in views}


def _is_clear(depth: Array, step: Array) -> bool | None:
    """Whether a view sees past the other's place; None if it has no depth that way."""
    beam = depth[ray_grid(*depth.shape) @ step > np.cos(np.radians(BEAM_DEGREES)) * length(step)]
    return (
        bool(np.mean(beam[beam > 0] < SLACK * length(step)) < BLOCKED)
        if (beam > 0).sum() > 0.1 * len(beam)
        else None
    )


def choose_steps(
    reconstruction: Reconstruction,
    stop_of: dict[int, int] | None = None,
    given: Collection[Pair] = (),
    forbidden: Collection[Pair] = (),
) -> dict[int, list[int]]:
    """Both ways: those that the user has given, then those in sight, and then what connects the group."""
    poses, stop_of = reconstruction.poses, stop_of or {view: view for view in reconstruction.poses}
    centres = {view: poses[view].centre for view in stop_of.values()}
    views = list(centres)
    depth_of = functools.lru_cache(64)(lambda view: read_filled(reconstruction, view)[1::2, 1::2])

    def ordered(pairs: Collection[Pair]) -> set[Pair]:
        ends = ((stop_of[a], stop_of[b]) for a, b in pairs)
        return {(min(a, b), max(a, b)) for a, b in ends if a != b}

    nearest = KDTree([*centres.values()]).query(
        [*centres.values()], range(1, min(CANDIDATES + 1, len(views)) + 1)
    )[1]
    near = ordered([(a, views[b]) for a, row in zip(views, nearest, strict=True) for b in row])
    holding = ordered([*reconstruction.edges, *reconstruction.joins])
    steps, islands = {view: list[int]() for view in views}, {view: {view} for view in views}

    def is_hidden(view: int, other: int) -> bool:
        ways = [centres[each] - centres[view] for each in (other, *steps[view])]
        return any(degrees_between(ways[0], way) < APART_DEGREES for way in ways[1:])

    @functools.cache
    def in_sight(a: int, b: int) -> bool:
        """Depth may be missing along a baseline. A pair that matched is then given the benefit of the doubt."""
        verdicts = [
            _is_clear(depth_of(one), poses[other].relative_to(poses[one]).centre)
            for one, other in ((a, b), (b, a))
        ]
        return False not in verdicts and ((a, b) in holding or all(verdicts))

    sighted = {pair for pair in sorted(near) if in_sight(*pair)}
    for offered, is_optional in ((ordered(given), False), (sighted, True), (holding, True)):
        for a, b in sorted(
            offered - ordered(forbidden), key=lambda pair: length(centres[pair[0]] - centres[pair[1]]).item()
        ):
            joins = islands[a] is not islands[b]
            is_new = offered is sighted and not (is_hidden(a, b) or is_hidden(b, a))
            if b not in steps[a] and (joins or is_new or not is_optional):
                steps[a].append(b)
                steps[b].append(a)
                if joins:
                    small, large = sorted((islands[a], islands[b]), key=len)
                    large |= small
                    islands |= dict.fromkeys(small, large)
    return steps


def door_steps(
    floor: Floor, steps: dict[int, list[int]], forbidden: Collection[Pair] = ()
) -> Iterator[tuple[int, int, complex]]:
    """From each stop that faces an open door and has no step through it: the stop behind it, and the door's middle."""
    spots = floor.spots
    bearings = {
        view: [spots[it] - spots[view] for it in steps[view] if it in spots] for view in steps.keys() & spots
    }
    for door in floor.doors:
        if door.kind == "shut" or door.rooms[1] is None:
            continue
        rooms = floor.rooms[door.rooms[0]], floor.rooms[door.rooms[1]]
        for here, there in (rooms, rooms[::-1]):
            inside = here.polygon.buffer(2 * WALL_THICKNESS)
            for view in (
                view for view in here.views if view in steps and set(steps[view]).isdisjoint(there.views)
            ):
                way = door.middle - spots[view]
                behind = [
                    it for it in there.views if it in steps and not {(view, it), (it, view)} & set(forbidden)
                ]
                if (
                    behind
                    and inside.contains(shapely.LineString([point_of(spots[view]), point_of(door.middle)]))
                    and all(
                        abs(np.angle(way * it.conjugate(), True)) > BESIDE_DOOR_DEGREES
                        for it in bearings[view]
                    )
                ):
                    bearings[view].append(way)
                    yield view, min(behind, key=lambda it: abs(spots[it] - door.middle)), door.middle
