"""What one upright panorama says of the room around it. Lengths are in camera heights.

A place on the floor is the complex number z + ix, so that its angle is a longitude, and a turn is a product.
"""

import functools
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import expit, softmax

from sccm.geometry.sphere import Array, cell_centres

WALL, OPENING, SHUT_DOOR, WINDOW, OUTDOORS = KINDS = range(5)
# The network's channels for a column, after the log cotangents of the floor's and the ceiling's edge.
ERROR, DIRECTION, CORNER, KIND = 2, slice(3, 5), 5, slice(6, 6 + len(KINDS))
COLUMN_CHANNELS = KIND.stop
STAIR = 2  # the channel of the depth map that marks stairs, if the model has it
FARTHEST = 20.0
WALL_THICKNESS = 0.09
NARROWEST_OPENING = 0.25


def bearings(count: int) -> Array:
    """Unit steps towards the middle of each column."""
    return np.asarray(np.exp(1j * np.pi * cell_centres(count)))


def distances_to(segments: Array, ways: Array) -> Array:
    """(ways, segments): how far each way from the origin runs to each (S, 2) segment; infinite if it misses."""
    start, step = segments[:, 0], segments[:, 1] - segments[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        crossing = (ways.conj()[:, None] * step).imag
        distance = (start.conj() * step).imag / crossing
        along = (start.conj() * ways[:, None]).imag / crossing
    return np.where((distance > 0) & (along >= 0) & (along <= 1), distance, np.inf)


class Span:
    """Something on a wall, between two places."""

    ends: tuple[complex, complex]

    @property
    def middle(self) -> complex:
        return (self.ends[0] + self.ends[1]) / 2

    @property
    def width(self) -> float:
        return abs(self.ends[1] - self.ends[0])


@dataclass(frozen=True)
class Opening(Span):
    kind: int
    ends: tuple[complex, complex]
    normal: complex  # of length 1, pointing out of the room
    chance: float


def runs_of(labels: Array) -> list[Array]:
    """The columns of each stretch of equal labels, round the circle."""
    starts, count = np.flatnonzero(labels != np.roll(labels, 1)), len(labels)
    ends = np.r_[starts[1:], starts[:1] + count]
    return [np.arange(start, end) % count for start, end in zip(starts, ends, strict=True)] or [
        np.arange(count)
    ]


@dataclass(frozen=True)
class Layout:
    log_depth: Array  # (H, 2H, 2 or 3): along each ray, the log of its expected error, and `STAIR`
    columns: Array  # (C, COLUMN_CHANNELS)
    level: Array = field(default_factory=lambda: np.eye(3))  # the rotation that stood the picture upright
    measured_heading: float | None = None

    def column_of(self, places: Array) -> Array:
        count = len(self.columns)
        return np.asarray(((np.angle(places) / (2 * np.pi) + 0.5) * count).astype(int) % count)

    @functools.cached_property
    def level_depth(self) -> Array:
        """How far each column sees at the horizon."""
        middle = len(self.depth) // 2
        return np.asarray(
            self.depth[middle - 2 : middle + 2].max(0).repeat(len(self.columns) // len(self.depth) // 2)
        )

    @functools.cached_property
    def _fourfold(self) -> complex:
        weights = np.minimum(self.wall_distance, 3)
        return complex(self.doubled_normals**2 @ weights / (np.abs(self.doubled_normals) @ weights + 1e-9))

    @property
    def heading(self) -> float:
        """The longitude of most walls' normals in radians, up to a quarter turn."""
        return float(np.angle(self._fourfold)) / 4 if self.measured_heading is None else self.measured_heading

    @property
    def squareness(self) -> float:
        """From 0 to 1: how well the walls keep to `heading`."""
        return abs(self._fourfold) * self.is_indoors

    @functools.cached_property
    def openings(self) -> list[Opening]:
        return self.find_openings(self.kinds)

    def find_openings(self, chances: Array) -> list[Opening]:
        """By these (C, KINDS) chances, which may be `kinds` under another prior."""
        kinds, found = uniform_filter1d(chances, 3, 0, mode="wrap").argmax(1), []
        for run in runs_of(kinds):
            if (kind := int(kinds[run[0]])) in (WALL, OUTDOORS) or not 2 < len(run) < len(kinds) // 2:
                continue
            normal = np.sqrt(self.doubled_normals[run].sum() + 1e-9)
            normal *= (1 if (self.outline[run].sum() / normal).real > 0 else -1) / abs(normal)
            offset, half = np.median((self.outline[run] / normal).real), np.exp(1j * np.pi / len(kinds))
            sides = bearings(len(kinds))[run[[0, -1]]] * [1 / half, half]
            # Seen at a slant, a small error of the wall's direction would move the ends far.
            limits = self.wall_distance[run[[0, -1]]] * np.array([[0.8], [1.25]])
            first, last = sides * (offset / (sides / normal).real.clip(0.01)).clip(*limits)
            if abs(last - first) > NARROWEST_OPENING:
                chance = float(chances[run, kind].mean())
                found.append(Opening(kind, (complex(first), complex(last)), complex(normal), chance))
        return found

    @property
    def doors(self) -> list[Opening]:
        return [opening for opening in self.openings if opening.kind != WINDOW]

    @functools.cached_property
    def depth(self) -> Array:
        return np.asarray(np.exp(self.log_depth[..., 0]))

    @property
    def stairs(self) -> Array:
        """The chance that each cell of `depth` shows one."""
        return np.asarray(expit(self.log_depth[..., STAIR:]).sum(-1))

    @functools.cached_property
    def wall_distance(self) -> Array:
        """To the edge of the camera's own room, as if its doors were shut."""
        return np.asarray(np.exp(self.columns[:, 0]).clip(0.05, FARTHEST))

    @property
    def wall_error(self) -> Array:
        """The expected error of `wall_distance`, as a share."""
        return np.asarray(np.exp(self.columns[:, ERROR] - 3))

    @functools.cached_property
    def outline(self) -> Array:
        return np.asarray(self.wall_distance * bearings(len(self.columns)))

    @property
    def doubt(self) -> float:
        """The mean log of the errors that the network expects."""
        return float(
            self.log_depth[len(self.log_depth) // 4 : -len(self.log_depth) // 4, :, 1].mean()
            + self.columns[:, ERROR].mean()
        )

    @property
    def ceiling(self) -> float:
        """Its height over the floor."""
        return 1 + float(np.exp(np.median(self.columns[:, 0] - self.columns[:, 1])))

    @functools.cached_property
    def doubled_normals(self) -> Array:
        """The square of each wall's normal, which is the same for both of its sides. Shorter where unsure."""
        return np.asarray(self.columns[:, DIRECTION] @ [1, 1j] * bearings(len(self.columns)) ** 2)

    @property
    def corners(self) -> Array:
        return np.asarray(expit(self.columns[:, CORNER]))

    @functools.cached_property
    def kinds(self) -> Array:
        """(C, KINDS): the chance of each."""
        return np.asarray(softmax(self.columns[:, KIND], 1))

    @functools.cached_property
    def is_indoors(self) -> bool:
        return bool(self.kinds[:, OUTDOORS].mean() < 0.5)
