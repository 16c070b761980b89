"""How light falls on a place. Copies of a room have the same corners, and are seldom lit alike."""

import cv2
import numpy as np

from sccm.geometry.fusion import seen_from
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, look, row_areas

# Brightness is a logarithm throughout.
PLAIN = 0.3  # cells with more contrast around them count less, since a small shift changes them
OUTLIER, MOST = 0.05, 0.3
WINDOW = (13, 9)  # cells
MIN_CELLS = 20


def _with_contrast(grey: Array) -> Array:
    brightness = np.log(grey.astype(np.float32) + 8)
    return np.dstack(
        [brightness, cv2.morphologyEx(brightness, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))]
    )


def shading_difference(grey_a: Array, grey_b: Array, inverse_depth: Array, motion: Pose) -> float | None:
    """By what share broad patches of A are lighter or darker in B, once exposure and gamma are fitted away."""
    if (known := np.isfinite(inverse_depth)).sum() < MIN_CELLS:
        return None
    a = _with_contrast(grey_a)
    b = look(_with_contrast(grey_b), seen_from(np.nan_to_num(inverse_depth), motion)[0])
    weights = row_areas(len(known))[:, None] * known / (1 + ((a[..., 1] + b[..., 1]) / PLAIN) ** 2)
    terms, misses = np.dstack([a[..., 0], np.ones(known.shape)]), np.zeros(known.shape)
    for _ in range(3):
        weighted = (terms * (weights / (1 + (misses / OUTLIER) ** 2))[..., None]).reshape(-1, 2).T
        tone = np.linalg.lstsq(weighted @ terms.reshape(-1, 2), weighted @ b[..., 0].ravel())[0]
        misses = terms @ tone - b[..., 0]
    broad = cv2.blur(misses.clip(-MOST, MOST) * weights, WINDOW) / (cv2.blur(weights, WINDOW) + 1e-4)
    return float(np.average(np.abs(broad), weights=weights))
