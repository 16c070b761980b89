"""What rooms are called: as the user says, or else after their pictures."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePosixPath

from sccm.products.plan.model import Floor, Label, Room

UNNAMED = "Room"


def _without_number(name: str) -> str:
    return re.sub(r"(?<=[^\W\d_])[ (]*\d{1,2}\)?$", "", name)


def default_name(pictures: list[str]) -> str:
    """The files' name, without an ordering prefix, and without the numbers that tell views of one room apart."""
    stems = [PurePosixPath(picture).stem for picture in pictures]
    names = [
        re.sub(r"_+|(?<=\w)-(?=\w)", " ", re.sub(r"^\d{1,4}[-_. )]+(?=.*[^\W\d_])", "", stem)).strip() or stem
        for stem in stems
    ]
    shared, count = Counter(map(_without_number, names)).most_common(1)[0]
    name = shared if count > 1 else names[0]
    return name[:1].upper() + name[1:]


def _default_labels(room: Room, floor: Floor, pictures: Sequence[str]) -> list[Label]:
    """One for each different word among the files' names. A camera's own numbering gives only one."""
    alike = defaultdict[str, list[int]](list)
    for view in room.views:
        if re.fullmatch(r"\D{2,}", word := _without_number(default_name([pictures[view]]))):
            alike[word.casefold()].append(view)
    return [
        Label(default_name([pictures[view] for view in views]), floor.spots[views[0]], views[0])
        for views in (alike.values() or [room.views])
        if views
    ]


def with_names(floor: Floor, pictures: Sequence[str], stated: Mapping[str, str]) -> Floor:
    """A room keeps the labels that it has. With none of those and no stated name, its files name it."""

    def named(room: Room) -> Room:
        given = [
            Label(stated[pictures[view]], floor.spots[view], view)
            for view in room.views
            if pictures[view] in stated
        ]
        found = [*given, *room.labels] or _default_labels(room, floor, pictures)
        labels = [it for at, it in enumerate(found) if it.text not in (other.text for other in found[:at])]
        name = " / ".join(label.text for label in labels if label.text) if labels else UNNAMED
        return replace(room, name=name, labels=tuple(labels))

    return replace(floor, rooms=list(map(named, floor.rooms)))
