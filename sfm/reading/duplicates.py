"""Finding thumbnails and other smaller copies, which are not cameras."""

from collections.abc import Callable, Sequence

import cv2
import numpy as np
from scipy.spatial import KDTree

from sccm.geometry.sphere import Array, resize
from sccm.runtime.reading.panorama import Panorama

ROWS = 16
SAME_LEVELS = 2.0
COMPARED = 32  # of the nearest signatures


def _signature(panorama: Panorama) -> Array:
    """Not a number where it is masked, since a copy seldom has the mask."""
    grey = cv2.cvtColor(panorama.pixels, cv2.COLOR_RGB2GRAY).astype(np.float32)
    if panorama.valid is not None:
        grey[~panorama.valid] = np.nan
    return resize(grey, ROWS).ravel()


def smaller_copies(widths: Sequence[int], panorama_of: Callable[[int], Panorama]) -> dict[int, int]:
    """For each image that is a smaller copy, the number of the largest that it copies."""
    if len(set(widths)) < 2:
        return {}
    sizes, signatures = np.array(widths), np.array([_signature(panorama_of(at)) for at in range(len(widths))])
    filled = np.where(np.isnan(signatures), np.ma.masked_invalid(signatures).mean(0).filled(0), signatures)
    originals, tree = {}, KDTree(filled[:, : ROWS * ROWS : 5])  # the upper half, where few masks are
    for number in np.flatnonzero(sizes < sizes.max()).tolist():
        others = tree.query(tree.data[number], min(COMPARED, len(sizes)))[1]
        differences = np.abs(signatures[others] - signatures[number])
        known = np.isfinite(differences).sum(1)
        same = (np.nansum(differences, 1) < SAME_LEVELS * known) & (4 * known > signatures.shape[1])
        if (larger := sizes[others] * (same & (sizes[others] > sizes[number]))).any():
            originals[number] = int(others[larger.argmax()])
    return originals
