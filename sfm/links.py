"""Reading the links that a user gives: our own JSON, a Pannellum configuration or Marzipano's data.js."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

from sccm.base.errors import InputError, TooLargeError
from sccm.base.files import read_text
from sccm.sfm.image_files import PICTURE_SUFFIXES, comparable

MAX_BYTES = 20_000_000
_SHAPE = '{"links": [{"from": NAME, "to": NAME, "yaw": DEGREES}]}'
_LOOSE = re.compile(
    r"""("(?:[^"\\]|\\.)*+")|'((?:[^'\\]|\\.)*+)'|//[^\n]*|/\*.*?(?:\*/|$)|([A-Za-z_$][\w$]*+)(\s*+:)?""",
    re.S,
)
_LAST_COMMA = re.compile(r"""("(?:[^"\\]|\\.)*+")|,\s*+(?=[\]}])""")


@dataclass(frozen=True)
class Link:
    source: str
    target: str
    yaw: float | None = None  # the longitude in the source at which the target lies, in degrees
    forbid: bool = False

    def stored(self) -> dict[str, Any]:
        more = {"forbid": True} if self.forbid else {} if self.yaw is None else {"yaw": self.yaw}
        return {"from": self.source, "to": self.target} | more


def _slug(text: str) -> str:
    path = PurePosixPath(comparable(text))
    return re.sub(
        r"(?<!\d)[\W_]+|[\W_]+(?!\d)",
        "",
        (path.stem if path.suffix.lower() in PICTURE_SUFFIXES else path.name).casefold(),
    )


class Names:
    """Finds a picture by its name; or, if that tells one alone, without its folder, suffix, case or punctuation."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._found = names, defaultdict[str, set[str]](set)
        for name in names:
            for spelling in self._spellings(name):
                self._found[spelling].add(name)

    @staticmethod
    def _spellings(name: str) -> list[str]:
        exact = comparable(name)
        return [f"={exact}", f"~{exact.casefold()}", f"/{PurePosixPath(exact).name.casefold()}", _slug(name)]

    def find(self, *tries: object) -> str:
        given = [str(each).strip() for each in tries if isinstance(each, str | int) and str(each)]
        for spelling in (spelling for each in given for spelling in self._spellings(each)):
            if spelling and len(found := self._found.get(spelling, set())) == 1:
                return next(iter(found))
        if not given:
            raise InputError(f"a link lacks a picture's name. The form is {_SHAPE}.")
        raise InputError(
            f"{given[0][:200]!r} is not the name of one of the pictures. Name them relative to their folder, "
            f"like {self._names[0]!r}."
        )


def _as_json(match: re.Match[str]) -> str:
    quoted, single, word, colon = match.groups()
    if single is not None:
        return (
            '"' + re.sub(r'\\.|"', lambda part: {"\\'": "'", '"': '\\"'}.get(part[0], part[0]), single) + '"'
        )
    return quoted or (f'"{word}":' if colon else word or "")


def parse_script(text: str) -> Any:
    """JSON, or the object that a script holds, with JavaScript's comments, quotes and commas. Nothing is run."""
    try:
        try:
            return json.loads(text)
        except ValueError:
            plain = _LAST_COMMA.sub(lambda match: match[1] or "", _LOOSE.sub(_as_json, text))
            return json.JSONDecoder().raw_decode(plain, max(plain.find("{"), 0))[0]
    except (ValueError, RecursionError) as error:
        raise InputError(f"it cannot be read as JSON ({error}). The form is {_SHAPE}.") from None


def _degrees(value: Any, unit: float = 1.0) -> float | None:
    if value is None or value == "":
        return None
    try:
        degrees = math.nan if isinstance(value, bool) else float(value) * unit
    except (TypeError, ValueError, OverflowError):
        degrees = math.nan
    if not abs(degrees) <= 720:
        raise InputError(f"{str(value)[:50]!r} is no yaw. Give degrees from -180 to 180, or leave it out.")
    return (degrees + 180) % 360 - 180


def _objects(value: Any, what: str) -> list[dict[str, Any]]:
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        raise InputError(f'"{what}" must be a list of objects.')
    return value


def _own(links: Any, names: Names) -> Iterator[Link]:
    for link in _objects(links, "links"):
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

    def name_of(key: str) -> str:
        if key not in scenes:
            raise InputError(f"a hotspot leads to {key[:200]!r}, which is not one of its scenes.")
        scene = scenes[key]
        picture = unquote(str(scene.get("panorama", "")).partition("?")[0])
        # Marzipano's ids are a number and the file's name.
        return names.find(
            picture, *[re.sub(r"^\d+-", "", key)] * is_marzipano, key, scene.get("name"), scene.get("title")
        )

    for key, scene in scenes.items():
        for spot in _objects(scene.get(spots) or [], spots):
            if spot.get(to) is not None and (target := str(spot[to])) != key:
                yield Link(name_of(key), name_of(target), _degrees(spot.get("yaw"), unit))


def links_of(content: Any, names: Sequence[str]) -> list[Link]:
    known, content = Names(names), {"links": content} if isinstance(content, list) else content
    scenes = content.get("scenes") if isinstance(content, dict) else None
    if isinstance(content, dict) and "links" in content:
        links = list(_own(content["links"], known))
    elif isinstance(scenes, dict):
        links = list(
            _of_tour(dict(zip(scenes, _objects([*scenes.values()], "scenes"), strict=True)), known, False)
        )
    elif isinstance(scenes, list):
        links = list(
            _of_tour({str(scene.get("id")): scene for scene in _objects(scenes, "scenes")}, known, True)
        )
    else:
        raise InputError(
            f"it holds no links. Give {_SHAPE}, a Pannellum configuration or Marzipano's data.js."
        )
    wanted, forbidden = (
        {frozenset((it.source, it.target)) for it in links if it.forbid == side} for side in (False, True)
    )
    if both := sorted(map(sorted, wanted & forbidden)):
        raise InputError(
            f"{both[0][0]!r} and {both[0][1]!r} are both linked and forbidden. Remove one of the two."
        )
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
