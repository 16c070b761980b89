"""Finding a panorama inside a larger canvas, as programs that download tiles leave it."""

import cv2
import numpy as np

from sccm.geometry.sphere import Array

LEAST_SHARE, MOST_SHARE = 0.008, 0.5  # of a side that is padding
FLAT_LEVELS, SAME_LEVELS = 2.0, 4.0
ROWS = 96  # that are looked at


def _unchanging_end(grey: Array) -> int:
    """The column from which each row keeps one value to the right edge."""
    changes = np.quantile(np.abs(grey - grey[:, -1:]), 0.9, 0)
    beyond = np.flatnonzero(changes > FLAT_LEVELS)
    if not len(beyond):
        return int(grey.shape[1])
    # JPEG rings for a few pixels beyond a hard edge.
    near = changes[max(beyond[-1] - 12, 0) : beyond[-1] + 1]
    return (
        int(beyond[-1] + 1 - np.argmax(near[::-1] > near.max() / 2))
        if np.ptp(grey[:, -1]) < 8
        else int(beyond[-1] + 2)
    )


def _repeating_end(grey: Array) -> int:
    """The column at which the left edge comes round again."""
    width, probe = len(grey[0]), max(4, int(LEAST_SHARE * grey.shape[1]))
    misses = cv2.matchTemplate(grey[:, width // 2 + 8 :], grey[:, :probe], cv2.TM_SQDIFF)[0]
    start = width // 2 + 8 + int(misses.argmin())
    again, before = (np.abs(grey[:, at:] - grey[:, : width - at]).mean() for at in (start, start - 6))
    return start if again < SAME_LEVELS and before > 2.5 * again + 0.5 else width


def content_of(pixels: Array) -> tuple[float, float] | None:
    """The shares of the width and the height that the panorama takes, from the top left. None if it is all of them."""
    height, width = pixels.shape[:2]
    upper = cv2.cvtColor(pixels[: height // 2 : max(1, height // ROWS)], cv2.COLOR_RGB2GRAY).astype(
        np.float32
    )
    is_flat = np.abs(upper[:, -1] - upper[:, -1 - max(2, int(LEAST_SHARE * width))]).max() <= 2 * FLAT_LEVELS
    across = (_unchanging_end(upper) if is_flat else _repeating_end(upper)) / width
    if not LEAST_SHARE < 1 - across < MOST_SHARE:
        return None
    left = cv2.cvtColor(
        np.ascontiguousarray(pixels[:, : width // 2 : max(1, width // ROWS)]), cv2.COLOR_RGB2GRAY
    )
    # The panorama's own nadir may be black too.
    if 0.7 * across < _unchanging_end(left.T.astype(np.float32)) / height < across + 0.015:
        return across, across
    # Black at the right alone is a panorama with a part missing, and a plain wall may look like a drawn-out edge.
    return None if is_flat else (across, 1.0)
