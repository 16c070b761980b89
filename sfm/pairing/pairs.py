"""Choosing which pairs to match."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from sccm.base.errors import InputError, TooLargeError
from sccm.base.files import read_text
from sccm.geometry.sphere import to_rays
from sccm.sfm.pairing.retrieval import descriptors_of, most_alike
from sccm.sfm.reading.features import Features
from sccm.sfm.reading.image_files import PICTURE_SUFFIXES, comparable

STRATEGIES = ("auto", "all", "sequential", "gps", "retrieval")
ALL_UP_TO = 12
MOST_WORDS = 64  # of a line in a pair list that may belong to its names
MAX_LIST_BYTES, MAX_LIST_LINES = 10_000_000, 200_000
_GAP = re.compile(r"([\s,;]+)")
_NUMBER = re.compile(r"[\"']?\d*+(\.\d++|[.):])?[\"']?")
_SUFFIX = re.compile("|".join(map(re.escape, sorted(PICTURE_SUFFIXES))), re.IGNORECASE)
Pairs = set[tuple[int, int]]


def _ordered(pairs: Iterator[tuple[int, int]]) -> Pairs:
    return {(min(a, b), max(a, b)) for a, b in pairs if a != b}


def sequential(count: int, neighbours: int) -> Pairs:
    return {(a, b) for a in range(count) for b in range(a + 1, min(a + 1 + neighbours, count))}


def by_gps(features: Sequence[Features], neighbours: int) -> Pairs:
    located = [index for index, image in enumerate(features) if image.gps.size]
    if len(located) < 2:
        return set()
    on_globe = to_rays(np.array([features[index].gps[::-1] for index in located]) / [180, 90])
    nearest = KDTree(on_globe).query(on_globe, min(neighbours + 1, len(located)))[1]
    return _ordered((a, located[b]) for a, row in zip(located, nearest, strict=True) for b in row)


def by_retrieval(features: Sequence[Features], neighbours: int) -> Pairs:
    return most_alike(descriptors_of(features), neighbours)


def opening(features: Sequence[Features], neighbours: int) -> Pairs:
    """The part of `auto` that is matched before anything is known."""
    half = max(1, neighbours // 2)
    return sequential(len(features), max(1, half - 1)) | by_retrieval(features, half) | by_gps(features, half)


def choose(strategy: str, features: Sequence[Features], neighbours: int) -> Pairs:
    if strategy == "all" or (strategy == "auto" and len(features) <= ALL_UP_TO):
        return set(itertools.combinations(range(len(features)), 2))
    if strategy == "sequential":
        return sequential(len(features), neighbours)
    if strategy == "retrieval":
        return by_retrieval(features, neighbours)
    near = by_gps(features, neighbours)
    if strategy == "auto":
        return near | sequential(len(features), max(1, neighbours - 1)) | by_retrieval(features, neighbours)
    if not near:
        raise InputError("Fewer than two of the pictures have a GPS position. Choose other --pairs.")
    return near


def first_and_reserve(
    strategy: str | Path, features: Sequence[Features], neighbours: int, is_cached: Callable[[int, int], bool]
) -> tuple[Pairs, Pairs | None]:
    """The pairs to start with, and for `auto` those to fall back on. A pair list has neither."""
    if isinstance(strategy, Path):
        return set(), None
    if strategy != "auto" or len(features) <= ALL_UP_TO:
        return choose(strategy, features, neighbours), None
    reserve = choose(strategy, features, neighbours)
    return opening(features, neighbours) | {pair for pair in reserve if is_cached(*pair)}, reserve


def numbered(pairs: Sequence[tuple[str, str]], names: Sequence[str]) -> Pairs:
    """Those of which both pictures are among the names."""
    numbers = {name: view for view, name in enumerate(names)}
    return _ordered((numbers[a], numbers[b]) for a, b in pairs if a in numbers and b in numbers)


class _Lines:
    """Finds two names side by side, after a row number or a score if any. Names may hold spaces and commas themselves."""

    def __init__(self, numbers: dict[str, int]) -> None:
        self._numbers = numbers
        self._beginnings = {name[: gap.start()] for name in numbers for gap in _GAP.finditer(name)}

    def _names_from(self, parts: list[str], first: int) -> Iterator[tuple[int, int]]:
        """The number of each name that starts at a word, and the word after it. `parts` are words and gaps in turn."""
        for end in range(first + 1, len(parts) + 1, 2):
            text = "".join(parts[first:end]).lstrip("\"'").removeprefix("./")
            if (number := self._numbers.get(text.rstrip("\"'"))) is not None:
                yield number, end + 1
            if text not in self._beginnings:
                return

    def pair_in(self, line: str) -> tuple[int, int] | None:
        parts = _GAP.split(line, MOST_WORDS)
        for start in (0, 2):
            for first, word in self._names_from(parts, start):
                for second, after in self._names_from(parts, word):
                    if not _SUFFIX.search("".join(parts[after:]).partition("#")[0]):
                        return first, second
            if not _NUMBER.fullmatch(parts[0]):
                break
        return None


def read_list(path: Path, names: Sequence[str], skipped: Sequence[str] = ()) -> Pairs:
    """Two names a line, as hloc writes them, or as a spreadsheet does. Pairs with a skipped file are dropped."""
    is_large = path.is_file() and path.stat().st_size > MAX_LIST_BYTES
    if is_large or (text := read_text(path)).count("\n") > MAX_LIST_LINES:
        raise TooLargeError(
            f"{path} is over {MAX_LIST_BYTES // 10**6} MB or {MAX_LIST_LINES:,} lines. "
            "List fewer pairs, or choose them with --pairs retrieval or --pairs all."
        )
    reader = _Lines(
        {comparable(name): -1 for name in skipped} | {comparable(name): at for at, name in enumerate(names)}
    )
    pairs = list[tuple[int, int]]()
    for number, line in enumerate((comparable(line.strip()) for line in text.split("\n")), 1):
        if pair := reader.pair_in(line):
            pairs.append(pair)
        elif line.strip(",;") and not line.startswith("#") and (pairs or _SUFFIX.search(line)):
            raise InputError(
                f"{path}, line {number}: {line[:200]!r} is not two of the folder's pictures. "
                f"Name them relative to the folder, like {names[0]!r}."
            )
    if not (usable := _ordered(pair for pair in pairs if min(pair) >= 0)):
        raise InputError(f"{path} lists no pair of usable pictures. Give two names a line.")
    return usable


def listed(path: Path, names: Sequence[str]) -> list[tuple[str, str]]:
    return [(names[a], names[b]) for a, b in sorted(read_list(path, names))]
