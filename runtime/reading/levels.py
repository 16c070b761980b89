"""Bringing a picture's numbers to eight bits, whichever scale they are on."""

import numpy as np

from sccm.base.errors import InputError
from sccm.geometry.sphere import Array

OVERSHOOT = 1.5  # resampling and highlights carry some values past the top of their scale
UNDERSHOOT = 0.1  # and ringing carries some under zero, by this share of it
LEAST_PEAK = 16  # fractional values that stay under this are no picture on a scale of 255


def _white(values: Array, tops: tuple[int, ...]) -> int:
    """The first of the scales' `tops` that the values fit."""
    step = max(1, len(values) // 256)
    some, peak = values[::step, ::step], values.max()
    if values.dtype.kind != "f" or (peak > 1 and (some == np.round(some)).all()):
        low, fits = values.min(), [top for top in tops if top > 1 and peak <= top]
    else:
        low, bright, brightest = np.quantile(some, [0.02, 0.9, 0.995])
        fits = [top for top in tops if bright <= OVERSHOOT * top and (top == 1 or brightest >= LEAST_PEAK)]
    if not fits or low < -UNDERSHOOT * fits[0]:
        raise InputError(
            f"its values run from {values.min():.3g} to {peak:.3g}, and must be on a scale of 0 to 1 or 0 to 255. "
            "Undo any normalisation, and tone-map an HDR picture."
        )
    return fits[0]


def eight_bit(values: Array, may_be_16_bit: bool = False) -> Array:
    """From numbers on a scale of 1 or 255, or from 16 bits. What strays a little outside its scale is clipped."""
    if values.dtype == np.uint8:
        return values
    if values.dtype.kind not in "fiub":
        raise InputError(f"an array must hold numbers, not {values.dtype}.")
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError(
            "its values must be numbers, and some are NaN or infinite. Replace them, as numpy.nan_to_num does."
        )
    deep = may_be_16_bit or (values.dtype.kind, values.dtype.itemsize) == ("u", 2)
    white = 1 if values.dtype == bool else _white(values, (1, 255, 65535) if deep else (1, 255))
    scaled = np.multiply(values, np.float32(255 / white), dtype=np.float32)
    scaled += np.float32(0.5)
    return np.asarray(scaled.clip(0, 255, out=scaled), np.uint8)
