"""Where a picture pins a match in both directions."""

import cv2
import numpy as np

from sccm.geometry.sphere import Array


def cornerness(pixels: Array, least: float = 1e-6) -> Array:
    """0 to 1, and one half at the picture's strongest tenth. Strengths under `least` count as equal."""
    grey = np.sqrt(cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY), dtype=np.float32)
    strength = cv2.cornerMinEigenVal(grey, 3).clip(least)
    return np.asarray(strength / (strength + np.quantile(strength[::4, ::4], 0.9)), np.float32)
