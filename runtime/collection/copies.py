"""Finding thumbnails and other smaller copies, which are not cameras."""

from collections.abc import Callable, Sequence

import cv2
import numpy as np

from sccm.geometry.sphere import Array, resize
from sccm.runtime.reading.panorama import Panorama

ROWS = 16
SAME_LEVELS = 2.0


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
    originals = {}
    for number in np.flatnonzero(sizes < sizes.max()).tolist():
        differences = np.abs(signatures - signatures[number])
        known = np.isfinite(differences).sum(1)
        same = (np.nansum(differences, 1) < SAME_LEVELS * known) & (4 * known > signatures.shape[1])
        if (larger := sizes * (same & (sizes > sizes[number]))).any():
            originals[number] = int(larger.argmax())
    return originals
