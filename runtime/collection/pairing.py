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


def _readings(line: str) -> Iterator[tuple[str, str]]:
    """Every way of cutting a line in two, since names may hold spaces and commas themselves."""
    for found in re.finditer(r"\s*[,;\t]\s*|\s+", line):
        first, second = (part.strip().strip("\"'") for part in (line[: found.start()], line[found.end() :]))
        yield first, second


def read_list(path: Path, names: Sequence[str], skipped: Sequence[str] = ()) -> Pairs:
    """Two names a line, as hloc writes them, or as a spreadsheet does. Pairs with a skipped file are dropped."""
    numbers = {comparable(name): -1 for name in skipped} | {
        comparable(name): at for at, name in enumerate(names)
    }
    lines = [
        (at, comparable(line.strip().rstrip(",;"))) for at, line in enumerate(read_text(path).split("\n"), 1)
    ]
    pairs, may_be_header = [], True
    for number, line in lines:
        cuts = [(comparable(a), comparable(b)) for a, b in _readings(line)]
        if known := [(numbers[a], numbers[b]) for a, b in cuts if a in numbers and b in numbers]:
            pairs.append(known[0])
        elif not line or line.startswith("#") or line.lower().startswith("sep="):
            continue
        elif not may_be_header or any(suffix in line.lower() for suffix in PICTURE_SUFFIXES):
            raise InputError(
                f"{path}, line {number}: {line[:200]!r} is not two of the folder's pictures. "
                f"Name them relative to the folder, like {names[0]!r}."
            )
        may_be_header = False
    if not (usable := _ordered(pair for pair in pairs if min(pair) >= 0)):
        raise InputError(f"{path} lists no pair of usable pictures. Give two names a line.")
    return usable
