"""What two placed layouts confirm and deny of each other, and the matched pairs that this refutes.

Rooms of one home look alike, most of all one above the other. Their doors and walls tell them apart.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from sccm.geometry.layout import OPENING, WALL, WALL_THICKNESS, Layout
from sccm.geometry.sphere import Array
from sccm.runtime.matching.wide_baseline.proposals import Step
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.registering.registration import Registration

IN_SIGHT = 3.5  # camera heights. A further wall is too rough to compare.
GRAZING = 0.35  # the cosine under which a wall is seen at too sharp a slant
SAME_WALL = 0.15  # the logarithm of the ratio of two distances
SLIP = 0.2  # along a wall, by which two views may misplace one opening
GAP_ERROR = 0.2  # of the gap between the two faces of one wall
SAME_FLOOR = 0.3
# In log odds. The first is for each camera height of opening, and the second for the root of those of wall.
DENIED_OPENING, CROSSING_WALL = 2.4, 1.4
REFUTED = -1.0  # the log odds that are left of a matched pair


class _Walls(NamedTuple):
    """Every second column of a layout, on another's floor."""

    places: Array
    normals: Array  # outward
    facing: Array  # the cosine at which their own view sees them
    lengths: Array

    @staticmethod
    def of(layout: Layout, step: Step) -> "_Walls":
        outline, normals = layout.outline[::2], np.sqrt(layout.doubled_normals[::2]) + 1e-9
        normals *= np.sign((outline / normals).real) / np.abs(normals)
        facing = (outline / normals).real / np.abs(outline)
        lengths = np.abs(outline).clip(0, 4) * 2 * np.pi / len(outline) / facing.clip(0.3)
        return _Walls(step.shift + step.turn * outline, step.turn * normals, facing, lengths)


def _met(source: Layout, target: Layout, step: Step) -> float:
    places, normals, _, lengths = _Walls.of(source, step)
    places = places + WALL_THICKNESS * normals
    gaps = places - target.outline[columns := target.column_of(places)]
    is_behind = (-(places / normals).real > 0.25 * np.abs(places)) & (np.abs(gaps) < 3 * GAP_ERROR)
    is_open = source.kinds[::2, OPENING] * target.kinds[columns, OPENING]
    return float(lengths @ (is_behind * is_open * np.exp(-(((gaps / normals).real / GAP_ERROR) ** 2) / 2)))


def shared_doorway(a: Layout, b: Layout, step: Step) -> float:
    """The width of the opening that the two see from its two sides."""
    return (_met(b, a, step) + _met(a, b, step.inverse())) / 2


def _denied(source: Layout, target: Layout, step: Step) -> Array:
    """The lengths of the source's openings where the target sees wall, and of its walls where it sees floor."""
    places, normals, facing, lengths = _Walls.of(source, step)
    lengths, is_wall = lengths * (source.wall_distance[::2] < IN_SIGHT), source.kinds[::2, WALL]
    columns, distances = target.column_of(places), np.abs(places) + 1e-9
    beyond = np.log(distances / target.wall_distance[columns])
    is_clear = (np.minimum(facing, (places / normals).real / distances) > GRAZING) & (distances < IN_SIGHT)
    beside = target.column_of(places + 1j * normals * SLIP * np.linspace(-1, 1, 5)[:, None])
    openings = is_clear * (np.abs(beyond) < SAME_WALL) * (1 - is_wall) * target.kinds[beside, WALL].min(0)
    walls = (beyond < -SAME_WALL - 2 * (source.wall_error[::2] + target.wall_error[columns])) * is_wall
    return np.array([lengths @ openings, lengths @ walls])


def conflict(a: Layout, b: Layout, step: Step) -> float:
    """The log odds that a step from A to B loses."""
    if not (a.is_indoors and b.is_indoors) or abs(step.drop) > SAME_FLOOR:
        return 0.0
    openings, walls = _denied(b, a, step) + _denied(a, b, step.inverse())
    return float(DENIED_OPENING * openings + CROSSING_WALL * math.sqrt(walls))


def refuted_pairs(
    registration: Registration, parts: Sequence[Reconstruction], linked: Collection[tuple[int, int]]
) -> Iterator[tuple[int, int]]:
    """Among the edges that no other bears out, and that the user has not linked. The lower view comes first."""
    part_of = {view: part for part in parts if part.camera_height for view in part.layouts}
    for edge in (edge for component in registration.components for edge in component.bridges()):
        a, b = sorted((edge.a, edge.b))
        if (part := part_of.get(a)) and (a, b) not in linked:
            step = part.steps[a].inverse().then(part.steps[b])
            if logit(edge.confidence) - conflict(part.layouts[a], part.layouts[b], step) < REFUTED:
                yield a, b
