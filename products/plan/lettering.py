"""Fitting a room's names and sizes inside its outline on the page. Lengths are in millimetres."""

import textwrap
from collections.abc import Iterator, Sequence

import numpy as np
import shapely

from sccm.products.plan.shapes import Text, text_width

SMALLEST = 2.0  # the least size that is readable in print
FACT_SHARE, LEADING, MARGIN = 0.75, 1.25, 0.5
Row = tuple[str, float]  # a line, and its size


def _layouts(name: str, facts: Sequence[str], largest: float) -> Iterator[tuple[list[Row], int, bool]]:
    """The best first: the rows, how many of them are the name, and whether they read upward."""
    wraps = dict.fromkeys(
        tuple(
            textwrap.wrap(
                name,
                -(-len(name) // count) + slack,
                break_long_words=len(name.split()) == 1 and len(name) > 24,
            )
        )
        for count, slack in ((1, 1), (2, 3), (3, 3), (5, 3))
    )
    sizes = np.linspace(largest, SMALLEST, 4).tolist()
    for skipped, upward in ((0, False), (0, True), (1, False), (1, True), (2, False), (2, True)):
        for size in sizes:
            for lines in wraps:
                rest = [(fact, max(SMALLEST, FACT_SHARE * size)) for fact in facts[skipped:]]
                yield [(line, size) for line in lines] + rest, len(lines), upward


def fitted_label(
    outline: shapely.Geometry,
    name: str,
    facts: Sequence[str],
    near: complex,
    largest: float,
    obstacles: shapely.Geometry,
    colours: tuple[str, str],
) -> tuple[list[Text], shapely.Polygon] | None:
    """The texts and their box, clear of the obstacles if they can be. None if the name alone does not fit.

    Where room is short, the text shrinks, turns upward, and then loses its facts from the first on.
    To clear an obstacle, it only shrinks.
    """
    left, top, right, bottom = outline.bounds
    x, y = (part.ravel() for part in np.meshgrid(np.linspace(left, right, 25), np.linspace(top, bottom, 25)))
    places = (x + 1j * y)[shapely.contains_xy(outline, x, y)]
    places = places[np.argsort(np.abs(places - near), kind="stable")]
    shapely.prepare([outline, obstacles])
    covered, kept = None, None  # the first that fits at all, and its facts and direction
    for rows, count, upward in _layouts(name, facts, largest):
        if covered and (len(rows) - count, upward) != kept:
            break
        width, height = (
            max((text_width(*row) for row in rows), default=0),
            LEADING * sum(size for _, size in rows),
        )
        half = (complex(height, width) if upward else complex(width, height)) / 2 + MARGIN * (1 + 1j)
        if 2 * half.real > right - left or 2 * half.imag > bottom - top:
            continue
        boxes = shapely.box(
            (places - half).real, (places - half).imag, (places + half).real, (places + half).imag
        )
        if not len(inside := np.flatnonzero(shapely.contains(outline, boxes))):
            continue
        best = inside[np.argmin(shapely.intersects(obstacles, boxes[inside]))]
        down, texts = 1 if upward else 1j, []
        at = places[best] - down * height / 2
        for number, (line, size) in enumerate(rows):
            at += down * LEADING * size
            texts.append(Text(at - down * 0.3 * size, line, size, colours[number >= count], upward=upward))
        if not obstacles.intersects(boxes[best]):
            return texts, boxes[best]
        covered, kept = covered or (texts, boxes[best]), (len(rows) - count, upward)
    return covered
