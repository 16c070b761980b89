"""Reading the links that a user gives: our own JSON, a Pannellum configuration or Marzipano's data.js."""

import difflib
import functools
import itertools
import math
import re
import reprlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from sccm.base.errors import InputError, TooLargeError
from sccm.base.files import read_text
from sccm.sfm.image_files import PICTURE_SUFFIXES, comparable
from sccm.sfm.scripts import parse_script

MAX_BYTES, MAX_LINKS, MAX_OTHER_KEYS = 20_000_000, 100_000, 200
KEYS = frozenset(("from", "to", "yaw", "forbid"))
# Finding a name that is not spelt exactly is slow, so there are limits on one and on all of them, in characters.
LONGEST_LOOSE_NAME, MAX_LOOSE_TEXT = 1000, 1_500_000
_SHAPE = '{"links": [{"from": NAME, "to": NAME, "yaw": DEGREES}]}'
_PUNCTUATION = re.compile(r"(?<!\d)[\W_]+|[\W_]+(?!\d)")


@dataclass(frozen=True)
class Link:
    source: str
    target: str
    yaw: float | None = None  # the longitude in the source at which the target lies, in degrees
    forbid: bool = False

    def stored(self) -> dict[str, Any]:
        more = {"forbid": True} if self.forbid else {} if self.yaw is None else {"yaw": self.yaw}
        return {"from": self.source, "to": self.target} | more


def _text(value: object) -> str:
    return str(value) if isinstance(value, str | int) else ""


class Names:
    """Finds a picture by its name; or, if that tells one alone, without its folder, suffix, case or punctuation."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._found = names, defaultdict[str, set[str]](set)
        self._known: dict[str, str | None] = {name: name for name in names}
        self._loose_text = 0

    @staticmethod
    def _spellings(name: str) -> list[str]:
        folded = (exact := comparable(name)).casefold()
        stem, dot, suffix = (last := folded.rstrip("/").rpartition("/")[2]).rpartition(".")
        slug = _PUNCTUATION.sub("", stem if stem and dot + suffix in PICTURE_SUFFIXES else last)
        return [f"={exact}", f"~{folded}", f"/{last}", slug]

    def _find_loosely(self, given: str) -> str | None:
        if len(given := given.strip()) > LONGEST_LOOSE_NAME:
            return None
        self._loose_text += max(len(given), 30)
        if self._loose_text > MAX_LOOSE_TEXT:
            raise TooLargeError(
                "too many of its names are not spelt as the pictures are. Give their exact names."
            )
        for name in () if self._found else self._names:
            for spelling in self._spellings(name):
                self._found[spelling].add(name)
        matches = (self._found.get(spelling, ()) for spelling in self._spellings(given) if spelling)
        return next((next(iter(found)) for found in matches if len(found) == 1), None)

    def find(self, *tries: object) -> str:
        for given in filter(None, map(_text, tries)):
            if given not in self._known:
                self._known[given] = self._find_loosely(given)
            if found := self._known[given]:
                return found
        if not (given := next(filter(None, map(_text, tries)), "")):
            raise InputError(f"a link lacks a picture's name. The form is {_SHAPE}.")
        example = f", like {self._names[0]!r}" if self._names else ""
        raise InputError(
            f"{given[:200]!r} is not the name of one of the pictures. Name them relative to their folder{example}."
        )


def _degrees(value: Any, unit: float = 1.0) -> float | None:
    if value is None or value == "":
        return None
    try:
        degrees = math.nan if isinstance(value, bool) else float(value) * unit
    except (TypeError, ValueError, OverflowError):
        degrees = math.nan
    if not abs(degrees) <= 720:
        raise InputError(f"{reprlib.repr(value)} is no yaw. Give degrees from -180 to 180, or leave it out.")
    return (degrees + 180) % 360 - 180


def _objects(value: Any, what: str) -> list[dict[str, Any]]:
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        raise InputError(f'"{what}" must be a list of objects.')
    return value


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
    _check_keys(_objects(links, "links"))
    for link in links:
        if not isinstance(forbid := link.get("forbid", False), bool):
            raise InputError('"forbid" must be true or false.')
        source, target = names.find(link.get("from")), names.find(link.get("to"))
        if source == target:
            raise InputError(f"{source!r} is linked to itself. Remove that link.")
        yield Link(source, target, _degrees(link.get("yaw")), forbid)


def _of_tour(scenes: dict[str, dict[str, Any]], names: Names, is_marzipano: bool) -> Iterator[Link]:
    spots, to, unit = (
        ("linkHotspots", "target", 180 / math.pi) if is_marzipano else ("hotSpots", "sceneId", 1.0)
    )

    @functools.cache
    def name_of(key: str) -> str:
        if key not in scenes:
            raise InputError(f"a hotspot leads to {key[:200]!r}, which is not one of its scenes.")
        scene = scenes[key]
        picture = unquote(_text(scene.get("panorama")).partition("?")[0][: LONGEST_LOOSE_NAME + 1])
        # Marzipano's ids are a number and the file's name.
        return names.find(
            picture, *[re.sub(r"^\d+-", "", key)] * is_marzipano, key, scene.get("name"), scene.get("title")
        )

    for key, scene in scenes.items():
        for spot in _objects(scene.get(spots) or [], spots):
            if spot.get(to) is not None and (target := _text(spot[to])) != key:
                yield Link(name_of(key), name_of(target), _degrees(spot.get("yaw"), unit))


def links_of(content: Any, names: Sequence[str]) -> list[Link]:
    known, content = Names(names), {"links": content} if isinstance(content, list) else content
    scenes = content.get("scenes") if isinstance(content, dict) else None
    if isinstance(content, dict) and "links" in content:
        found = _own(content["links"], known)
    elif isinstance(scenes, dict):
        found = _of_tour(dict(zip(scenes, _objects([*scenes.values()], "scenes"), strict=True)), known, False)
    elif isinstance(scenes, list):
        found = _of_tour({_text(scene.get("id")): scene for scene in _objects(scenes, "scenes")}, known, True)
    else:
        raise InputError(
            f"it holds no links. Give {_SHAPE}, a Pannellum configuration or Marzipano's data.js."
        )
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
    return links


def read_script(path: Path) -> Any:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise TooLargeError(f"it is over {MAX_BYTES // 10**6} MB. Leave out any pictures that it embeds.")
    return parse_script(read_text(path))


def read_links(path: Path, names: Sequence[str]) -> list[Link]:
    try:
        return links_of(read_script(path), names)
    except InputError as error:
        raise type(error)(f"{path}: {str(error).removeprefix(f'{path} ')}") from None
