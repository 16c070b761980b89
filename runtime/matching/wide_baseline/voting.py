"""Matching cells across scales, and the level steps that the matches vote for.

A step is a `turn` and a `shift`, both complex: the place p on B's floor is `shift + turn * p` on A's.
"""

from typing import NamedTuple

import numpy as np

from sccm.geometry.layout import SHUT_DOOR, WALL_THICKNESS, Layout
from sccm.geometry.sphere import Array
from sccm.runtime.matching.wide_baseline.rooms import DROPS, RAYS, SIZES, WAYS, RoomView

SHARPNESS = 20.0  # as in training
MOST_MATCHES, SEED_MATCHES, MOST_STEPS, MOST_BY_DOORS = 500, 140, 8, 4
SQUARE = 0.45  # the squareness of rooms whose walls leave only four turns
WORTH = 12.0  # independent matches, since neighbouring cells err together
DOOR_REACH, DOOR_ERROR = 0.4, 0.08  # camera heights
HINT_DEGREES = 40.0
Hints = tuple[float | None, float | None]  # the rough bearing of B in A and of A in B, in radians


class CellMatches(NamedTuple):
    """`near` is the view that sees the thing larger, and `far` is the other. Both are numbers of cells."""

    near: Array
    far: Array
    near_is_b: Array
    near_range: Array
    far_range: Array
    weights: Array  # the heaviest first


class Steps(NamedTuple):
    turns: Array
    shifts: Array

    def inverse(self) -> "Steps":
        return Steps(self.turns.conj(), -self.turns.conj() * self.shifts)

    def picked(self, which: Array) -> "Steps":
        return Steps(self.turns[which], self.shifts[which])

    def degrees_from(self, hints: Hints) -> Array:
        """The mean miss of the bearings that are given."""
        misses = [
            np.abs(np.angle(side.shifts * np.exp(-1j * hint), deg=True))
            for side, hint in zip((self, self.inverse()), hints, strict=True)
            if hint is not None
        ]
        return np.asarray(np.mean(misses, 0)) if misses else np.zeros(len(self.turns))


def match_cells(a: RoomView, b: RoomView) -> CellMatches:
    """By dual softmax. At one height and the matching scale a thing keeps its row, so only near rows are compared."""
    rows, columns = RAYS.shape[:2]
    starts_a, starts_b = (np.searchsorted(view.textured, np.arange(rows + 1) * columns) for view in (a, b))
    left, right = (view.cells.descriptors[view.textured] for view in (a, b))
    to, peaks, across = np.zeros(len(left), int), np.zeros(len(left), "f4"), np.ones(len(left), "f4")
    down = np.full(len(right), 1e-9, "f4")
    for row in range(rows):
        reach = int(1 + 0.3 * abs(row + 0.5 - rows / 2))
        ours = slice(starts_a[row], starts_a[row + 1])
        theirs = slice(starts_b[max(row - reach, 0)], starts_b[min(row + reach + 1, rows)])
        if (block := np.exp(SHARPNESS * left[ours] @ right[theirs].T - np.float32(SHARPNESS))).size:
            best = block.argmax(1)
            to[ours] = theirs.start + best
            peaks[ours] = block[np.arange(len(best)), best]
            across[ours] = block.sum(1)
            down[theirs] += block.sum(0)
    weights = peaks / across * peaks / down[to] if len(right) else np.zeros(0, "f4")
    kept = np.argsort(-weights, kind="stable")[:MOST_MATCHES]
    in_a, in_b = a.textured[kept], b.textured[to[kept]]
    range_a, range_b = a.ranges[in_a], b.ranges[in_b]
    is_b = np.where(SIZES[in_a] == SIZES[in_b], range_b < range_a, SIZES[in_b] > SIZES[in_a])
    near, far, near_range, far_range = (
        np.where(is_b, *sides)
        for sides in ((in_b, in_a), (in_a, in_b), (range_b, range_a), (range_a, range_b))
    )
    return CellMatches(near, far, is_b, near_range, far_range, weights[kept])


def _misses(matches: CellMatches, steps: Steps) -> Array:
    """(steps, matches, 4) in standard errors: the far view's bearing, elevation and depth, and the ratio of sizes."""
    near, far, is_b, near_range, far_range, _ = matches
    turns, shifts = (
        np.where(is_b, there.astype("c8")[:, None], back.astype("c8")[:, None])
        for there, back in zip(steps, steps.inverse(), strict=True)
    )
    reach = turns * (near_range * WAYS[near] * WAYS[far].conj())
    place = shifts * WAYS[far].conj() + reach
    distance = np.abs(place) + np.float32(1e-3)
    shrink = near_range / distance
    blur = 0.3 * (SIZES[far] ** 2 + (SIZES[near] * shrink) ** 2) + np.float32(0.012**2)
    sideways = 0.1 * (reach * place.conj()).imag / distance**2  # what an error of the near depth does
    parts = (
        np.arctan2(place.imag, place.real) / np.sqrt(blur + sideways**2),
        (DROPS[far] - DROPS[near] * shrink) / np.sqrt(blur + (0.08 * DROPS[far]) ** 2),
        1.6 * np.tanh(np.log(distance / far_range) / 0.4),  # depth through a door is sometimes quite wrong
        np.log(SIZES[far] / SIZES[near] / shrink) / 0.55,
    )
    return np.stack(parts, -1)


def agreement(matches: CellMatches, steps: Steps) -> Array:
    """(steps, matches), from 0 to 1."""
    misses = _misses(matches, steps)
    return np.asarray(np.exp(-np.einsum("smk,smk->sm", misses, misses) / 2))


def _turns(a: Layout, b: Layout) -> Array:
    count = 4 if min(a.squareness, b.squareness) > SQUARE else 24
    return np.asarray(np.exp(1j * (a.heading - b.heading + 2 * np.pi * np.arange(count) / count)))


class DoorPairs(NamedTuple):
    """Every door of A with every door of B."""

    in_a: Array  # its middle, halfway through the wall
    in_b: Array
    turns: Array  # that make the two face each other
    width_ratios: Array  # as absolute logarithms

    @staticmethod
    def of(a: Layout, b: Layout, shut_too: bool = False) -> "DoorPairs":
        doors_a, doors_b = (
            [door for door in view.doors if shut_too or door.kind != SHUT_DOOR] for view in (a, b)
        )
        rows = [
            (
                *(door.middle + door.normal * WALL_THICKNESS / 2 for door in (one, other)),
                -one.normal / other.normal,
                abs(np.log(one.width / other.width)),
            )
            for one in doors_a
            for other in doors_b
        ]
        in_a, in_b, turns, ratios = np.array(rows, complex).reshape(-1, 4).T
        return DoorPairs(in_a, in_b, turns, ratios.real)

    def gaps(self, steps: Steps) -> Array:
        """(steps, pairs): from the door of A to that of B; far if they do not face each other."""
        gaps = steps.shifts[:, None] + steps.turns[:, None] * self.in_b - self.in_a
        return np.where((steps.turns[:, None] * self.turns.conj()).real > 0.85, gaps, 10)


def _distinct(steps: Steps, support: Array, most: int) -> Array:
    """The best of each cluster."""
    chosen, left = list[int](), np.argsort(-support, kind="stable")
    while len(left) and len(chosen) < most:
        chosen.append(best := left[0])
        near = np.abs(steps.shifts[left] - steps.shifts[best]) < 0.2 + 0.2 * abs(steps.shifts[best])
        left = left[~(near & ((steps.turns[left] * steps.turns[best].conj()).real > 0.9))]
    return np.array(chosen, int)


def _refined(matches: CellMatches, doors: DoorPairs, start: Steps, turn_error: float) -> Steps:
    """Gauss-Newton on the matches, the walls' heading, and the doors that nearly meet."""
    steps, count, nudge = start, len(start.turns), 0.01
    for _ in range(4):
        turns, shifts = steps
        nudged = Steps(
            np.r_[turns, turns, turns, turns * np.exp(1j * nudge)],
            np.r_[shifts, shifts + nudge, shifts + 1j * nudge, shifts],
        )
        misses, *others = np.split(_misses(matches, nudged), 4)
        slopes = (np.stack(others, -1) - misses[..., None]).clip(-1, 1) / nudge
        weights = matches.weights * np.exp(-(misses**2).sum(-1) / 4)
        weights *= WORTH / (weights.sum(1, keepdims=True) + 0.5)
        weighted = (slopes * weights[..., None, None]).reshape(count, -1, 3)
        normal = weighted.mT @ slopes.reshape(count, -1, 3) + np.diag([4, 4, turn_error**-2])
        pull = (weighted.mT @ misses.reshape(count, -1, 1))[..., 0].astype(float)
        pull[:, 2] += np.angle(turns / start.turns) / turn_error**2
        if len(doors.turns):
            gaps = doors.gaps(steps)
            nearest = np.abs(gaps).argmin(1)
            gap, error = gaps[np.arange(count), nearest], DOOR_ERROR + 0.3 * doors.width_ratios[nearest]
            stiffness = np.exp(-((np.abs(gap) / DOOR_REACH) ** 2) / 2) / error**2
            normal[:, [0, 1], [0, 1]] += stiffness[:, None]
            pull[:, :2] += stiffness[:, None] * np.c_[gap.real, gap.imag]
        change = np.linalg.solve(normal, pull[..., None])[..., 0]
        steps = Steps(turns * np.exp(-1j * change[:, 2]), shifts - change[:, :2] @ [1, 1j])
    return steps


def _along_hints(a: Layout, b: Layout, turns: Array, hints: Hints) -> Steps:
    """For each turn: B just beyond the wall at which the hints point, and a few nearer places."""
    there, back = (None if hint is None else np.exp(1j * hint) for hint in hints)
    in_a = np.broadcast_to(-turns * back if there is None else there, turns.shape)
    in_b = np.broadcast_to(-in_a / turns if back is None else back, turns.shape)
    wall_a, wall_b = (view.wall_distance[view.column_of(way)] for view, way in ((a, in_a), (b, in_b)))
    through = in_a * (wall_a + WALL_THICKNESS) - turns * in_b * wall_b
    return Steps(np.tile(turns, 3), np.r_[through, 0.65 * through, 0.35 * through])


def vote(a: RoomView, b: RoomView, matches: CellMatches, hints: Hints = (None, None)) -> Steps:
    """The steps with the most votes, and those by which two doors meet. With hints, only those that fit them."""
    turns, is_hinted = _turns(a.layout, b.layout), hints != (None, None)
    near, far, is_b, near_range, _, _ = (part[: SEED_MATCHES * 4 // min(len(turns), 12)] for part in matches)
    by_size = near_range * SIZES[near] / SIZES[far]
    places = near_range * WAYS[near], np.sqrt(by_size * matches.far_range[: len(near)]) * WAYS[far]
    in_a, in_b = np.where(is_b, *places[::-1]), np.where(is_b, *places)
    seeds = [(Steps(turns.repeat(len(near)), (in_a - turns[:, None] * in_b).ravel()), MOST_STEPS)]
    doors = DoorPairs.of(a.layout, b.layout, is_hinted)
    square = turns[(doors.turns[:, None] * turns.conj()).real.argmax(1)]
    seeds.append((Steps(square, doors.in_a - square * doors.in_b), MOST_BY_DOORS))

    chosen = []
    for steps, most in seeds:
        steps = steps.picked(steps.degrees_from(hints) < HINT_DEGREES)
        chosen.append(steps.picked(_distinct(steps, agreement(matches, steps) @ matches.weights, most)))
    steps = Steps(*map(np.concatenate, zip(*chosen, strict=True)))
    if len(steps.turns) and len(matches.weights):
        steps = _refined(matches, doors, steps, np.radians(1.0 if len(turns) == 4 else 8.0))
        steps = steps.picked(_distinct(steps, agreement(matches, steps) @ matches.weights, len(steps.turns)))
    if not is_hinted:
        return steps
    plain = _along_hints(a.layout, b.layout, turns, hints)
    steps, misses = Steps(*map(np.concatenate, zip(steps, plain, strict=True))), plain.degrees_from(hints)
    return steps.picked(steps.degrees_from(hints) <= max(HINT_DEGREES, misses.min() + 1))
