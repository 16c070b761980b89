"""Bringing together groups that the pictures leave apart, where GPS has placed them near each other."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from sccm.geometry import rigid
from sccm.sfm.adjusting import alignment, models
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.view_graph import GraphEdge

WIDEST_GAP = 100.0  # metres between their nearest views
LEAST_CLIMB = 10.0  # metres. Altitudes that differ by less cannot tell a step from their own error.
Pair = tuple[int, int]


def _nearest(first: Reconstruction, other: Reconstruction) -> tuple[float, Pair]:
    """The least gap on the ground, and the views across it."""
    assert first.origin and other.origin
    places = alignment.to_metres(alignment.to_degrees(other.centres, other.origin), first.origin)
    gaps, nearest = KDTree(first.centres[:, ::2]).query(places[:, ::2])
    at = int(gaps.argmin())
    return float(gaps[at]), (list(first.poses)[nearest[at]], list(other.poses)[at])


def _joined(first: Reconstruction, other: Reconstruction, pair: Pair) -> Reconstruction:
    """In the world of the first."""
    assert first.origin and other.origin
    a, b = first.poses[pair[0]].centre, other.poses[pair[1]].centre
    degrees = alignment.to_degrees(b + np.array([[0, 0, 0], [0, 0, 1]]), other.origin)
    place, north = alignment.to_metres(degrees, first.origin)
    turn = rigid.yaw(np.degrees(np.arctan2(*(north - place)[::2])))
    climb = (alignment.altitude_of(other) - b[1]) - (alignment.altitude_of(first) - a[1])
    place[1] = a[1] - (climb if abs(climb) > LEAST_CLIMB else 0)
    other = other.moved(1.0, turn, place - turn @ b)
    models.absorb(first.model, other.model)
    return replace(
        first,
        edges=first.edges | other.edges,
        joins=first.joins | other.joins,
        layouts=first.layouts | other.layouts,
        camera_height=first.camera_height or other.camera_height,
        gps_joins=(*first.gps_joins, *other.gps_joins, pair),
    )


def join_by_gps(groups: list[Reconstruction], forbidden: Collection[Pair]) -> list[Reconstruction]:
    """The nearest first, and each into the earlier of the list. A forbidden pair keeps its two groups apart."""
    placed = [number for number, group in enumerate(groups) if group.origin]
    gaps = sorted(_nearest(groups[a], groups[b]) for a, b in itertools.combinations(placed, 2))
    owner = {view: number for number, group in enumerate(groups) for view in group.poses}
    left = dict(enumerate(groups))
    for gap, pair in gaps:
        (first, a), (other, b) = sorted((owner[view], view) for view in pair)
        is_forbidden = any({owner.get(view) for view in each} == {first, other} for each in forbidden)
        if gap <= WIDEST_GAP and first != other and not is_forbidden:
            owner |= dict.fromkeys(left[other].poses, first)
            left[first] = _joined(left[first], left.pop(other), (a, b))
    return list(left.values())


def graph_edges(groups: Sequence[Reconstruction], names: list[str]) -> list[GraphEdge]:
    reason = "Nothing in the pictures joins them. GPS alone places them, so they may be metres off."
    return [
        GraphEdge(names[a], names[b], "gps", "unverified", reason)
        for group in groups
        for a, b in group.gps_joins
    ]
