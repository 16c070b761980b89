"""Where the cameras of a scene stand."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.sparse.csgraph import dijkstra

from sccm.geometry.rigid import Pose, tilt, yaw
from sccm.geometry.sphere import Array, length

UPRIGHT = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0.0]])  # a level camera looking along the world's y
STRIDE = (0.9, 2.2)  # metres between the tripods of a stroll
SPOTS_A_SQUARE_METRE = 7
LEGS = 0.6  # a height at which a tripod needs room too


@dataclass(frozen=True)
class Roaming:
    bounds: Array  # (2, 3)
    step: tuple[float, float]  # metres from one camera to the next


def held_at(rng: Generator, centre: Array) -> Pose:
    """Any heading; level as on a tripod, or tilted as in a hand."""
    lean = abs(rng.normal(0, 10)) * (rng.random() < 0.5)
    return Pose.at(centre, tilt(lean, rng.uniform(0, 360)) @ yaw(rng.uniform(0, 360)) @ UPRIGHT)


def roam(
    rng: Generator, roaming: Roaming, count: int, can_stand: Callable[[Array, Array | None], bool]
) -> list[Pose]:
    """Cameras each a step from an earlier one; fewer than `count` in a scene too cramped for them.

    `can_stand(point, previous)` says whether a point is free and in sight of the previous one.
    """
    centres: list[Array] = []
    for _ in range(60 * count):
        point, previous = rng.uniform(roaming.bounds[0], roaming.bounds[1], 3), None
        if centres:
            previous = centres[rng.integers(len(centres))]
            angle, step = rng.uniform(0, 2 * np.pi), np.exp(rng.uniform(*np.log(roaming.step)))
            point[:2] = previous[:2] + step * np.array([np.cos(angle), np.sin(angle)]) * (rng.random() > 0.03)
            if rng.random() < 0.6 and np.any(point[:2] != previous[:2]):
                point[2] = previous[2] + rng.normal(0, 0.05)
        if ((roaming.bounds[0] <= point) & (point <= roaming.bounds[1])).all() and can_stand(point, previous):
            centres.append(point)
            if len(centres) == count:
                break
    return [held_at(rng, centre) for centre in centres]


def tripods(
    rng: Generator, areas: Sequence[Array], count: int, can_stand: Callable[[Array, Array | None], bool]
) -> list[Pose]:
    """A camera in each area in turn, all at one height, whether or not they see each other."""
    poses, height, unsteadiness = list[Pose](), rng.uniform(1.2, 1.75), rng.choice([0.5, 0.5, 5])
    for area in itertools.islice(itertools.cycle(areas), 4 * count):
        points = (np.append(rng.uniform(*area), height) for _ in range(30))
        if (centre := next((point for point in points if can_stand(point, None)), None)) is not None:
            lean = tilt(rng.normal(0, unsteadiness), rng.uniform(0, 360))
            poses.append(Pose.at(centre, lean @ yaw(rng.uniform(0, 360)) @ UPRIGHT))
        if len(poses) == count:
            break
    return poses


def stroll(
    rng: Generator, areas: Sequence[Array], count: int, can_stand: Callable[[Array, Array | None], bool]
) -> list[Pose]:
    """Tripods in walking order, from each area to the next through the doors. Fewer if there is no way."""
    distinct, height = np.unique(areas, axis=0), rng.uniform(1.2, 1.75)
    spots = [
        (number, point)
        for number, area in enumerate(distinct)
        for place in rng.uniform(
            area[0], area[1], (int(SPOTS_A_SQUARE_METRE * np.prod(area[1] - area[0])), 2)
        )
        if can_stand(point := np.append(place, height), None) and can_stand(np.append(place, LEGS), None)
    ]
    if not spots:
        return []
    numbers, points = map(np.array, zip(*spots, strict=True))
    apart = length(points[:, None] - points)
    tried = np.triu((apart > STRIDE[0]) & (apart < STRIDE[1]) & (rng.random(apart.shape) < 0.15))
    ways = np.zeros_like(apart)
    for a, b in np.argwhere(tried):
        ways[a, b] = can_stand(points[a], points[b]) * (1 + apart[a, b] ** 2 / 4)
    path = [int(rng.integers(len(points)))]
    for number in np.tile(np.roll(rng.permutation(len(distinct)), 1), count):
        costs, before = dijkstra(ways, False, path[-1], return_predecessors=True)
        fresh = (numbers == number) & np.isfinite(costs) & (apart[path].min(0) > STRIDE[0])
        leg = [int(rng.choice(np.flatnonzero(fresh)))] if fresh.any() and len(path) < count else []
        while leg and before[leg[0]] != path[-1]:
            leg.insert(0, before[leg[0]])
        path += leg
        ways[path[:-1]] = ways[:, path[:-1]] = 0  # no spot is used twice
    leans = (tilt(rng.normal(0, 1), rng.uniform(0, 360)) for _ in path)
    return [Pose.at(points[at], next(leans) @ yaw(rng.uniform(0, 360)) @ UPRIGHT) for at in path[:count]]


def drive(rng: Generator, count: int, can_stand: Callable[[Array, Array | None], bool]) -> list[Pose]:
    """Cameras on a vehicle that goes along the x axis, dead straight or weaving. Fewer if it meets something."""
    step, swerve, facing = np.exp(rng.uniform(0, 1.7)), rng.choice([0, 2, 15]), rng.uniform(0, 360)
    centre, poses = np.array([-step * count / 2, rng.normal(0, 1), rng.uniform(1.7, 2.6)]), list[Pose]()
    while len(poses) < count and can_stand(centre, poses[-1].centre if poses else None):
        heading, bump = rng.normal(0, swerve), tilt(rng.normal(0, 0.05 + swerve / 6), rng.uniform(0, 360))
        poses.append(Pose.at(centre, yaw(facing) @ bump @ yaw(heading) @ UPRIGHT))
        centre = centre + step * np.array([np.cos(np.radians(heading)), np.sin(np.radians(heading)), 0])
    return poses


def walk(
    rng: Generator, count: int, step: float, can_stand: Callable[[Array, Array | None], bool]
) -> list[Pose]:
    """Cameras in order along the x axis, each stepping aside until it is in sight of the last."""
    poses: list[Pose] = []
    aside = 0.0
    for x in (np.arange(count) - count / 2) * step:
        for attempt in range(100):
            point = np.array([x, 0.7 * aside + rng.normal(0, 0.3 + 0.03 * attempt), rng.uniform(1.7, 2.1)])
            if can_stand(point, poses[-1].centre if poses else None):
                break
        aside = point[1]
        poses.append(held_at(rng, point))
    return poses
