"""Finding the picture that a name in a user's file means."""

import re
from collections import defaultdict
from collections.abc import Sequence

from sccm.base.errors import InputError, TooLargeError
from sccm.sfm.reading.image_files import PICTURE_SUFFIXES, comparable

# Finding a name that is not spelt exactly is slow, so there are limits on one and on all of them, in characters.
LONGEST_LOOSE_NAME, MAX_LOOSE_TEXT = 1000, 1_500_000
_PUNCTUATION = re.compile(r"(?<!\d)[\W_]+|[\W_]+(?!\d)")


def text_of(value: object) -> str:
    return str(value) if isinstance(value, str | int) else ""


def _parts(name: str) -> tuple[list[str], str, str]:
    """Its folders, its file's name, and that without a picture's suffix; all in lower case."""
    *folders, last = comparable(name).casefold().rstrip("/").split("/")
    stem, dot, suffix = last.rpartition(".")
    return folders, last, stem if stem and dot + suffix in PICTURE_SUFFIXES else last


def _slug(text: str) -> str:
    return re.sub(r"[\W_]+", "-", _PUNCTUATION.sub("", text))


class Names:
    """Finds a picture by its name; or, if that tells one alone, without its folder, suffix, case or punctuation.

    A name may have folders that no picture is in, as on a web server. Those that any picture is in must be its own.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._known = names, {name: frozenset([name]) for name in names}
        self._index, self._loose_text = defaultdict[tuple[str, str], set[str]](set), 0

    def _make_index(self) -> None:
        for name in self._names:
            folders, last, stem = _parts(name)
            keys = {
                "exact": comparable(name),
                "path": "/".join([*folders, last]),
                "file": last,
                "stem": _slug(stem),
                "flat": _slug("/".join([*folders, stem])),
            }
            for key in (*keys.items(), *(("folder", _slug(folder)) for folder in folders)):
                self._index[key].add(name)

    def _having(self, kind: str, value: str) -> set[str]:
        return self._index.get((kind, value), set()) if value else set()

    def _search(self, given: str) -> set[str]:
        if len(given := given.strip()) > LONGEST_LOOSE_NAME:
            return set()
        folders, last, stem = _parts(given)
        self._loose_text += max(len(given), 30) * (1 + len(folders) // 8)
        if self._loose_text > MAX_LOOSE_TEXT:
            raise TooLargeError(
                "too many of its names are not spelt as the pictures are. Give their exact names."
            )
        if not self._index:
            self._make_index()
        within = [found for folder in folders if (found := self._having("folder", _slug(folder)))]
        endings = ("/".join([*folders[start:], last]) for start in range(len(folders) + (not within)))
        for found in (
            self._having("exact", comparable(given)),
            *(self._having("path", it) for it in endings),
        ):
            if found:
                return found
        for kind, value in (("file", last), ("stem", _slug(stem)), ("flat", _slug(stem))):
            if (
                found := set.intersection(self._having(kind, value), *within)
                if within
                else self._having(kind, value)
            ):
                return found
        return set()

    def candidates(self, given: str) -> frozenset[str]:
        """The pictures that it could mean."""
        if given not in self._known:
            self._known[given] = frozenset(found := self._search(given))
            self._loose_text += len(found)
        return self._known[given]

    def find(self, *tries: object) -> str:
        """The first of the `tries` that fits any picture decides. Later ones only choose among those that it fits."""
        texts, left = [*filter(None, map(text_of, tries))], frozenset[str]()
        for given in texts:
            found = self.candidates(given)
            if len(left := left & found or left or found) == 1:
                return next(iter(left))
        if not texts:
            raise InputError('a link lacks a picture\'s name. Each needs "from" and "to".')
        if left:
            first, second = sorted(left)[:2]
            raise InputError(
                f"{texts[0][:200]!r} is not the name of one picture alone: it fits {first!r} and {second!r}. "
                "Give its folder and its suffix too."
            )
        example = f", like {self._names[0]!r}" if self._names else ""
        raise InputError(
            f"{texts[0][:200]!r} is not the name of one of the pictures. Name them relative to their folder{example}."
        )
