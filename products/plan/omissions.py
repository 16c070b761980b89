"""Saying what a plan leaves out: views that have no room, and corrections that no longer apply."""

from collections.abc import Iterable, Iterator, Sequence

from sccm.products.plan.model import Floor, Unapplied
from sccm.sfm.reading.corrections import BY_PICTURE, Corrections
from sccm.sfm.results.report import some

MOST_NOTES = 20


def unapplied_of(
    floors: Sequence[Floor], pictures: Sequence[str], corrections: Corrections
) -> Iterator[Unapplied]:
    yield from (each for floor in floors for each in floor.unapplied)
    drawn = {pictures[view] for floor in floors for view in floor.spots}
    placed = {pictures[view] for floor in floors if floor.is_placed for view in floor.spots}
    in_rooms = {pictures[view] for floor in floors for room in floor.rooms for view in room.views}
    tied: dict[str, Iterable[tuple[int | str, str]]] = {
        "edits": enumerate(edit.anchor.view for edit in corrections.edits),
        "corners": enumerate(corner.room for corner in corrections.corners),
        **{key: [(it, it) for it in getattr(corrections, key)] for key in BY_PICTURE},
    }
    for key, shown, reason in (
        ("edits", drawn, "{} is not on the plan."),
        ("corners", drawn, "{} is not on the plan."),
        ("names", in_rooms, "{} stands in no room, so only the tour shows its name."),
        ("storeys", placed, "{} is in no group. Link it to another view."),
        ("titles", placed, "{} is in no group. Link it to another view."),
    ):
        yield from (
            Unapplied(key, entry, reason.format(view)) for entry, view in tied[key] if view not in shown
        )


def notes_on(
    floors: Sequence[Floor], unapplied: Sequence[Unapplied], pictures: Sequence[str], corrections: Corrections
) -> Iterator[str]:
    """For the report. A storey without any room is a street or a garden, and needs no word."""
    housed = {view for floor in floors for room in floor.rooms for view in room.views}
    if roomless := [pictures[view] for it in floors if it.rooms for view in it.spots if view not in housed]:
        yield f"In no room of the plan, as views outdoors, on a stair or in a dropped room are: {some(roomless)}"
    if not corrections.storeys_among(pictures) and any(floor.is_stated for floor in floors):
        yield "Parts of like size that were shot in turn are titled as storeys. If they are none, link them."
    for key, entry, reason in unapplied[:MOST_NOTES]:
        what = f" ({corrections.edits[int(entry)].do})" if key == "edits" else ""
        yield f"The correction {key}[{entry}]{what} is not applied. {reason}"
    if len(unapplied) > MOST_NOTES:
        yield f"plan.json lists {len(unapplied) - MOST_NOTES} more corrections that are not applied."
