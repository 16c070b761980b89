"""From a group's poses and layouts to a plan of each of its storeys."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np

from sccm.geometry.sphere import Array
from sccm.products.plan.model import Floor, Room, corners_of, polygon_of, walls_of
from sccm.products.plan.openings import guessed_doors, seen_openings
from sccm.products.plan.outlines import PlacedLayout
from sccm.products.plan.rooms import common_axis, fit_rooms, walls_seen
from sccm.sfm.corrections import Corrections
from sccm.sfm.groups import height_by_layout
from sccm.sfm.reconstruction import Reconstruction

STOREY_APART, ON_THE_FLOOR = 1.2, 0.45  # camera heights
CORNER_REACH = 0.5
SCALE_TRUST = 0.6  # in a view's matched points, against its layout


def storeys_of(drops: Array) -> tuple[Array, Array]:
    """Each view's storey, and each storey's drop, the lowest first. Views on a stair go to the nearer."""
    levels, left = [], drops
    while len(left):
        crowd = (np.abs(left[:, None] - left[:: 1 + len(left) // 200]) < 0.2).sum(1)
        levels.append(np.median(left[np.abs(left - left[crowd.argmax()]) < 0.2]))
        left = left[np.abs(left - levels[-1]) > STOREY_APART]
    ordered = np.sort(levels)[::-1]
    return np.abs(drops[:, None] - ordered).argmin(1), ordered


def default_name(pictures: list[str]) -> str:
    """The files' name, without an ordering prefix, and without the numbers that tell views of one room apart."""
    stems = [PurePosixPath(picture).stem for picture in pictures]
    names = [
        re.sub(r"_+|(?<=\w)-(?=\w)", " ", re.sub(r"^\d{1,4}[-_. )]+(?=.*[^\W\d_])", "", stem)).strip() or stem
        for stem in stems
    ]
    shared, count = Counter(re.sub(r"(?<=[^\W\d_])[ (]*\d{1,2}\)?$", "", name) for name in names).most_common(
        1
    )[0]
    name = shared if count > 1 else names[0]
    return name[:1].upper() + name[1:]


def _corrected(corners: Array, pictures: list[str], corrections: Corrections) -> Array:
    for moved in (moved for moved in corrections.corners if moved.room in pictures):
        before, after = (complex(z, x) / moved.camera_height for x, z in (moved.before, moved.after))
        changed = np.where(np.arange(len(corners)) == np.abs(corners - before).argmin(), after, corners)
        if (
            np.abs(corners - before).min() < CORNER_REACH
            and polygon_of(changed).is_valid
            and polygon_of(changed).area
        ):
            corners = corners_of(polygon_of(changed))
    return corners


def _placed(group: Reconstruction, view: int) -> PlacedLayout:
    step, layout = group.steps[view], group.layouts[view]
    scale = (height_by_layout(group, view, layout) or group.camera_height or 1) / (group.camera_height or 1)
    return PlacedLayout(
        view, layout, step.turn * float(np.clip(scale, 0.75, 1.33)) ** SCALE_TRUST, step.shift
    )


def _with_rooms(floor: Floor, group: Reconstruction, views: list[int], corrections: Corrections) -> Floor:
    placed, rooms = {view: _placed(group, view) for view in views}, []
    axis = common_axis(list(placed.values()))
    for corners, found in fit_rooms(list(placed.values()), axis):
        pictures = [group.images.files[each.view].name for each in found]
        name = next(
            (corrections.names[picture] for picture in pictures if picture in corrections.names), None
        )
        moved = _corrected(corners, pictures, corrections)
        is_moved = np.abs(moved[:, None] - corners).min(1) > 1e-9
        seen = (
            walls_seen(moved, found) | is_moved | np.roll(is_moved, -1) | (np.abs(walls_of(moved)[0]) < 0.3)
        )
        ceiling = float(np.median([each.layout.ceiling * abs(each.turn) for each in found]).clip(1.2, 5))
        rooms.append(
            Room(
                default_name(pictures) if name is None else name,
                [each.view for each in found],
                moved,
                seen,
                ceiling,
            )
        )
    doors, windows = seen_openings(rooms, placed)
    doors += guessed_doors(rooms, doors, floor.spots, [*group.edges, *group.joins])
    return replace(floor, heading=axis, rooms=rooms, doors=doors, windows=windows)


def _lying_down(floors: list[Floor]) -> list[Floor]:
    """All storeys one way round, with the longer side across the page."""
    main = max(floors, key=lambda floor: len(floor.rooms))
    places = (
        np.concatenate([list(main.spots.values()), *(room.corners for room in main.rooms)]) / main.heading
    )
    up = main.heading * (1j if np.ptp(places.real) > np.ptp(places.imag) else 1)
    turns = 1j ** np.arange(4)
    return [
        replace(it, heading=complex(max(it.heading * turns, key=lambda way: (way / up).real)))
        for it in floors
    ]


def floors_of(
    group: Reconstruction, number: int, corrections: Corrections, doubtful: Collection[tuple[int, int]]
) -> list[Floor]:
    """Views outdoors or on a stair make no room. Without layouts, no view does."""
    unit, views = group.camera_height or 1.0, list(group.poses)
    places, drops = group.centres @ [1j, 0, 1] / unit, group.centres[:, 1] / unit
    indoors = np.array(
        [bool(group.layouts and group.camera_height and group.layouts[view].is_indoors) for view in views]
    )
    levels = storeys_of(drops[indoors])[1] if indoors.mean() > 0.3 else np.median(drops, keepdims=True)
    storeys, floors = np.abs(drops[:, None] - levels).argmin(1), []
    for storey, level in enumerate(levels):
        here = np.flatnonzero(storeys == storey)
        spots = {views[at]: complex(places[at]) for at in here}
        parts = [f"Part {number + 1}"] * (number > 0) + [f"Storey {storey + 1}"] * (len(levels) > 1)
        floor = Floor(
            number,
            storey,
            ", ".join(parts) or "Floor plan",
            spots,
            1,
            level + 1,
            unit,
            group.scale != "none",
            bool(group.origin),
        )
        floor = replace(floor, doubts=[(a, b) for a, b in doubtful if a in spots and b in spots])
        standing = [views[at] for at in here if indoors[at] and abs(drops[at] - level) < ON_THE_FLOOR]
        floors.append(
            _with_rooms(floor, group, standing, corrections) if standing and indoors.mean() > 0.3 else floor
        )
    return _lying_down(floors)
