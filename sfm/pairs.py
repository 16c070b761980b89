"""Choosing which pairs to match."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from sccm.base.errors import InputError
from sccm.base.files import read_text
from sccm.geometry.sphere import to_rays
from sccm.sfm.features import Features
from sccm.sfm.image_files import PICTURE_SUFFIXES, comparable
from sccm.sfm.retrieval import descriptors_of, most_alike

STRATEGIES = ("auto", "all", "sequential", "gps", "retrieval")
ALL_UP_TO = 12
MOST_WORDS = 64  # of a line in a pair list that may belong to its names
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


def _pair_in(line: str, numbers: dict[str, int]) -> tuple[int, int] | None:
    """Two names side by side, after a row number or a score if any. Names may hold spaces and commas themselves."""
    gaps = list(itertools.islice(re.finditer(r"[\s,;]+|$", line), MOST_WORDS))
    starts = [0, *(gap.end() for gap in gaps)]

    def names_from(word: int) -> Iterator[tuple[int, int]]:
        """The number of each name that starts at a word, and the word after it."""
        for last in range(word, len(gaps)):
            if (name := comparable(line[starts[word] : gaps[last].start()].strip("\"'"))) in numbers:
                yield numbers[name], last + 1

    numbered = re.fullmatch(r"[\"']?\d*(\.\d+|[.):])?[\"']?", line[: gaps[0].start()])
    for first, word in itertools.chain(names_from(0), names_from(1) if numbered else ()):
        for second, after in names_from(word):
            if not _names_a_picture(line[starts[after] :].partition("#")[0]):
                return first, second
    return None


def _names_a_picture(text: str) -> bool:
    return any(suffix in text.lower() for suffix in PICTURE_SUFFIXES)


def read_list(path: Path, names: Sequence[str], skipped: Sequence[str] = ()) -> Pairs:
    """Two names a line, as hloc writes them, or as a spreadsheet does. Pairs with a skipped file are dropped."""
    numbers = {comparable(name): -1 for name in skipped} | {
        comparable(name): at for at, name in enumerate(names)
    }
    pairs = list[tuple[int, int]]()
    for number, line in enumerate((line.strip() for line in read_text(path).split("\n")), 1):
        if pair := _pair_in(line, numbers):
            pairs.append(pair)
        elif line.strip(",;") and not line.startswith("#") and (pairs or _names_a_picture(line)):
            raise InputError(
                f"{path}, line {number}: {line[:200]!r} is not two of the folder's pictures. "
                f"Name them relative to the folder, like {names[0]!r}."
            )
    if not (usable := _ordered(pair for pair in pairs if min(pair) >= 0)):
        raise InputError(f"{path} lists no pair of usable pictures. Give two names a line.")
    return usable


def listed(path: Path, names: Sequence[str]) -> list[tuple[str, str]]:
    return [(names[a], names[b]) for a, b in sorted(read_list(path, names))]
