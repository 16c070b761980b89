"""Telling pictures that only have a panorama's shape: two fisheyes, two eyes of a stereo pair, or a cube's faces."""

import cv2
import numpy as np

from sccm.base.errors import InputError
from sccm.geometry.sphere import Array, resize

ROWS = 128
LENS_RADII = np.arange(0.8, 1.15, 0.03)  # in half heights
BLANK_LEVELS = 24  # flare lights the corners a little
LENS_EDGE_SHARE = 0.4  # at night, much of a lens's rim is as dark as the corners
ALIKE = 0.6
MIN_DISPARITY_DEGREES = 0.08
CUBE_GRIDS = ((2, 3), (3, 2), (1, 6), (6, 1))  # rows and columns of faces
SEAM_LEVELS = 10
EDGE_SAMPLES, LEAST_FOLDED_EDGES = 16, 7


def _has_two_lenses(grey: Array) -> bool:
    """Two discs on a blank ground. Dark poles end along rows, and so cross these circles only here and there."""
    angles = np.radians(np.add.outer([0, 90, 180, 270], np.arange(20, 71, 2.5))).ravel()

    def around(radii: Array) -> tuple[Array, Array]:
        """(lens, radius, angle) brightness, and whether the frame holds it."""
        x, y = (
            np.rint((np.outer(radii, way(angles)) + 1) * ROWS / 2 - 0.5).astype(int)
            for way in (np.cos, np.sin)
        )
        inside = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < ROWS)
        x, y = x.clip(0, ROWS - 1), y.clip(0, ROWS - 1)
        return np.stack([grey[y, x], grey[y, x + ROWS]]), inside

    ground = np.median(around(np.array([1.25, 1.33]))[0])
    (within, _), (beyond, framed) = around(LENS_RADII - 0.09), around(LENS_RADII + 0.03)
    within, beyond = np.abs(within - ground), np.abs(beyond - ground)
    blank, edged = (
        (test & framed).sum(-1) / framed.sum(-1)
        for test in (beyond < BLANK_LEVELS, within > 2.5 * beyond + 8)
    )
    return bool(((blank > 0.9) & (edged > LENS_EDGE_SHARE)).all(0).any())


def _likeness(first: Array, second: Array) -> float:
    """The correlation of level edges, which a sideways disparity hardly moves. Whole bands do not count."""
    slopes = [np.diff(resize(part, 32, 32)[1:-1], axis=0) for part in (first, second)]
    a, b = (np.tanh((slope - slope.mean(1, keepdims=True)) / 12) for slope in slopes)
    best = max(float((a * np.roll(b, shift, 1)).mean()) for shift in (-1, 0, 1))
    return best / (float(np.sqrt((a * a).mean() * (b * b).mean())) + 1e-3)


def _is_stacked(grey: Array) -> bool:
    """A test pattern repeats at other distances too."""
    top, middle, bottom = (grey[start : start + ROWS // 2] for start in (0, ROWS // 4, ROWS // 2))
    return (alike := _likeness(top, bottom)) > ALIKE and _likeness(top, middle) < alike - 0.3


def _is_side_by_side(small: Array, grey: Array) -> bool:
    """A symmetric hall has like halves too. But theirs are equal, or differ up and down as well as sideways."""
    if _likeness(*np.hsplit(small, 2)) < ALIKE:
        return False
    left, right = map(np.ascontiguousarray, np.hsplit(grey, 2))
    corners = cv2.goodFeaturesToTrack(left, 300, 0.02, len(left) / 40)
    if corners is None:
        return False
    moved, found, _ = cv2.calcOpticalFlowPyrLK(left, right, corners, corners.copy(), winSize=(15, 15))
    if found.sum() < 20:
        return False
    places, flow = (part[found > 0] * np.pi / len(left) for part in (corners, moved - corners))
    sideways, upward = np.degrees(np.median(np.abs(flow), 0))
    if sideways < MIN_DISPARITY_DEGREES or upward > 0.25 * sideways:
        return False
    return _is_cut_in_two(grey) or not _follows_a_step(places, flow)


def _is_cut_in_two(grey: Array) -> bool:
    """As two half spheres are, where a hall goes on."""
    middle = len(grey)
    jumps = np.abs(np.diff(grey[:, middle - 7 : middle + 7].astype(np.float32))).mean(0)
    return bool(jumps[6] > 4 * np.median(jumps) + 4)


def _follows_a_step(places: Array, flow: Array) -> bool:
    """Whether a level step explains the flow better than a disparity does. Both are (N, 2) radians.

    Off its centre, a symmetric hall's halves are one view from two spots.
    """
    longitude, latitude = (places - np.pi / 2).T
    bearing = longitude - np.linspace(0, np.pi, 60)[:, None]
    east, south = np.sin(bearing) / np.cos(latitude), np.cos(bearing) * np.sin(latitude)
    misses = np.abs(flow[:, 1] * east - flow[:, 0] * south) / (np.hypot(east, south) + 1e-6)
    return bool(np.sqrt(misses).mean(1).min() < 0.92 * np.sqrt(np.abs(flow[:, 1])).mean())


def _cell_edges(grey: Array, rows: int, columns: int, inset: int) -> list[Array]:
    """The top, bottom, left and right of each cell of a grid, so many pixels inside it."""

    def sides(picture: Array, across: int, along: int) -> Array:
        borders = np.arange(across + 1) * len(picture) / across
        at = np.r_[np.ceil(borders[:-1]) + inset, np.floor(borders[1:]) - 1 - inset].astype(int)
        lines = picture[at.clip(0, len(picture) - 1)].astype(np.float32, order="C")
        return resize(lines, 2 * across, along * EDGE_SAMPLES).reshape(2, across, along, -1)

    return [*sides(grey, rows, columns), *sides(grey.T, columns, rows)]


def _is_folded(grey: Array, rows: int, columns: int) -> bool:
    """Whether the edges of a grid's cells go on at other cells' edges, and not where a panorama's would.

    Those of a symmetric place match each other too, but no worse further inside the cells.
    """
    top, bottom, left, right = sides = _cell_edges(grey, rows, columns, 1)
    poles = [edge.mean(-1, keepdims=True) + 0 * edge for edge in (top[:1], bottom[-1:])]
    onward = (
        np.r_[poles[0], bottom[:-1]],
        np.r_[top[1:], poles[1]],
        np.roll(right, 1, 0),
        np.roll(left, -1, 0),
    )
    edges, beside, inside = (
        np.concatenate([part.reshape(-1, EDGE_SAMPLES) for part in parts])
        for parts in (sides, onward, _cell_edges(grey, rows, columns, 5))
    )
    misses, further = (
        np.abs(lines[:, None] - np.stack([lines, lines[:, ::-1]])[:, None]).mean(-1).min(0)
        for lines in (edges, inside)
    )
    np.fill_diagonal(misses, np.inf)
    least, partners = misses.min(1), misses.argmin(1)
    goes_on = least + 1 < 0.55 * np.minimum(np.abs(edges - beside).mean(1), edges.std(1))
    diverges = further[np.arange(len(edges)), partners] > 1.2 * least + 0.5
    return bool((goes_on & diverges).sum() >= LEAST_FOLDED_EDGES)


def refuse_cube_map(grey: Array) -> None:
    """Six faces in any order and at any turn, plain or equi-angular."""
    if any(_is_folded(grey, *grid) for grid in CUBE_GRIDS):
        raise InputError(
            "this is a cube map, with six faces side by side, as video sites deliver a sphere (EAC). "
            "Convert it to equirectangular, for example with FFmpeg's v360 filter, or use the camera's own export."
        )


def _seam(pixels: Array) -> tuple[float, float, float]:
    """The jump from the right edge to the left, the usual one beside it, and how alike their details are."""
    edges = resize(np.roll(pixels[:, np.r_[:8, -8:0]].mean(-1, dtype=np.float32), 8, 1), 64, 4)
    before, last, first, after = edges.T
    jump, usual = np.abs(first - last).mean(), max(np.abs(last - before).mean(), np.abs(after - first).mean())
    steps = np.diff(last), np.diff(first)
    likeness = 2 * steps[0] @ steps[1] / (steps[0] @ steps[0] + steps[1] @ steps[1] + 1)
    return float(jump), float(usual), float(likeness)


def is_open_at_seam(pixels: Array) -> bool:
    """Whether the left and right edges plainly show different things. A step in exposure alone does not count."""
    jump, usual, likeness = _seam(pixels)
    return jump > 3 * usual + SEAM_LEVELS and likeness < 0.4


def is_closed_at_seam(pixels: Array) -> bool:
    jump, usual, _ = _seam(pixels)
    return jump < 1.5 * usual + 2


def refuse_other_layouts(pixels: Array) -> None:
    """`pixels` is a whole picture as (H, 2H, 3) RGB."""
    grey = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)
    small = resize(grey, ROWS).astype(np.float32)
    if _has_two_lenses(small):
        raise InputError(
            "this is an unstitched dual-fisheye picture, with two round lens images side by side. "
            "Stitch it with the camera's own software, and export it as equirectangular."
        )
    for name, half, found in (
        ("top-bottom", "upper", _is_stacked(small)),
        ("side-by-side", "left", _is_side_by_side(small, grey)),
    ):
        if found:
            raise InputError(
                f"this is a {name} stereo picture, with a view for each eye. Export it as mono, or crop it to its "
                f"{half} half and, if that covers 360 x 180 degrees, set full_sphere."
            )
    refuse_cube_map(grey)
