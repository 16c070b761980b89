"""Choosing which pairs to match."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from sccm.base.errors import InputError
from sccm.base.files import read_text
from sccm.geometry.sphere import Array, to_rays, unit
from sccm.runtime.collection.catalogue import PICTURE_SUFFIXES, comparable
from sccm.runtime.collection.records import Summary

STRATEGIES = ("auto", "all", "sequential", "gps", "retrieval")
ALL_UP_TO = 12
MOST_WORDS = 64  # of a line in a pair list that may belong to its names
Pairs = set[tuple[int, int]]


def _ordered(pairs: Iterator[tuple[int, int]]) -> Pairs:
    return {(min(a, b), max(a, b)) for a, b in pairs if a != b}


def sequential(count: int, neighbours: int) -> Pairs:
    return {(a, b) for a in range(count) for b in range(a + 1, min(a + 1 + neighbours, count))}


def by_gps(images: Sequence[Summary], neighbours: int) -> Pairs:
    located = [index for index, image in enumerate(images) if image.gps.size]
    if len(located) < 2:
        return set()
    on_globe = to_rays(np.array([images[index].gps[::-1] for index in located]) / [180, 90])
    nearest = KDTree(on_globe).query(on_globe, min(neighbours + 1, len(located)))[1]
    return _ordered((a, located[b]) for a, row in zip(located, nearest, strict=True) for b in row)


def descriptors_of(images: Sequence[Summary]) -> Array:
    """What all the images share is taken out, so that what tells places apart is left."""
    descriptors = np.array([image.descriptor for image in images])
    return unit(descriptors - descriptors.mean(0))


def by_retrieval(images: Sequence[Summary], neighbours: int) -> Pairs:
    descriptors = descriptors_of(images)
    return _ordered(
        (a, int(b))
        for a, row in enumerate(descriptors)
        for b in np.argsort(-(descriptors @ row))[: neighbours + 1]
    )


def opening(images: Sequence[Summary], neighbours: int) -> Pairs:
    """The part of `auto` that is matched before anything is known."""
    half = max(1, neighbours // 2)
    return sequential(len(images), max(1, half - 1)) | by_retrieval(images, half) | by_gps(images, half)


def choose(strategy: str, images: Sequence[Summary], neighbours: int) -> Pairs:
    if strategy == "all" or (strategy == "auto" and len(images) <= ALL_UP_TO):
        return set(itertools.combinations(range(len(images)), 2))
    if strategy == "sequential":
        return sequential(len(images), neighbours)
    if strategy == "retrieval":
        return by_retrieval(images, neighbours)
    near = by_gps(images, neighbours)
    if strategy == "auto":
        return near | sequential(len(images), max(1, neighbours - 1)) | by_retrieval(images, neighbours)
    if not near:
        raise InputError("Fewer than two of the pictures have a GPS position. Choose other --pairs.")
    return near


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
