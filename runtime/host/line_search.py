"""Sliding patches of A along their epipolar lines in B, as `sccm.model.stages.line_search` explains."""

import functools
from typing import NamedTuple

import cv2
import numpy as np

from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, cross, quick_angles, turned, unit

RADIUS, SPREAD = 4, 2.0  # pixels of a patch, and of its Gaussian weights
REACH = 24  # pixels to each side of the start
MAX_GROWTH = 3.0  # a patch's pixel is at most this many of A's
MAX_STEP = 0.05  # of height. Near an epipole, a pixel would be the whole way round it.
NOISE = 2.0  # a variance of grey levels
# A cost is the logarithm of 1 - correlation. A new match must lead the start, and every other on its line.
LEAD_OVER_START, LEAD_OVER_RIVALS, COST_A_PIXEL = 0.2, 0.5, 0.01
LEAST_CORRELATION = 0.5  # the start's counts as at least this
_SIDE, _PLACES = 2 * RADIUS + 1, 2 * REACH + 1
_BELL = cv2.getGaussianKernel(_SIDE, SPREAD, cv2.CV_32F).ravel()
_WINDOW = np.outer(_BELL, _BELL)
_SLIDING_BELL = np.stack([np.pad(_BELL, (at, _PLACES - 1 - at)) for at in range(_PLACES)], 1)


class _Lines(NamedTuple):
    """Epipolar half-circles in one frame. The ray at height h is along `outward` + sinh(h) `axis`."""

    axis: Array  # (3,)
    outward: Array  # (N, 3)
    across: Array  # (N, 3)


@functools.cache
def _interpolation(reach: int, knots: int) -> Array:
    """From values at even knots along a strip's two edges, to those of all its pixels."""
    along = np.vander(np.linspace(-1, 1, 2 * reach + 1), knots) @ np.linalg.inv(
        np.vander(np.linspace(-1, 1, knots))
    )
    return np.ascontiguousarray(np.kron(np.linspace([1, 0], [0, 1], _SIDE), along).T, np.float32)


def _strips(grey: Array, lines: _Lines, middles: Array, steps: Array, reach: int) -> Array:
    """(N, _SIDE, 2 reach + 1) pixels around the heights `middles`. Only a few are projected exactly."""
    knots = 2 + reach // 8
    heights = middles[:, None] + steps[:, None] * np.linspace(-reach, reach, knots, dtype=np.float32)
    edges = np.stack([lines.outward + side * steps[:, None] * lines.across for side in (-RADIUS, RADIUS)], 1)
    rays = unit(edges)[:, :, None] + np.sinh(heights)[:, None, :, None] * lines.axis
    x, y = quick_angles(rays.reshape(len(steps), -1, 3))
    x -= np.float32(2 * np.pi) * np.rint((x - x[:, :1]) / np.float32(2 * np.pi))
    x, y = ((part * np.float32(len(grey) / np.pi) - 0.5) @ _interpolation(reach, knots) for part in (x, y))
    pixels = cv2.remap(grey, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
    return np.asarray(pixels).reshape(len(steps), _SIDE, -1)


def correlation_of(covariance: Array, variance_a: Array, variance_b: Array) -> Array:
    return np.asarray(covariance / np.sqrt((variance_a.clip(0) + NOISE) * (variance_b.clip(0) + NOISE)))


def _slid_along(patches: Array, strips: Array) -> Array:
    """(N, _PLACES): each patch's correlation at each place in its strip."""
    patches = patches - (patches.reshape(len(patches), -1) @ _WINDOW.ravel())[:, None, None]
    weighted = patches * _WINDOW
    columns = weighted.transpose(0, 2, 1) @ strips
    covariance = np.einsum("nipi->np", np.lib.stride_tricks.sliding_window_view(columns, _SIDE, 2))
    mean, square = (_BELL @ part @ _SLIDING_BELL for part in (strips, strips * strips))
    return correlation_of(
        covariance, np.einsum("nij,nij->n", weighted, patches)[:, None], square - mean * mean
    )


def _summits(values: Array) -> tuple[Array, Array]:
    """Each peak along the rows raised to the top of its parabola, and the shift to that top."""
    padded = cv2.copyMakeBorder(values, 0, 0, 1, 1, cv2.BORDER_REFLECT_101)
    rise, fall = values - padded[:, :-2], values - padded[:, 2:]
    shifts = (np.minimum(rise, fall) >= 0) * (rise - fall) / (2 * np.abs(rise + fall) + 1e-6)
    return values + shifts * (rise - fall) / 4, shifts


def _cost(correlation: Array) -> Array:
    return np.asarray(np.log(1.03 - np.minimum(correlation, 1)))


def search_lines(
    greys: tuple[Array, Array], motion: Motion, rays_a: Array, rays_b: Array, to_beat: Array
) -> Array:
    """Disparities around (N, 3) matches whose correlations are `to_beat`. Not a number where none is clearly better.

    The grey panoramas are float32, of one size.
    """
    assert motion.translation is not None
    rotation, axis = motion.rotation.astype(np.float32), motion.translation.astype(np.float32)
    at_infinity = rays_a @ rotation.T
    across = unit(cross(at_infinity, axis))
    lines = _Lines(axis, cross(axis, across), across)
    in_a, in_b = (np.arctanh((rays @ axis).clip(-0.9999, 0.9999)) for rays in (at_infinity, rays_b))
    # A step is one pixel of whichever picture shows the place less sharply.
    steps = np.cosh(in_b).clip(np.cosh(in_a), MAX_GROWTH * np.cosh(in_a)) * np.float32(np.pi / len(greys[0]))
    steps = np.minimum(steps, MAX_STEP)
    middles = np.maximum(in_b, in_a + (REACH - 2) * steps)  # nothing lies beyond infinity
    patches = _strips(greys[0], _Lines(*(part @ rotation for part in lines)), in_a, steps, RADIUS)
    strips = _strips(greys[1], lines, middles, steps, REACH + RADIUS)
    correlations, shifts = _summits(_slid_along(patches, strips))

    places, each = np.arange(-REACH, REACH + 1, dtype=np.float32), np.arange(len(steps))
    from_start = np.abs(places + ((middles - in_b) / steps)[:, None])
    to_beat = np.maximum(to_beat, np.where(from_start < 1.5, correlations, LEAST_CORRELATION).max(1))
    costs = _cost(correlations) + COST_A_PIXEL * from_start
    best = costs.argmin(1)
    rivals = np.where(np.abs(places - places[best, None]) > 2, costs, np.inf).min(1)
    is_clear = costs[each, best] < np.minimum(_cost(to_beat) - LEAD_OVER_START, rivals - LEAD_OVER_RIVALS)
    return np.where(is_clear, middles + steps * (places[best] + shifts[each, best]) - in_a, np.nan)


def at_disparity(rays_a: Array, disparities: Array, motion: Motion) -> Array:
    """The matches of (N, 3) rays."""
    assert motion.translation is not None
    at_infinity, axis = turned(rays_a, motion.rotation.T), motion.translation.astype(np.float32)
    pull = (np.cosh(disparities) - 1) * (at_infinity @ axis) + np.sinh(disparities)
    return unit(at_infinity + pull[:, None] * axis)
