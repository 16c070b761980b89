"""The rooms of one storey: which views share one, and walls that neighbours share without overlapping."""

import itertools
from collections.abc import Iterator

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from sccm.geometry.layout import WALL_THICKNESS
from sccm.geometry.sphere import Array
from sccm.products.plan.model import corners_of, point_of, polygon_of, walls_of
from sccm.products.plan.outlines import PlacedLayout, fit_outline, tidied

SAME_ROOM = 0.55  # of the smaller outline, covered by the other
SAME_AXIS_DEGREES = 10.0
FACING_GAP, IN_LINE = (-0.45, 0.32), 0.13  # between walls that are taken for one
WALL_ERROR, ROOM_ERROR, SHARED_ERROR = 0.05, 0.08, 0.004
FARTHEST_PUSH = 1.0
LEFT_OUT = 0.4  # a view so far outside its room's outline is in another
MOST_VIEWS = 12  # of one room, to which its outline is fitted


def common_axis(views: list[PlacedLayout]) -> complex:
    """The direction of most walls, up to a quarter turn."""
    fourfold = np.array(
        [(view.turn / abs(view.turn) * np.exp(1j * view.layout.heading)) ** 4 for view in views]
    )
    weights = np.array([view.layout.squareness + 0.01 for view in views])
    mean = weights @ fourfold
    for _ in range(3):
        mean = (weights / (1 + (np.angle(fourfold * np.conj(mean)) / 0.15) ** 2)) @ fourfold
    return complex(np.exp(0.25j * np.angle(mean)))


def group_by_room(views: list[PlacedLayout]) -> list[list[PlacedLayout]]:
    polygons, same = np.array([view.polygon for view in views]), sparse.lil_array((len(views), len(views)))
    for a, b in shapely.STRtree(polygons).query(polygons).T:
        if polygons[a].area < polygons[b].area or (polygons[a].area == polygons[b].area and a < b):
            stands_in = polygons[b].distance(point_of(views[a].shift)) < 0.15
            same[a, b] = (
                stands_in and polygons[a].intersection(polygons[b]).area > SAME_ROOM * polygons[a].area
            )
    count, labels = connected_components(same, False)
    return [
        [view for view, label in zip(views, labels, strict=True) if label == room] for room in range(count)
    ]


def with_walls_moved(corners: Array, offsets: Array) -> Array:
    """With each wall pushed outward."""
    normals = walls_of(corners)[1]
    before, offsets_before = np.roll(normals, 1), np.roll(offsets, 1)
    sine = (normals / before).imag
    with np.errstate(divide="ignore", invalid="ignore"):
        meeting = 1j * (offsets * before - offsets_before * normals) / sine
    return np.asarray(
        corners + np.where(np.abs(sine) > 0.2, meeting, normals * (offsets + offsets_before) / 2)
    )


def _around_its_views(corners: Array, views: list[PlacedLayout]) -> Array:
    """A view stands in its room, so a wall that was put in front of one moves behind it."""
    for view in views:
        if not polygon_of(corners).contains(point_of(view.shift)):
            along, normals = walls_of(corners)
            local = (view.shift - corners) / normals
            beyond = np.where(
                (local.real > 0) & (local.imag > 0) & (local.imag < np.abs(along)), local.real, np.inf
            )
            if beyond.min() < FARTHEST_PUSH:
                pushed = with_walls_moved(
                    corners, (np.arange(len(corners)) == beyond.argmin()) * (beyond.min() + 0.1)
                )
                corners = pushed if polygon_of(pushed).is_valid else corners
    return corners


def share_walls(rooms: list[Array]) -> list[Array]:
    """Walls and whole rooms move as little as makes facing walls one wall thick, and puts near ones in line."""
    starts, owner = np.concatenate(rooms), np.repeat(np.arange(len(rooms)), list(map(len, rooms)))
    along, normals = map(np.concatenate, zip(*map(walls_of, rooms), strict=True))
    count, rows, wanted = len(starts), list[dict[int, float]](), list[float]()

    def push(wall: int, weight: float) -> dict[int, float]:
        room = count + 2 * owner[wall]
        return {wall: weight, room: weight * normals[wall].real, room + 1: weight * normals[wall].imag}

    segments = shapely.linestrings(np.stack([starts, starts + along], 1)[..., None].view(float))
    for a, b in shapely.STRtree(segments).query(segments, "dwithin", 0.5).T:
        if owner[a] >= owner[b] or abs(cosine := (normals[a] / normals[b]).real) < 0.995:
            continue
        ends = (starts[b] + np.array([0, along[b]]) - starts[a]) / normals[a]
        gap, shared = ends.real.mean(), min(ends.imag.max(), abs(along[a])) - max(ends.imag.min(), 0)
        if cosine < 0 and shared > 0.2 and FACING_GAP[0] < gap < FACING_GAP[1]:
            weight = np.sqrt(shared) / SHARED_ERROR
            rows.append(push(a, weight) | push(b, weight))
            wanted.append(weight * (gap - WALL_THICKNESS))
        elif cosine > 0 and -0.4 < shared < 0.3 and abs(gap) < IN_LINE:
            rows.append(push(a, 0.5 / SHARED_ERROR) | push(b, -0.5 / SHARED_ERROR))
            wanted.append(0.5 / SHARED_ERROR * gap)
    if not rows:
        return rooms
    spreads = np.r_[WALL_ERROR / np.sqrt(np.abs(along).clip(0.2, 1.5)), np.full(2 * len(rooms), ROOM_ERROR)]
    cells = [(row, column, value) for row, entries in enumerate(rows) for column, value in entries.items()]
    at_row, at_column, values = map(np.array, zip(*cells, strict=True))
    system = sparse.coo_array((values * spreads[at_column], (at_row, at_column)), (len(rows), len(spreads)))
    moves = lsqr(system, np.array(wanted), damp=1, iter_lim=2000)[0] * spreads
    shifts = moves[count::2] + 1j * moves[count + 1 :: 2]
    return [
        with_walls_moved(corners, moves[:count][owner == room]) + shifts[room]
        for room, corners in enumerate(rooms)
    ]


def without_overlaps(rooms: list[Array], views: list[list[PlacedLayout]]) -> list[Array | None]:
    """Where two overlap, the one with the nearer view keeps it. None for a room of which nothing is left."""
    shapes = [
        tidied(polygon_of(corners).buffer(0), found[0].shift)
        for corners, found in zip(rooms, views, strict=True)
    ]
    for a, b in itertools.combinations(range(len(rooms)), 2):
        if shapes[a].intersects(shapes[b]) and (both := shapes[a].intersection(shapes[b])).area > 1e-4:
            keeps, gives = sorted(
                (a, b),
                key=lambda room: (
                    min(both.distance(point_of(it.shift)) for it in views[room]) + 0.02 * shapes[room].area
                ),
            )
            shapes[gives] = tidied(
                shapes[gives] - shapes[keeps].buffer(WALL_THICKNESS, join_style="mitre"),
                views[gives][0].shift,
            )
    return [corners_of(shape) if shape.area else None for shape in shapes]


def walls_seen(corners: Array, views: list[PlacedLayout]) -> Array:
    outlines = np.concatenate([view.outline for view in views])
    places = corners[:, None] + walls_of(corners)[0][:, None] * np.linspace(0.1, 0.9, 7)
    return np.asarray(
        (np.abs(places[..., None] - outlines[:: 1 + len(views) // 8]).min(-1) < 0.25).mean(1) > 0.5
    )


def _outlined(views: list[PlacedLayout], axis: complex) -> Iterator[tuple[Array, list[PlacedLayout]]]:
    """One outline that is too large can tie two rooms together. Views that the fit leaves out get rooms of their own."""
    for group in group_by_room(views):
        own = common_axis(group)
        is_square = np.cos(4 * np.angle(own / axis)) > np.cos(4 * np.radians(SAME_AXIS_DEGREES))
        some = group[:: 1 + len(group) // max(MOST_VIEWS, len(group) // 3)]
        corners = fit_outline(some, axis if is_square else own)
        left_out = [it for it in group if polygon_of(corners).distance(point_of(it.shift)) > LEFT_OUT]
        if 0 < len(left_out) < len(group):
            yield from _outlined([it for it in group if it not in left_out], axis)
            yield from _outlined(left_out, axis)
        else:
            yield _around_its_views(corners, group), group


def fit_rooms(views: list[PlacedLayout], axis: complex) -> list[tuple[Array, list[PlacedLayout]]]:
    """Each room's corners and views."""
    found = list(_outlined(views, axis))
    groups = [group for _, group in found]
    fitted = without_overlaps(share_walls([corners for corners, _ in found]), groups)
    return [(corners, group) for corners, group in zip(fitted, groups, strict=True) if corners is not None]
