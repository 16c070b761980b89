"""Finding what stands still between two panoramas although the camera moved, and so is fixed to the camera.

The ground under a camera that moves has more parallax than anything else. So what is around the nadir and has
none is a vehicle, a tripod or a logo. Elsewhere, what stands still may also be far away, which only the pose can tell.
"""

from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from sccm.geometry import rigid
from sccm.geometry.pose import fit_rotation
from sccm.geometry.sphere import (
    Array,
    cell_centres,
    degrees_between,
    quick_look,
    ray_grid,
    resize,
    row_areas,
    share_of,
    to_rays,
    turned,
)

ROWS = 128
WINDOW = 7  # cells
NOISE = 0.003  # of the squared slope of log brightness
UNDERFOOT_DEGREES = 25
MIN_GAIN, MIN_TURNED_GAIN = 0.5, 1.5  # still cells a column; some turn or other fits a tiled floor by chance
TOWER_DEGREES = 18
MIN_AREA = 0.004  # of the sphere
OUTLINE_COST = 0.12  # for each row by which the outline climbs from a column to the next
_DEGREES = (90 * cell_centres(ROWS)).astype(np.float32)[:, None]  # under the horizon


@dataclass(frozen=True)
class StaticRegions:
    """Maps of A's cells. In B they lie at `rotation` times their rays."""

    rotation: Array
    body: Array  # around the nadir
    others: Array  # anywhere else
    comparison: "_Comparison | None" = field(default=None, repr=False)

    def body_without(self, untold: Array, ahead: Array | None = None) -> Array:
        """The body again, where standing still says nothing in some cells, since scenery would do so too.

        Nor does it of edges that run towards `ahead`, which a step only slides along themselves.
        """
        if self.comparison is None:
            return self.body
        told = ~untold * (1 if ahead is None else (self.comparison.share_across(ahead) / 0.15).clip(0, 1))
        body, gain = _body(replace(self.comparison, still=self.comparison.still * told))
        return np.asarray(_grown(body, 1) & self.body & (gain >= MIN_GAIN))


def _around(values: Array, size: int = WINDOW) -> Array:
    wide = cv2.copyMakeBorder(values, 0, 0, size, size, cv2.BORDER_WRAP)
    return np.asarray(cv2.blur(wide, (size, size))[:, size:-size])


def _grown(cells: Array, reach: int) -> Array:
    return _around(cells.astype(np.float32), 2 * reach + 1) > 1e-3


def _slopes(grey: Array) -> tuple[Array, Array]:
    wide = cv2.copyMakeBorder(np.log(grey.astype(np.float32) + 20), 0, 0, 1, 1, cv2.BORDER_WRAP)
    east, south = (cv2.Sobel(wide, cv2.CV_32F, *order, scale=1 / 4)[:, 1:-1] for order in ((1, 0), (0, 1)))
    return east / row_areas(ROWS)[:, None].clip(0.4), south


@dataclass(frozen=True)
class _Comparison:
    """Evidence from 0 to 1 for each cell. A plain one gives none."""

    still: Array
    moved: Array
    plain: Array  # bool: in both, and of one brightness
    alike: Array  # bool: its edges coincide, if only along one direction
    # Of the two pictures' slopes: east by east, south by south, east by south.
    moments: tuple[Array, Array, Array]

    def share_across(self, ahead: Array) -> Array:
        """The share of each cell's common slopes that a step towards `ahead` would move."""
        (x, y, z), (xx, yy, xy) = np.moveaxis(ray_grid(ROWS, 2 * ROWS), -1, 0), self.moments
        east, south = z * ahead[0] - x * ahead[2], ahead[1] - y * (x * ahead[0] + y * ahead[1] + z * ahead[2])
        moved = xx * east**2 + yy * south**2 + 2 * xy * east * south
        return np.asarray(moved / (np.abs(xx + yy) * (east**2 + south**2) + 1e-9), np.float32)

    @staticmethod
    def of(a: Array, b: Array, valid: Array) -> "_Comparison":
        (ax, ay), (bx, by) = _slopes(a), _slopes(b)
        xx, yy, xy = (_around(part * valid) for part in (ax * bx, ay * by, (ax * by + ay * bx) / 2))
        energy_a, energy_b = _around((ax * ax + ay * ay) * valid), _around((bx * bx + by * by) * valid)
        energy = np.maximum(energy_a, energy_b)
        textured = energy / (energy + NOISE)
        likeness = (xx + yy) / (0.8 * np.sqrt(np.abs(energy_a * energy_b)) + 0.2 * energy + 1e-6)
        # A kerb along the road stands still too, so an edge counts for less than a corner.
        pinned = (1 - np.sqrt((xx - yy) ** 2 + 4 * xy * xy) / (np.abs(xx + yy) + 1e-6)).clip(0, 0.25) * 4
        still = textured * ((likeness - 0.55) / 0.25).clip(0, 1) * (0.3 + 0.7 * pinned)
        plain = (np.abs(ax) + np.abs(ay) + np.abs(bx) + np.abs(by) < 0.06) & (cv2.absdiff(a, b) < 8) & valid
        return _Comparison(
            still, textured * ((0.55 - likeness) / 0.25).clip(0, 1), plain, likeness > 0.7, (xx, yy, xy)
        )


def _turn_underfoot(a: Array, b: Array, valid_a: Array, valid_b: Array) -> list[Array]:
    """Rotations that may lay B's lower part on A's. Stabilised footage turns the vehicle in the picture."""
    low = _DEGREES[:, 0] > UNDERFOOT_DEGREES
    spectra = [
        np.fft.rfft(np.tanh(8 * np.stack(_slopes(grey))[:, low]) * valid[low])
        for grey, valid in ((a, valid_a), (b, valid_b))
    ]
    scores = np.fft.irfft((spectra[0].conj() * spectra[1]).sum((0, 1)))
    scores -= np.median(scores)
    shift = 0 if scores[0] > 0.6 * scores.max() else int(scores.argmax())
    turns = [rigid.yaw(shift * 180 / ROWS)]
    corners = cv2.goodFeaturesToTrack(
        a, 100, 0.005, 4, mask=(valid_a & low[:, None] & (_DEGREES < 68)).view(np.uint8)
    )
    if corners is None or len(corners) < 12:
        return turns
    found, _, _ = cv2.calcOpticalFlowPyrLK(
        a, np.roll(b, -shift, 1), corners, corners.copy(), winSize=(11, 11), maxLevel=2
    )
    there, here = (to_rays((part[:, 0] + 0.5) / [ROWS, ROWS / 2] - 1) for part in (corners, found))
    shake = fit_rotation(there, here, 0.6)
    agreeing = (degrees_between(there @ shake.T, here) < 0.9).sum()
    return turns + [turns[0] @ shake] * bool(
        agreeing >= 12 and rigid.rotation_degrees(shake, np.eye(3)) > 0.25
    )


def _body(seen: _Comparison) -> tuple[Array, float]:
    """The region that rises from the nadir with the most still and the least moved, and its gain."""
    high = ((UNDERFOOT_DEGREES - _DEGREES) / 20).clip(0, 1)  # up there, far scenery stands still as well
    cells = (
        (1 - 0.75 * high) * seen.still
        - (0.7 + 0.8 * high) * seen.moved
        - 0.015
        - 0.06 * high
        - (_DEGREES < -25)
    )
    coarse = 2 * resize(cells, ROWS // 2)
    gains = np.vstack([np.cumsum(coarse[::-1], 0)[::-1], np.zeros((1, ROWS), np.float32)])
    # Each column's best outline, given the best ways to it from the left and from the right.
    ramp = OUTLINE_COST * np.arange(len(gains), dtype=np.float32)[:, None]
    offers = [np.zeros_like(gains), np.zeros_like(gains)]
    for _ in range(6):
        for side, step in enumerate((1, -1)):
            passed = np.roll(gains + offers[side], step, 1)
            from_above = np.maximum.accumulate(passed + ramp) - ramp
            offers[side] = np.maximum(from_above, np.maximum.accumulate((passed - ramp)[::-1])[::-1] + ramp)
    outline = (gains + offers[0] + offers[1]).argmax(0)
    # A rider towers over the vehicle on both sides. What only rises from a roof at the horizon is scenery.
    beside = [np.max([np.roll(outline, side * step) for step in range(1, ROWS // 8)], 0) for side in (1, -1)]
    towers = _DEGREES[(2 * np.minimum(*beside)).clip(0, ROWS - 1), 0] > TOWER_DEGREES
    tops = np.where(towers, 2 * outline, np.maximum(2 * outline, ROWS // 2 + 3))
    return np.arange(ROWS)[:, None] >= tops.repeat(2), float(gains[outline, np.arange(ROWS)].mean())


def connected_patches(cells: Array) -> list[Array]:
    """Its connected parts that are large enough to matter."""
    _, labels, sizes, _ = cv2.connectedComponentsWithStats(cells.view(np.uint8))
    large = np.flatnonzero(sizes[1:, cv2.CC_STAT_AREA] > MIN_AREA * cells.size) + 1
    return [labels == label for label in large]


def _others(seen: _Comparison) -> Array:
    """Still patches, and plain ones whose whole rim is still, as a lens cap's is."""
    found = np.zeros_like(seen.plain)
    for patch in connected_patches(_around(seen.still - seen.moved, 5) > 0.45):
        found |= patch
    for patch in connected_patches(seen.plain):
        rim = _grown(patch, 2) & ~seen.plain
        if share_of(patch) > 0.03 and rim.any() and seen.alike[rim].mean() > 0.85:
            found |= patch
    return found


def find_static_regions(pictures: tuple[Array, Array], valid: tuple[Array, Array]) -> StaticRegions | None:
    """From two RGB panoramas and (ROWS, 2 ROWS) maps of what counts in them. None if nothing or all stands still."""
    a, b = (cv2.cvtColor(resize(picture, ROWS), cv2.COLOR_RGB2GRAY) for picture in pictures)
    valid_a, valid_b = (part if part.all() else ~_grown(~part, 2) for part in valid)

    def tried(turn: Array) -> tuple[Array, _Comparison, Array, float]:
        rays = turned(ray_grid(ROWS, 2 * ROWS), turn.T)
        counts = valid_a & (
            valid_b.all() or quick_look(valid_b.view(np.uint8), rays, nearest=True).view(bool)
        )
        seen = _Comparison.of(a, quick_look(b, rays), counts)
        return turn, seen, *_body(seen)

    trials = map(tried, _turn_underfoot(a, b, valid_a, valid_b))
    turn, seen, body, gain = max(trials, key=lambda trial: trial[3])
    if gain < MIN_TURNED_GAIN and not np.allclose(turn, np.eye(3)):
        turn, seen, body, gain = tried(np.eye(3))
    scenery = ((_DEGREES > -60) & (_DEGREES < 15)) * row_areas(ROWS)[:, None]
    scenery_moved = (seen.moved * scenery).sum() > 1.5 * (seen.still * scenery).sum()
    ground_moved = ((seen.moved * (_DEGREES > 0) * ~body).sum(0) > 2).mean() > 0.35
    body = _grown(body, 1) & (gain >= MIN_GAIN and (scenery_moved or ground_moved))
    others = _grown(_others(seen), 2) & ~body & scenery_moved
    others &= share_of(others) > 3 * MIN_AREA
    return StaticRegions(turn, body, others, seen) if body.any() or others.any() else None
