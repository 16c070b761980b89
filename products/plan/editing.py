"""Applying the user's edits to a storey, in order, and saying which of them no longer apply."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import shapely

from sccm.products.plan import reshaping
from sccm.products.plan.model import Door, Floor, Label, Measurement, Stair, Unapplied, point_of
from sccm.products.plan.openings import seated
from sccm.products.plan.reshaping import FARTHEST_MOVE, NotApplicableError, room_at
from sccm.sfm.reading import plan_edits as edits
from sccm.sfm.reading.corrections import Corrections, MovedCorner
from sccm.sfm.reading.plan_edits import Anchor, FeatureKind, Point

FEATURE_REACH = 0.35  # from a point to the door, window, stair or measurement that it means
LABEL_REACH = 0.1
SHORTEST = 0.05
Feature = Door | Stair | Measurement
Ends = tuple[complex, complex]
_LISTS = ("doors", "windows", "stairs", "measurements")


def _feature_at(floor: Floor, place: complex) -> tuple[str, Feature]:
    """With the name of the floor's list that holds it."""
    found = [
        (
            shapely.LineString(map(point_of, it.ends)).distance(point_of(place))
            + 0.01 * abs(it.middle - place),
            key,
            it,
        )
        for key in _LISTS
        for it in getattr(floor, key)
    ]
    if not (near := [entry for entry in found if entry[0] < FEATURE_REACH]):
        raise NotApplicableError("There is no door, window, stair or measurement at that point.")
    return min(near, key=lambda entry: entry[0])[1:]


def _without(floor: Floor, key: str, feature: Feature) -> Floor:
    return replace(floor, **{key: [it for it in getattr(floor, key) if it is not feature]})  # type: ignore[arg-type]


def _added(floor: Floor, kind: FeatureKind, ends: Ends, index: int) -> Floor:
    """A door or a window replaces any that is in its place."""
    if kind in ("stair up", "stair down"):
        return replace(floor, stairs=[*floor.stairs, Stair(ends, "up" if kind == "stair up" else "down")])
    normal = -1j * (ends[1] - ends[0]) / abs(ends[1] - ends[0])
    new = seated(
        floor.rooms, Door((0, None), ends, normal, "archway" if kind == "archway" else "open", index)
    )
    if not new:
        raise NotApplicableError("There is no wall along that line.")
    doors, windows = (
        [it for it in openings if abs(it.middle - new.middle) > max(it.width, new.width) / 2]
        for openings in (floor.doors, floor.windows)
    )
    (windows if kind == "window" else doors).append(new)
    return replace(floor, doors=doors, windows=windows)


def _changed(floor: Floor, place: complex, kind: FeatureKind | None, ends: Ends | None, index: int) -> Floor:
    key, old = _feature_at(floor, place)
    floor = _without(floor, key, old)
    if isinstance(old, Stair):
        kind = kind or ("stair up" if old.way == "up" else "stair down")
    elif isinstance(old, Door):
        kind = kind or ("window" if key == "windows" else "archway" if old.kind == "archway" else "door")
    if kind is None:
        return replace(floor, measurements=[*floor.measurements, Measurement(ends or old.ends)])
    return _added(floor, kind, ends or old.ends, index)


def _named(floor: Floor, place: complex, text: str) -> Floor:
    """It replaces a name that was put at that point. An empty one only removes it."""
    room = floor.rooms[number := room_at(floor, place)]
    labels = [label for label in room.labels if abs(label.place - place) > LABEL_REACH]
    room = replace(room, labels=(*labels, *[Label(text, place)] * bool(text)))
    return replace(floor, rooms=[*floor.rooms[:number], room, *floor.rooms[number + 1 :]])


def _placing(floor: Floor, view: int, anchor: Anchor) -> Callable[[Point], complex]:
    def place(point: Point) -> complex:
        if abs(local := anchor.local(point)) > FARTHEST_MOVE:
            raise NotApplicableError("That point is far from its anchor. Copy both from the same plan.json.")
        return floor.spots[view] + floor.turns[view] * local

    return place


def _applied(floor: Floor, edit: edits.Edit, index: int, at: Callable[[Point], complex]) -> Floor:
    def line(ends: tuple[Point, Point]) -> Ends:
        if abs(at(ends[0]) - at(ends[1])) < SHORTEST:
            raise NotApplicableError("Its two ends are one point.")
        return at(ends[0]), at(ends[1])

    match edit:
        case edits.MoveCorner():
            return reshaping.move_corner(
                floor, room_at(floor, at(edit.room)), at(edit.at), at(edit.to) if edit.to else None
            )
        case edits.MoveWall():
            return reshaping.move_wall(floor, room_at(floor, at(edit.room)), at(edit.at), at(edit.to))
        case edits.MarkRoom():
            return reshaping.mark(floor, at(edit.at), None if edit.do == "drop" else edit.do == "outdoors")
        case edits.Name():
            return _named(floor, at(edit.at), edit.text)
        case edits.Line(do="measure"):
            return replace(floor, measurements=[*floor.measurements, Measurement(line(edit.ends))])
        case edits.Line():
            return (reshaping.split if edit.do == "split" else reshaping.merge)(floor, *line(edit.ends))
        case edits.Add():
            return _added(floor, edit.kind, line(edit.ends), index)
        case edits.Change():
            return _changed(floor, at(edit.at), edit.kind, line(edit.ends) if edit.ends else None, index)
        case edits.Remove():
            return _without(floor, *_feature_at(floor, at(edit.at)))


def _with_corner_of_format_1(floor: Floor, view: int, moved: MovedCorner) -> Floor:
    before, after = (complex(z, x) / moved.camera_height for x, z in (moved.before, moved.after))
    return reshaping.move_corner(floor, room_at(floor, floor.spots[view]), before, after)


def _stated_openings(floor: Floor) -> set[int]:
    return {it.edit for it in (*floor.doors, *floor.windows) if it.edit is not None}


def edited(floor: Floor, pictures: Sequence[str], corrections: Corrections) -> Floor:
    """With the corrections that are tied to its views. One that cannot be applied changes nothing."""
    views, unapplied = {pictures[view]: view for view in floor.spots}, list[Unapplied]()
    for index, moved in enumerate(corrections.corners):
        try:
            floor = (
                _with_corner_of_format_1(floor, views[moved.room], moved) if moved.room in views else floor
            )
        except NotApplicableError as error:
            unapplied.append(Unapplied("corners", index, str(error)))
    for index, edit in enumerate(corrections.edits):
        if edit.anchor.view not in views:
            continue
        before = _stated_openings(floor)
        try:
            floor = _applied(floor, edit, index, _placing(floor, views[edit.anchor.view], edit.anchor))
        except NotApplicableError as error:
            unapplied.append(Unapplied("edits", index, str(error)))
        if edit.do not in ("add", "change", "remove"):
            lost = sorted(before - _stated_openings(floor))
            unapplied += [Unapplied("edits", at, "A later edit took its wall away.") for at in lost]
    if (known := corrections.length) and known.anchor and known.anchor.view in views:
        with contextlib.suppress(NotApplicableError):  # it still gives the scale
            first, last = map(_placing(floor, views[known.anchor.view], known.anchor), known.ends)
            floor = replace(floor, measurements=[*floor.measurements, Measurement((first, last))])
    return replace(floor, unapplied=unapplied)
