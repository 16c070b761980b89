"""What the user has decided about a reconstruction. It is input: no run writes this file."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from sccm.base.errors import InputError
from sccm.base.files import check_stamp, stamp
from sccm.sfm.reading.links import KEYS, MAX_LINKS, Link, Names, links_of, read_script
from sccm.sfm.reading.plan_edits import Anchor, Edit, Point, Positive, Strict, Words
from sccm.sfm.reading.scripts import parse_json
from sccm.sfm.rooms.storeys import folder_storeys

FILE, VERSION = "corrections.json", 2
MOST_FAULTS = 1000
BY_PICTURE = ("names", "storeys", "titles")


class MovedCorner(Strict):
    """As format 1 has it: in the group's world, and so lost when that turns. An edit is not."""

    room: str  # a picture that was taken in it
    before: Point = Field(alias="from")
    after: Point = Field(alias="to")
    camera_height: Positive  # that of plan.json when the points were read, which lets them follow a new scale


class KnownLength(Strict):
    ends: tuple[Point, Point]
    metres: Positive
    camera_height: Positive
    anchor: Anchor | None = None  # with it, the length is drawn on the plan

    @model_validator(mode="after")
    def _is_long(self) -> Self:
        if abs(complex(*self.ends[0]) - complex(*self.ends[1])) < 0.01 * self.camera_height:
            raise ValueError("its two ends are one point")
        return self

    @property
    def camera_metres(self) -> float:
        return self.metres * self.camera_height / abs(complex(*self.ends[0]) - complex(*self.ends[1]))


class Corrections(Strict):
    links: list[dict[str, Any]] = Field(default_factory=list, max_length=MAX_LINKS, fail_fast=True)
    # Each room's name, by a picture taken in it.
    names: dict[str, Words] = Field(default_factory=dict)
    storeys: dict[str, Annotated[int, Field(ge=-20, le=200)]] = Field(default_factory=dict)  # 0 is the ground
    titles: dict[str, Words] = Field(default_factory=dict)  # each storey's, by a picture taken on it
    edits: list[Edit] = Field(default_factory=list, max_length=2000, fail_fast=True)  # applied in order
    corners: list[MovedCorner] = Field(default_factory=list, max_length=10_000, fail_fast=True)
    length: KnownLength | None = None
    opening_view: str | None = None
    units: Literal["metres", "feet"] = "metres"
    camera_dots: bool = True

    def stored(self) -> dict[str, Any]:
        return stamp("corrections", VERSION) | self.model_dump(mode="json")

    def links_among(self, names: Sequence[str]) -> list[Link]:
        return links_of(self.links, names)

    def storeys_among(self, names: Sequence[str]) -> dict[int, int]:
        """By view: those that are stated, and else those that folders are named for."""
        known = {name: storey for name, (storey, _) in folder_storeys(names).items()} | self.storeys
        return {view: known[name] for view, name in enumerate(names) if name in known}

    def without(self, pictures: Collection[str]) -> Self:
        """With nothing that names one of these."""
        kept: dict[str, Any] = {
            "links": [
                link for link in self.links if link["from"] not in pictures and link["to"] not in pictures
            ],
            **{
                key: {
                    picture: said for picture, said in getattr(self, key).items() if picture not in pictures
                }
                for key in BY_PICTURE
            },
            "edits": [edit for edit in self.edits if edit.anchor.view not in pictures],
            "corners": [corner for corner in self.corners if corner.room not in pictures],
            "opening_view": None if self.opening_view in pictures else self.opening_view,
        }
        if self.length and self.length.anchor and self.length.anchor.view in pictures:
            kept["length"] = self.length.model_copy(update={"anchor": None})
        return self.model_copy(update=kept)


def corrections_of(content: Any, names: Sequence[str]) -> Corrections:
    """Checked, and with each picture under its exact name. The format's two keys may be left out."""
    if not isinstance(content, dict):
        raise InputError("it must be a JSON object.")
    content = check_stamp(stamp("corrections", VERSION) | content, "corrections", VERSION, "it")
    try:
        found = Corrections.model_validate(
            {key: content[key] for key in content.keys() - {"format", "version"}}
        )
    except ValidationError as error:
        if error.error_count() > MOST_FAULTS:  # listing them would take seconds
            raise InputError(
                f"it has {error.error_count()} wrong keys or values. See docs/plans.md."
            ) from None
        first = error.errors()[0]
        raise InputError(
            f"{'.'.join(map(str, first['loc']))[:200]}: {first['msg']}. See docs/plans.md."
        ) from None
    find = Names(names).find

    def anchored(edit: Any) -> Any:
        anchor = edit and edit.anchor and edit.anchor.model_copy(update={"view": find(edit.anchor.view)})
        return edit and edit.model_copy(update={"anchor": anchor})

    exact = {
        "links": [link.stored() for link in found.links_among(names)],
        **{key: {find(picture): said for picture, said in getattr(found, key).items()} for key in BY_PICTURE},
        "edits": list(map(anchored, found.edits)),
        "length": anchored(found.length),
        "corners": [corner.model_copy(update={"room": find(corner.room)}) for corner in found.corners],
        "opening_view": found.opening_view and find(found.opening_view),
    }
    return found.model_copy(update=exact)


def parse_corrections(body: bytes, names: Sequence[str]) -> Corrections:
    """Those that a program sends: strict JSON, with no unknown key anywhere."""
    found = corrections_of(content := parse_json(body), names)
    if others := set[str]().union(*content.get("links", ())) - KEYS:
        raise InputError(f"{min(others)[:50]!r} is not a key of a link. They are {', '.join(sorted(KEYS))}.")
    return found


def read_corrections(out: Path, names: Sequence[str]) -> Corrections:
    """The file may have been written by hand, so it is read as a file of links is."""
    if not (path := out / FILE).exists():
        return Corrections()
    try:
        return corrections_of(read_script(path), names)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
