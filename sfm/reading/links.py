"""Reading the links that a user gives: our own JSON, or the hotspots of a tour."""

import difflib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from sccm.base.errors import InputError, TooLargeError
from sccm.base.files import read_text
from sccm.sfm.reading.picture_names import Names, text_of
from sccm.sfm.reading.scripts import parse_script
from sccm.sfm.reading.tour_formats import READ, Hotspot, Scene, degrees_of, objects_of, scenes_of

__all__ = [
    "KEYS",
    "MAX_BYTES",
    "MAX_LINKS",
    "Link",
    "Names",
    "links_of",
    "parse_script",
    "read_links",
    "read_script",
]

MAX_BYTES, MAX_LINKS, MAX_OTHER_KEYS = 20_000_000, 100_000, 200
KEYS = frozenset(("from", "to", "yaw", "forbid", "stair"))
SizeOf = Callable[[str], tuple[int, int] | None]  # a picture's width and height, by its name
_SHAPE = '{"links": [{"from": NAME, "to": NAME, "yaw": DEGREES}]}'


@dataclass(frozen=True)
class Link:
    source: str
    target: str
    yaw: float | None = None  # the longitude in the source at which the target lies, in degrees
    forbid: bool = False
    stair: Literal["up", "down"] | None = None  # the way from the source to the target

    def stored(self) -> dict[str, Any]:
        more: dict[str, Any] = {"forbid": True} if self.forbid else {"yaw": self.yaw, "stair": self.stair}
        return {"from": self.source, "to": self.target} | {
            key: value for key, value in more.items() if value is not None
        }


def _check_keys(links: list[dict[str, Any]]) -> None:
    """Other keys are ignored, unless one looks like a key of ours that its link lacks."""
    if len(others := set[str]().union(*links) - KEYS) > MAX_OTHER_KEYS:
        raise TooLargeError(f"its links have over {MAX_OTHER_KEYS} different keys. The form is {_SHAPE}.")
    alike = {
        key: ours for key in others for ours in difflib.get_close_matches(key[:20].lower(), KEYS, 1, 0.7)
    }
    for link in links if alike else ():
        for key in link:
            if key in alike and alike[key] not in link:
                raise InputError(f'{key[:50]!r} is not a key of a link. Did you mean "{alike[key]}"?')


def _own(links: Any, names: Names) -> Iterator[Link]:
    _check_keys(objects_of(links, "links"))
    for link in links:
        if not isinstance(forbid := link.get("forbid", False), bool):
            raise InputError('"forbid" must be true or false.')
        if (stair := link.get("stair")) not in (None, "up", "down"):
            raise InputError('"stair" must be "up" or "down": the way from "from" to "to".')
        source, target = names.find(link.get("from")), names.find(link.get("to"))
        if source == target:
            raise InputError(f"{source!r} is linked to itself. Remove that link.")
        yield Link(source, target, degrees_of(link.get("yaw")), forbid, stair)


def _yaw(spot: Hotspot, picture: str, size_of: SizeOf | None) -> float | None:
    """A hotspot lies near the horizon or under it. Pixels that do not are those of a copy of another size."""
    if spot.pixel and size_of and (size := size_of(picture)):
        x, y = spot.pixel[0] / size[0], spot.pixel[1] / size[1]
        return 360 * x - 180 if 0 <= x <= 1 and 0.42 < y < 0.9 else None
    return spot.yaw


def _of_tour(scenes: list[Scene], names: Names, size_of: SizeOf | None) -> Iterator[Link]:
    by_key, shown_by = {scene.key: scene for scene in scenes}, dict[str, Scene]()

    @functools.cache
    def name_of(key: str) -> str:
        if not (scene := by_key.get(key)):
            raise InputError(f"a hotspot leads to {key[:200]!r}, which is not one of its scenes.")
        # A scene's number says nothing of the number in its picture's name.
        labels = [label for label in scene.labels if not (scene.picture and text_of(label).isdigit())]
        other = shown_by.setdefault(name := names.find(scene.picture, *labels), scene)
        if other is not scene and not (scene.picture and scene.picture == other.picture):
            first, second = ((each.picture or each.key)[:200] for each in (other, scene))
            raise InputError(
                f"{first!r} and {second!r} both seem to be {name!r}. Reconstruct the folder that holds both "
                "pictures, or name them in the tour as they are named there."
            )
        return name

    for scene in by_key.values():
        for spot in scene.hotspots:
            if spot.target != scene.key and (source := name_of(scene.key)) != (
                target := name_of(spot.target)
            ):
                yield Link(source, target, _yaw(spot, source, size_of))


def links_of(content: Any, names: Sequence[str], size_of: SizeOf | None = None) -> list[Link]:
    if (scenes := scenes_of(content)) is not None:
        found = _of_tour(scenes, Names(names), size_of)
    elif isinstance(content, list) or (isinstance(content, dict) and "links" in content):
        found = _own(content["links"] if isinstance(content, dict) else content, Names(names))
    else:
        raise InputError(f"it holds no links. Give {_SHAPE}, or {READ}.")
    if len(links := list(itertools.islice(found, MAX_LINKS + 1))) > MAX_LINKS:
        raise TooLargeError(f"it holds over {MAX_LINKS:,} links. Keep those between neighbours.")
    forbidden = {
        pair for it in links if it.forbid for pair in ((it.source, it.target), (it.target, it.source))
    }
    if both := next(
        (
            sorted((it.source, it.target))
            for it in links
            if not it.forbid and (it.source, it.target) in forbidden
        ),
        None,
    ):
        raise InputError(f"{both[0]!r} and {both[1]!r} are both linked and forbidden. Remove one of the two.")
    rising = {(it.source, it.target)[:: 1 if it.stair == "up" else -1] for it in links if it.stair}
    if both := next((sorted(pair) for pair in sorted(rising) if pair[::-1] in rising), None):
        raise InputError(
            f'{both[0]!r} and {both[1]!r} are each above the other. The way back of a stair "up" is "down".'
        )
    return links


def read_script(path: Path) -> Any:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise TooLargeError(f"it is over {MAX_BYTES // 10**6} MB. Leave out any pictures that it embeds.")
    return parse_script(read_text(path))


def read_links(path: Path, names: Sequence[str], size_of: SizeOf | None = None) -> list[Link]:
    try:
        return links_of(read_script(path), names, size_of)
    except InputError as error:
        raise type(error)(f"{path}: {str(error).removeprefix(f'{path} ')}") from None
