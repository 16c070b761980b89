"""Finding a panorama inside a larger canvas, as programs that download tiles leave it."""

import cv2
import numpy as np

from sccm.geometry.sphere import Array

LEAST_SHARE, MOST_SHARE = 0.008, 0.5  # of a side that is padding
LEAST_SUBTLE_SHARE = 0.02
FLAT_LEVELS, SAME_LEVELS, JUMP_LEVELS = 2.0, 4.0, 12.0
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
    again, before = (np.abs(grey[:, at:] - grey[:, : width - at]) for at in (start, start - 6))
    # A row of windows repeats too, but not in every detail, and a plain sky must not make up for that.
    is_copy = again.mean() < SAME_LEVELS and before.mean() > 2.5 * again.mean() + 0.5
    return start if is_copy and np.square(before).mean() > 10 * np.square(again).mean() else width


def _is_drawn_out(grey: Array, start: int) -> bool:
    """A plain wall at the seam hardly changes either, but neither does the wall on both sides of it."""
    reach = len(grey[0]) - start
    padding, before, after = (
        grey[:, start + reach // 4 :],
        grey[:, max(start - reach, 0) : start],
        grey[:, :reach],
    )
    changes = [float(np.sqrt(part.var(1).mean())) for part in (padding, before, after)]
    return min(changes[1:]) > 3 * changes[0] + 0.3


def content_of(pixels: Array) -> tuple[float, float] | None:
    """The shares of the width and the height that the panorama takes, from the top left. None if it is all of them."""
    height, width = pixels.shape[:2]
    grey = cv2.cvtColor(pixels[:: max(1, height // ROWS)], cv2.COLOR_RGB2GRAY).astype(np.float32)
    is_flat = np.abs(grey[:, -1] - grey[:, -1 - max(2, int(LEAST_SHARE * width))]).max() <= 2 * FLAT_LEVELS
    end = _unchanging_end(grey) if is_flat else _repeating_end(grey)
    across = end / width
    if not LEAST_SHARE < 1 - across < MOST_SHARE:
        return None
    # Where the two edges meet without a jump, it may be a whole panorama, and more evidence is needed.
    has_jump = np.abs(grey[:, 0] - grey[:, -1]).mean() > JUMP_LEVELS
    if not has_jump and (1 - across < LEAST_SUBTLE_SHARE or (is_flat and not _is_drawn_out(grey, end))):
        return None
    left = cv2.cvtColor(
        np.ascontiguousarray(pixels[:, : width // 2 : max(1, width // ROWS)]), cv2.COLOR_RGB2GRAY
    )
    # The panorama's own nadir may be black too.
    if 0.7 * across < _unchanging_end(left.T.astype(np.float32)) / height < across + 0.015:
        return across, across
    # Black at the right alone is a panorama with a part missing, and a plain wall may look like a drawn-out edge.
    return None if is_flat else (across, 1.0)
