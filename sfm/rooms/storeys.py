"""Storeys: those that the views' heights show, and those that folders are named for."""

import re
from collections.abc import Iterable
from pathlib import PurePosixPath

import numpy as np

from sccm.geometry.sphere import Array

# In camera heights. A low storey of 2.45 m is 1.4 of them on a tall tripod.
STOREY_APART, ON_THE_FLOOR = 1.4, 0.45
MOST_ON_A_STAIR = 2  # views at one height between two storeys. More stand on a floor of their own.
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth")
_FLOOR = r"(?:floor|storey|story|level|etage|étage|piso|planta|piano|stock|og|fl|f|l)"
_NAMED = {
    r"basement|cellar|lower ground|keller|ug|sous sol|sótano": -1.0,
    r"ground|main|downstairs|erdgeschoss|eg|rdc|rez de chaussée|planta baja|gf": 0.0,
    r"lower": -0.5,
    r"upstairs|upper|obergeschoss|og|étage|planta alta": 1.5,
    r"top|attic|loft|dachgeschoss|dg": 1000.0,
}


def storeys_of(drops: Array) -> tuple[Array, Array]:
    """Each view's storey, and each storey's drop, the lowest first. Views on a stair go to the nearer."""
    levels, left = list[float](), drops
    while len(left):
        crowd = (np.abs(left[:, None] - left[:: 1 + len(left) // 200]) < 0.2).sum(1)
        level = float(np.median(together := left[np.abs(left - left[crowd.argmax()]) < 0.2]))
        if len(together) > MOST_ON_A_STAIR or all(abs(level - other) > STOREY_APART for other in levels):
            levels.append(level)
        left = left[np.abs(left - level) > (ON_THE_FLOOR if level in levels else 0.2)]
    ordered = np.sort(levels)[::-1]
    return np.abs(drops[:, None] - ordered).argmin(1), ordered


def _title(folder: str) -> str:
    words = re.sub(r"_+|(?<=\w)-(?=\w)", " ", folder).strip()
    return words[:1].upper() + words[1:]


def _height(folder: str) -> float | None:
    """It only orders the floors, since the first floor is the ground floor in some countries."""
    words = _title(folder).casefold()
    for number, ordinal in enumerate(_ORDINALS, 1):
        words = words.replace(ordinal, str(number))
    for names, height in _NAMED.items():
        if re.fullmatch(rf"(?:\d+\W* )?(?:{names})(?: {_FLOOR})?", words):
            return height
    found = re.fullmatch(
        rf"{_FLOOR} ?(-?\d{{1,2}})|(?:\d+\W* )?(-?\d{{1,2}})(?:st|nd|rd|th|er|e|\.)? ?{_FLOOR}", words
    )
    return float(found[1] or found[2]) if found else None


def folder_storeys(pictures: Iterable[str]) -> dict[str, tuple[int, str]]:
    """The storey and its title for each picture in a folder named for a floor, if two floors or more are."""
    found = {
        picture: (height, _title(folder))
        for picture in pictures
        for folder in PurePosixPath(picture).parent.parts
        if (height := _height(folder)) is not None
    }
    if len(heights := sorted({height for height, _ in found.values()})) < 2:
        return {}
    below = sum(height <= -1 for height in heights)
    return {picture: (heights.index(height) - below, title) for picture, (height, title) in found.items()}
