"""What speaks for each level step between two rooms, and what against it, as numbers."""

import numpy as np

from sccm.geometry import cylinder
from sccm.geometry.layout import OPENING, Layout
from sccm.geometry.sphere import Array
from sccm.runtime.matching.evidence import Evidence
from sccm.runtime.matching.wide_baseline.rooms import DROPS, RAYS, SIZES, WAYS, RoomView
from sccm.runtime.matching.wide_baseline.voting import CellMatches, DoorPairs, Steps, agreement

MOST_CELLS = 500
HIDDEN, FLOATING = 0.25, -0.4  # logarithms of a thing's distance over the depth that the other view has there
_COUNTS = np.array(cylinder.CELLS_ROUND)
_FIRSTS = np.cumsum(_COUNTS) - _COUNTS
Columns = dict[str, Array]


def _mean(values: Array, weights: Array, prior: float = 0.0, worth: float = 3.0) -> Array:
    return np.asarray(((values * weights).sum(-1) + prior * worth) / (weights.sum(-1) + worth))


def _of_votes(matches: CellMatches, steps: Steps) -> Columns:
    votes = agreement(matches, steps) * matches.weights
    support, in_b = votes.sum(1), votes @ matches.near_is_b
    rivals = np.where(np.eye(len(support), dtype=bool), 0, support).max(1)
    # One picture on a wall is many matches, but it may hang in two rooms.
    sectors = (np.angle(WAYS[matches.near]) // 0.2 % 32 + 32 * matches.near_is_b).astype(int)
    spread = np.sqrt(votes @ (sectors[:, None] == np.arange(64))).sum(1)
    return {
        "support": np.log(support + 0.1),
        "purity": support / (matches.weights.sum() + 0.5),
        "lead": np.log((support + 0.1) / (rivals + 0.1)),
        "support_both_ways": np.log(np.minimum(in_b, support - in_b).clip(0) + 0.05),
        "support_across_scales": np.log(votes @ (SIZES[matches.near] != SIZES[matches.far]) + 0.05),
        "spread": np.log(spread + 0.3),
    }


def _of_walls(source: Layout, target: Layout, steps: Steps) -> Columns:
    """The steps lead from the source's floor to the target's."""
    places = steps.shifts[:, None] + steps.turns[:, None] * source.outline[::2]
    beyond = np.log((np.abs(places) + 0.05) / target.wall_distance[target.column_of(places)])
    apart, column = np.abs(steps.shifts) + 0.05, target.column_of(steps.shifts)
    ahead = np.max([target.level_depth[(column + side) % len(target.columns)] for side in (-3, 0, 3)], 0)
    outside = np.log(apart / target.wall_distance[column])
    return {
        "shared_walls": (np.abs(beyond) < 0.08).mean(1),
        "walls_in_the_room": (beyond < -0.2).mean(1),
        "camera_outside": np.tanh(4 * outside),
        "sight": np.log(ahead / apart).clip(-1, 0.3),
        "through_a_wall": (outside > 0.05) * (1 - target.kinds[column, OPENING]),
    }


def _of_cells(source: RoomView, target: RoomView, steps: Steps) -> Columns:
    """Whether the target shows the source's own room wherever it should be able to see it."""
    cells = source.textured[source.own[source.textured]]
    cells = cells[:: 1 + len(cells) // MOST_CELLS]
    ranges = source.ranges[cells]
    places = steps.shifts[:, None] + steps.turns[:, None] * (ranges * WAYS[cells])
    growth = (np.abs(places) + 0.05) / ranges
    scale = np.log2(growth * SIZES[0] / SIZES[cells])
    level = scale.round().clip(0, len(_COUNTS) - 1).astype(int)
    count, row = _COUNTS[level], DROPS[cells] / growth * _COUNTS[level] / (2 * np.pi) + len(RAYS) / 2
    column = ((np.angle(places) / (2 * np.pi) + 0.5) * count).astype(int)
    framed = (row > 0) & (row < len(RAYS)) & (np.abs(scale - level) < 0.8)
    firsts = row.clip(0, len(RAYS) - 1).astype(int) * RAYS.shape[1] + _FIRSTS[level]
    there = firsts + column % count
    behind = np.log(growth * ranges / target.ranges[there])
    seen = framed & (behind < HIDDEN) & (target.cells.texture[there] > 0)

    likeness = np.zeros(seen.shape, np.float32)
    ours = source.cells.descriptors[np.broadcast_to(cells, seen.shape)[seen]]
    beside = (target.cells.descriptors[(firsts + (column + side) % count)[seen]] for side in (-1, 0, 1))
    likeness[seen] = np.max([np.einsum("nc,nc->n", ours, theirs) for theirs in beside], 0)
    light = np.log(source.cells.colours[cells] + np.float32(24)) - np.log(
        target.cells.colours[there] + np.float32(24)
    )
    brightness = light.mean(-1)
    here = np.broadcast_to(np.log(source.cells.colours[cells].mean(-1) + 24), seen.shape)
    x, y = (part - _mean(part, seen, worth=1e-6)[:, None] for part in (here, here - brightness))
    through = seen & ~target.own[there]  # where the target looks out of its own room
    return {
        "in_view": np.log(seen.sum(1) + 3),
        "correlation": _mean(x * y, seen)
        / np.sqrt((_mean(x * x, seen) + 0.003) * (_mean(y * y, seen) + 0.003)),
        "depth_miss": _mean(np.abs(behind).clip(0, 0.5), seen, 0.25),
        "through_a_door": _mean(through, seen),
        "texture": np.log(
            _mean(np.minimum(source.cells.texture[cells], target.cells.texture[there]), seen, 0.1) + 0.05
        ),
        "floating": _mean(behind < FLOATING, seen),
        "likeness": _mean(likeness, seen, 0.3),
        "alike": _mean(likeness > 0.6, seen),
        "alike_cells": np.log((likeness > 0.6).sum(1) + 1),
        "hue": _mean(np.abs(light - brightness[..., None]).mean(-1).clip(0, 0.2), seen, 0.05),
        "shading": _mean(np.abs(brightness - _mean(brightness, seen)[:, None]).clip(0, 0.8), seen, 0.25),
    }


def weigh_steps(a: RoomView, b: RoomView, matches: CellMatches, steps: Steps) -> list[Evidence]:
    """It does not change when the two views change places."""
    if not len(steps.turns):
        return []
    columns, sides = _of_votes(matches, steps), ((b, a, steps), (a, b, steps.inverse()))
    one, other = (_of_walls(p.layout, q.layout, way) | _of_cells(p, q, way) for p, q, way in sides)
    for name in one:
        columns |= {
            f"least_{name}": np.minimum(one[name], other[name]),
            f"most_{name}": np.maximum(one[name], other[name]),
        }
    doors = DoorPairs.of(a.layout, b.layout)
    meeting = np.exp(-((np.abs(doors.gaps(steps)) / 0.25) ** 2) - 2 * doors.width_ratios)
    columns |= {
        "doors": np.full(len(steps.turns), np.log(len(doors.turns) + 1)),
        "door": meeting.max(1, initial=0),
        "baseline": np.log(np.abs(steps.shifts) + 0.3),
        "askew": np.abs(np.sin(2 * (np.angle(steps.turns) - a.layout.heading + b.layout.heading))),
        "ceilings": np.full(len(steps.turns), min(abs(np.log(a.layout.ceiling / b.layout.ceiling)), 0.2)),
    }
    return [{name: float(values[at]) for name, values in columns.items()} for at in range(len(steps.turns))]
