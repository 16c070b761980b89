"""What a known motion tells the aligner about a start. `sccm.model.resampling.guide` explains the channels."""

import numpy as np

from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, cross, dot, length, unit

EPIPOLE_SINE = 0.08  # nearer to an epipole the guide fades, since a small error of the pose swings the line
FARTHEST_LINE = 4.0  # cells


def guide_of(start: Array, at_infinity: Array, epipole: Array, cell: float) -> Array:
    """(..., H, W, 7) for a start of (..., H, W, 3) rays in B. A zero `epipole` gives zeros."""
    across = cross(at_infinity, epipole)
    sine, normal = length(across), unit(across)
    along = cross(normal, start)
    slopes = [np.gradient(start, axis=axis) / cell for axis in (-2, -3)]
    rise, stretch = (np.stack([dot(way, slope) for slope in slopes], -1) for way in (normal, along))
    steepness = np.sqrt((rise * rise).sum(-1) + 0.01)
    offset = (dot(normal, start) / cell / steepness).clip(-FARTHEST_LINE, FARTHEST_LINE)
    parallax = np.arctan2(-dot(along, at_infinity), dot(start, at_infinity)) / cell
    rest = np.stack([np.log(steepness), np.arcsinh(2 * parallax) / 2], -1)
    guide = np.concatenate([rise / steepness[..., None], offset[..., None], np.arcsinh(stretch), rest], -1)
    return np.asarray(guide * (sine**2 / (sine**2 + EPIPOLE_SINE**2))[..., None], np.float32)


def sight_lines(rays: Array, motion: Motion | None) -> tuple[Array, Array]:
    """`at_infinity` and `epipole` for A's rays. Without a baseline there is no epipole."""
    if motion is None or motion.translation is None:
        return rays, np.zeros(3, np.float32)
    return rays @ motion.rotation.T.astype(np.float32), motion.translation.astype(np.float32)
