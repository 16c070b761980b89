"""From a group's poses and layouts to a plan of each of its storeys."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from sccm.products.plan.editing import edited
from sccm.products.plan.model import Floor, Room, point_of, walls_of
from sccm.products.plan.names import with_names
from sccm.products.plan.openings import USUAL_METRES, seen_openings
from sccm.products.plan.outdoors import is_open_air, outdoor_spaces
from sccm.products.plan.outlines import PlacedLayout
from sccm.products.plan.passages import with_passages
from sccm.products.plan.rooms import common_axis, fit_rooms, walls_seen
from sccm.products.plan.stairs import with_stairs
from sccm.products.plan.storeys import numbered
from sccm.runtime.matching.wide_baseline.proposals import Step
from sccm.sfm.adjusting.groups import height_by_layout
from sccm.sfm.reading.corrections import Corrections
from sccm.sfm.reading.links import Link
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.rooms.storeys import ON_THE_FLOOR, storeys_of

SCALE_TRUST = 0.6  # in a view's matched points, against its layout
LEAST_INDOORS = 0.3  # of a group's views, for it to have rooms


def _placed(group: Reconstruction, view: int, origin: int) -> PlacedLayout:
    """In the frame of another view."""
    step, layout = group.steps[origin].inverse().then(group.steps[view]), group.layouts[view]
    scale = (height_by_layout(group, view, layout) or group.camera_height or 1) / (group.camera_height or 1)
    return PlacedLayout(
        view, layout, step.turn * float(np.clip(scale, 0.75, 1.33)) ** SCALE_TRUST, step.shift
    )


def _with_rooms(floor: Floor, group: Reconstruction, views: list[int]) -> Floor:
    """They are fitted in the first view's frame, so that they do not depend on how the world is turned."""
    placed, rooms, origin = (
        {view: _placed(group, view, views[0]) for view in views},
        [],
        group.steps[views[0]],
    )
    outside = [
        view for view in placed.values() if is_open_air(view.layout, group.images.features[view.view].grey)
    ]
    inside, axis = (
        [view for view in placed.values() if view not in outside],
        common_axis(list(placed.values())),
    )
    for corners, found in fit_rooms(inside, axis) if inside else ():
        seen = walls_seen(corners, found) | (np.abs(walls_of(corners)[0]) < 0.3)
        ceiling = float(np.median([each.layout.ceiling * abs(each.turn) for each in found]).clip(1.2, 5))
        rooms.append(Room("", [each.view for each in found], corners, seen, ceiling))
    rooms += outdoor_spaces(outside, axis, rooms)
    metres = floor.unit if floor.is_metric else USUAL_METRES
    doors, windows = seen_openings(rooms, placed, metres, is_upstairs=floor.storey > 0)
    fitted = replace(floor, heading=axis, rooms=rooms, doors=doors, windows=windows)
    floor = replace(fitted.moved(origin.turn, origin.shift), spots=floor.spots, turns=floor.turns)
    for view in set(views) - {view for room in rooms for view in room.views}:  # others have taken its floor
        for room in (room for room in floor.rooms if room.polygon.contains(point_of(floor.spots[view]))):
            room.views.append(view)
    return floor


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
    group: Reconstruction,
    number: int,
    corrections: Corrections,
    doubtful: Collection[tuple[int, int]],
    links: Sequence[Link] = (),
) -> list[Floor]:
    """Views outdoors or on a stair make no room. Without layouts, no view does. `links` are the user's."""
    unit, views, pictures = group.camera_height or 1.0, list(group.poses), group.images.names
    places, drops = group.centres @ [1j, 0, 1] / unit, group.centres[:, 1] / unit
    indoors = np.array(
        [bool(group.layouts and group.camera_height and group.layouts[view].is_indoors) for view in views]
    )
    has_rooms = indoors.mean() > LEAST_INDOORS
    heights = storeys_of(drops[indoors])[1] if has_rooms else np.median(drops, keepdims=True)
    levels = np.abs(drops[:, None] - heights).argmin(1)
    on_floor = (np.abs(drops - heights[levels]) < ON_THE_FLOOR) | (not has_rooms)
    known = corrections.storeys_among(pictures)
    stated = {at: known[view] for at, view in enumerate(views) if view in known}
    storeys, floors = numbered(levels, on_floor, places, stated), []
    for storey in np.unique(storeys).tolist():
        here = np.flatnonzero(storeys == storey)
        spots = {views[at]: complex(places[at]) for at in here}
        floor = Floor(
            number,
            storey,
            "Floor plan",
            spots,
            1,
            float(heights[np.bincount(levels[here]).argmax()]) + 1,
            unit,
            group.scale != "none",
            bool(group.origin),
            doubts=[(a, b) for a, b in doubtful if a in spots and b in spots],
            turns={
                view: group.steps[view].turn if group.layouts else Step.of(group.poses[view]).turn
                for view in spots
            },
            is_stated=bool(stated),
        )
        standing = [views[at] for at in here if has_rooms and indoors[at] and on_floor[at]]
        floors.append(_with_rooms(floor, group, standing) if standing else floor)
    floors = [with_stairs(with_passages(it, group, links), group, links) for it in _lying_down(floors)]
    return [with_names(edited(it, pictures, corrections), pictures, corrections.names) for it in floors]
