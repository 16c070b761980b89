"""A room's polygon from the layouts of its views: straight walls, as few as explain them."""

import functools
from dataclasses import dataclass

import numpy as np
import shapely

from sccm.geometry.layout import Layout, runs_of
from sccm.geometry.sphere import Array
from sccm.products.plan.model import corners_of, point_of, polygon_of

FARTHEST = 9.0
SQUARE_DEGREES = 20.0  # a wall this near to an axis is taken to lie along it
LINE_COST = 0.05  # the area that a wall must explain, in square camera heights
SLIVER = 0.11  # half the width of the narrowest part of a room
HIDDEN_WEIGHT = 0.2  # against floor that lies far behind a view's walls, where it cannot know
Line = tuple[complex, float]  # a unit normal, and the offset along it


@dataclass(frozen=True, eq=False)
class PlacedLayout:
    """The layout's place p is `shift + turn * p` on the plan. The length of `turn` mends its scale."""

    view: int
    layout: Layout
    turn: complex
    shift: complex

    @functools.cached_property
    def outline(self) -> Array:
        return np.asarray(
            self.shift + self.turn * self.layout.outline * np.minimum(1, FARTHEST / self.layout.wall_distance)
        )

    @functools.cached_property
    def polygon(self) -> shapely.Polygon:
        return polygon_of(self.outline[::2])

    @functools.cached_property
    def normals(self) -> Array:
        """Outward, and shorter where the network is unsure."""
        normals = np.sqrt(self.layout.doubled_normals) * self.turn / abs(self.turn)
        return np.asarray(normals * np.sign((normals.conj() * (self.outline - self.shift)).real))

    @functools.cached_property
    def errors(self) -> Array:
        return np.asarray(0.03 + (self.layout.wall_error + 0.015) * self.layout.wall_distance)

    @functools.cached_property
    def lengths(self) -> Array:
        """Of the wall in each column."""
        facing = np.cos(np.angle(self.normals / (self.outline - self.shift))).clip(0.25)
        return np.asarray(np.abs(self.outline - self.shift) * 2 * np.pi / len(self.outline) / facing)


def _peaks(offsets: Array, lengths: Array, errors: Array) -> list[float]:
    """Where much wall lies, by mean shift."""
    peaks, left, weights = [], np.ones(len(offsets), bool), lengths / errors**2
    reach = np.maximum(0.05, 0.8 * errors)
    while lengths[left].sum() > 0.12:
        closeness = np.exp(-(((offsets[left][::3, None] - offsets[left]) / reach[left]) ** 2) / 2)
        peak = offsets[left][::3][(closeness @ weights[left]).argmax()]
        for _ in range(3):
            peak = np.average(
                offsets, weights=weights * left * np.exp(-(((offsets - peak) / reach) ** 2) / 2)
            )
        near = left & (
            np.abs(offsets - peak) < np.maximum(1.5 * reach, np.abs(offsets[left] - peak).min() + 1e-6)
        )
        peaks += [float(peak)] * bool(lengths[near].sum() > 0.12)
        left &= ~near
    return peaks


def _oblique_lines(placed: PlacedLayout, axis: complex) -> list[Line]:
    is_askew = np.cos(4 * np.angle(placed.normals / axis)) < np.cos(4 * np.radians(SQUARE_DEGREES - 6))
    lines = []
    for run in runs_of((is_askew & (np.abs(placed.normals) > 0.7)) * (1 + (placed.layout.corners > 0.5))):
        if is_askew[run].all() and len(run) > 5 and placed.lengths[run].sum() > 0.5:
            points = placed.outline[run]
            normal = complex(1j * np.exp(0.5j * np.angle(((points - points.mean()) ** 2).sum())))
            lines.append((normal, float((points.mean() / normal).real)))
    return lines


def _lines(views: list[PlacedLayout], axis: complex) -> tuple[list[Line], list[Line]]:
    """Those along the axes, and the others."""
    points, normals, lengths, errors = (
        np.concatenate([getattr(view, part) for view in views])
        for part in ("outline", "normals", "lengths", "errors")
    )
    square = list[Line]()
    for normal in (axis, 1j * axis, -axis, -1j * axis):
        facing = np.flatnonzero(np.cos(np.angle(normals / normal)) > np.cos(np.radians(2 * SQUARE_DEGREES)))
        step, offsets = 1 + len(facing) // 600, (points / normal).real
        peaks = _peaks(offsets[facing[::step]], step * lengths[facing[::step]], errors[facing[::step]])
        if (farthest := float(np.quantile(offsets, 0.98))) > max(peaks, default=-np.inf) + 0.3:
            peaks.append(farthest)
        square += [(normal, peak) for peak in peaks]
    for view in views:  # behind a corner that hides part of the room, a wall runs on unseen
        distance = view.layout.wall_distance
        is_corner = np.maximum(np.roll(distance, 3), np.roll(distance, -3)) > 1.3 * distance
        for run in (run for run in runs_of(is_corner) if is_corner[run[0]]):
            corner = view.outline[run[distance[run].argmin()]]
            for normal in (axis, 1j * axis):
                if all(
                    abs((corner / other).real - offset) > 0.12
                    for other, offset in square
                    if abs((other / normal).imag) < 0.1
                ):
                    square.append((normal, float((corner / normal).real)))
    return square[:44], [line for view in views for line in _oblique_lines(view, axis)][:16]


def _floor_votes(views: list[PlacedLayout], places: Array) -> Array:
    """From -1 to 1: how surely each place is the room's floor."""
    votes, total = np.zeros(len(places)), np.zeros(len(places))
    for view in views:
        local = (places - view.shift) / view.turn
        column = view.layout.column_of(local)
        beyond = np.abs(local) - np.minimum(view.layout.wall_distance[column], FARTHEST)
        error = view.errors[column]
        knows = HIDDEN_WEIGHT + (1 - HIDDEN_WEIGHT) * np.exp(-((beyond.clip(0) / 0.5) ** 2))
        weight = np.where(beyond > 0.8, 0.1, 1) / error**2
        votes, total = votes - weight * knows * np.tanh(beyond / 0.05), total + weight
    return np.asarray(votes / total)


def tidied(shape: shapely.Geometry, near: complex) -> shapely.Polygon:
    """One piece with no holes, slivers or needless corners: the largest of those by a place."""
    closed = shape.buffer(0.01, join_style="mitre").buffer(-0.01 - SLIVER, join_style="mitre", mitre_limit=3)
    pieces = [
        piece
        for piece in shapely.get_parts(closed.buffer(SLIVER, join_style="mitre", mitre_limit=3))
        if piece.area
    ]
    if not pieces:
        return shapely.Polygon()
    best = max(pieces, key=lambda piece: piece.area / (0.1 + piece.distance(point_of(near))))
    return shapely.Polygon(best.exterior).simplify(0.025)


def _union_of_cells(lines: list[Line], inside: set[int], middle: complex, reach: float) -> shapely.Geometry:
    ends = [
        middle + normal * (offset - (middle / normal).real) + 3j * normal * reach * np.array([1, -1])
        for normal, offset in lines
    ]
    frame = point_of(middle).buffer(reach, cap_style="square").exterior
    noded = shapely.union_all([frame, *(shapely.LineString(np.c_[pair.real, pair.imag]) for pair in ends)])

    def code_of(cell: shapely.Polygon) -> int:
        place = complex(*cell.centroid.coords[0])
        return sum(((place / normal).real > offset) << bit for bit, (normal, offset) in enumerate(lines))

    return shapely.union_all(
        [cell for cell in shapely.get_parts(shapely.polygonize([noded])) if code_of(cell) in inside]
    )


def fit_outline(views: list[PlacedLayout], axis: complex) -> Array:
    """The lines cut the floor into cells, each in or out. Lines go, one at a time, while they explain too little."""
    points = np.concatenate([view.outline for view in views])
    low, high = (complex(end(points.real), end(points.imag)) for end in (np.min, np.max))
    middle, reach = (low + high) / 2, max((high - low).real, (high - low).imag) / 2 + 0.5
    ticks = (np.arange(100) - 49.5) * reach / 50
    # Askew, so that no row lies along a wall.
    places = middle + (ticks[:, None] + 1j * ticks).ravel() * np.exp(0.05j)
    votes, (square, oblique) = _floor_votes(views, places) * (reach / 50) ** 2, _lines(views, axis)
    lines = [*square, *oblique]
    costs = (
        LINE_COST * (1 + 0.03 * votes.clip(0).sum()) * np.r_[np.ones(len(square)), np.full(len(oblique), 1.5)]
    )
    codes = sum(
        ((places / normal).real > offset).astype(np.int64) << bit
        for bit, (normal, offset) in enumerate(lines)
    )

    def summed(cells: Array, values: Array) -> tuple[Array, Array]:
        unique, which = np.unique(cells, return_inverse=True)
        return unique, np.bincount(which, values)

    (cells, sums), kept = summed(np.asarray(codes), votes), set(range(len(lines)))
    while len(kept) > 4:
        losses = {
            bit: sums.clip(0).sum() - summed(cells & ~(1 << bit), sums)[1].clip(0).sum() - costs[bit]
            for bit in kept
        }
        if losses[worst := min(losses, key=losses.__getitem__)] > 0:
            break
        kept.remove(worst)
        cells, sums = summed(cells & ~(1 << worst), sums)
    order = sorted(kept)
    inside = {
        sum((cell >> bit & 1) << at for at, bit in enumerate(order)) for cell in cells[sums > 0].tolist()
    }
    room = tidied(_union_of_cells([lines[bit] for bit in order], inside, middle, reach), views[0].shift)
    return corners_of(room if room.area else views[0].polygon.minimum_rotated_rectangle)
