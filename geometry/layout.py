"""What one upright panorama says of the room around it. Lengths are in camera heights.

A place on the floor is the complex number z + ix, so that its angle is a longitude, and a turn is a product.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from sccm.geometry.sphere import Array, cell_centres

WALL, OPENING, SHUT_DOOR, WINDOW, OUTDOORS = KINDS = range(5)
# The network's channels for a column, after the log cotangents of the floor's and the ceiling's edge.
ERROR, DIRECTION, CORNER, KIND = 2, slice(3, 5), 5, slice(6, 6 + len(KINDS))
COLUMN_CHANNELS = KIND.stop
FARTHEST = 20.0


def bearings(count: int) -> Array:
    """Unit steps towards the middle of each column."""
    return np.asarray(np.exp(1j * np.pi * cell_centres(count)))


def distances_to(segments: Array, ways: Array) -> Array:
    """(ways, segments): how far each way from the origin runs to each (S, 2) segment; infinite if it misses."""
    start, step = segments[:, 0], segments[:, 1] - segments[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        crossing = (ways.conj()[:, None] * step).imag
        distance, along = (
            (start.conj() * step).imag / crossing,
            (start.conj() * ways[:, None]).imag / crossing,
        )
    return np.where((distance > 0) & (along >= 0) & (along <= 1), distance, np.inf)


@dataclass(frozen=True)
class Layout:
    log_depth: Array  # (H, 2H, 2): along each ray, and the log of its expected error
    columns: Array  # (C, COLUMN_CHANNELS)

    @functools.cached_property
    def depth(self) -> Array:
        return np.asarray(np.exp(self.log_depth[..., 0]))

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

    @property
    def is_indoors(self) -> bool:
        return bool(self.kinds[:, OUTDOORS].mean() < 0.5)
