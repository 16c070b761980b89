"""The rooms of views that are in no group. Their size and shape are known, though their place is not."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sccm.products.plan.floors import floors_of
from sccm.products.plan.model import Floor
from sccm.sfm.reading.corrections import Corrections
from sccm.sfm.reconstruction import Reconstruction

TITLE = "Rooms not yet placed"
GAP = 0.8  # between rooms on their sheet, in camera heights


def unplaced_floors(
    parts: list[Reconstruction], corrections: Corrections, camera_metres: float | None
) -> Iterator[Floor]:
    """One for each part that stands in a room, in the frame of its first view."""
    for part in parts:
        if (floor := floors_of(part, 0, corrections, ())[0]).rooms:
            step = part.steps[next(iter(floor.spots))]
            floor = floor.moved(1 / step.turn, -step.shift / step.turn)
            yield replace(
                floor, title=TITLE, unit=camera_metres or 1.0, is_metric=bool(camera_metres), is_placed=False
            )


def side_by_side(floors: list[Floor]) -> Floor:
    """All on one sheet, in rows. It is for drawing only: its doors' room numbers mean nothing."""
    upright = [floor.moved(1 / floor.heading, 0) for floor in floors]
    outlines = [np.concatenate([room.corners for room in floor.rooms]) for floor in upright]
    sizes = np.array([[np.ptp(corners.imag), np.ptp(corners.real)] for corners in outlines]) + GAP
    laid = list[Floor]()
    row_width, left, top, bottom = 1.7 * np.sqrt(sizes.prod(1).sum()), 0.0, 0.0, 0.0
    for at in np.argsort(-sizes[:, 1], kind="stable"):
        if left and left + sizes[at, 0] > row_width:
            left, top = 0.0, bottom
        top_left = complex(outlines[at].real.max(), outlines[at].imag.min())
        laid.append(upright[at].moved(1, complex(top, left) - top_left))
        left, bottom = left + sizes[at, 0], min(bottom, top - sizes[at, 1])
    return replace(
        laid[0],
        spots={view: spot for floor in laid for view, spot in floor.spots.items()},
        rooms=[room for floor in laid for room in floor.rooms],
        doors=[replace(door, rooms=(0, None)) for floor in laid for door in floor.doors],
        windows=[window for floor in laid for window in floor.windows],
        stairs=[stair for floor in laid for stair in floor.stairs],
        measurements=[each for floor in laid for each in floor.measurements],
    )
