"""The one panorama reader, shared by the library, the command line, the server and the trainer."""

import cv2
import numpy as np

from sccm.base.errors import InputError
from sccm.geometry.sphere import Array
from sccm.runtime.reading import gpano
from sccm.runtime.reading.decoding import Source, opened
from sccm.runtime.reading.panorama import MASK_GREY, Panorama, Placement

MIN_SIZE = (64, 32)
_KEPT = 250  # of 255: a cell is valid only if nearly all that it covers is


def _place(size: tuple[int, int], tags: dict[str, str], full_sphere: bool) -> Placement:
    width, height = size
    if width < MIN_SIZE[0] or height < MIN_SIZE[1]:
        raise InputError(f"{width}x{height} is too small to match; the least is {MIN_SIZE[0]}x{MIN_SIZE[1]}.")
    if placement := gpano.placement(tags, size):
        return placement
    if full_sphere or abs(width / height / 2 - 1) <= gpano.ASPECT_TOLERANCE:
        return Placement()
    tagged = "GPano crop tags that do not fit it" if "FullPanoWidthPixels" in tags else "no GPano crop tags"
    raise InputError(
        f"{width}x{height} is not 2:1 and has {tagged}, so it is not an equirectangular panorama. "
        "If it does cover 360 x 180 degrees, set full_sphere. Ordinary photos cannot be matched."
    )


def _read_mask(source: Source, name: str, width: int, height: int) -> Array:
    """255 where the picture counts, 0 where it does not, and between at the border."""
    with opened(source, name) as mask:
        factor = 1 if mask.size[0] <= width else 2
        values, opacity = mask.decode(factor * width, factor * height, grey=True)
        lossy = mask.image.format in ("JPEG", "MPO", "WEBP", "AVIF", "HEIF")
    # Only black is ignored, so masks of 0 and 1 work. The threshold steps over ringing and resampling.
    peak = int(values.max())
    kept = cv2.threshold(
        values, peak // 2 if lossy or peak < 4 else min(peak // 2, 24), 255, cv2.THRESH_BINARY
    )[1]
    if opacity is not None:
        kept = np.minimum(kept if peak else 255, opacity)
    return np.asarray(cv2.resize(kept, (width, height), interpolation=cv2.INTER_AREA))


def _placed(pixels: Array, kept: Array, place: Placement, rows: int) -> tuple[Array, Array]:
    """Move a crop to its exact place, which is seldom a whole number of cells from the corner."""
    height, width = kept.shape
    scale = np.array([place.width * 2 * rows / width, place.height * rows / height])
    corner = np.array([place.left * 2 * rows, place.top * rows])
    x = ((np.arange(2 * rows) + 0.5 - corner[0]) % (2 * rows)) / scale[0]
    y = (np.arange(rows) + 0.5 - corner[1]) / scale[1]
    inside = ((y >= 0) & (y <= height))[:, None] & (x <= width)
    maps = [np.asarray(axis - 0.5, np.float32) for axis in np.meshgrid(x, y)]
    pixels, kept = (
        cv2.remap(part, *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE) for part in (pixels, kept)
    )
    return pixels, kept * inside


def read_panorama(
    image: Source,
    mask: Source | None = None,
    *,
    rows: int = 512,
    full_sphere: bool = False,
    names: tuple[str, str] | None = None,
) -> Panorama:
    """Read a picture onto a sphere of `rows` x 2 `rows`. Errors call the two by `names`, or by their paths."""
    image_name, mask_name = names or (name_of(image, "image"), name_of(mask, "mask"))
    with opened(image, image_name) as picture:
        tags, gps = gpano.read_tags(picture.xmp), picture.gps()
        place = _place(picture.size, tags, full_sphere)
        width, height = max(1, round(place.width * 2 * rows)), max(1, round(place.height * rows))
        pixels, kept = picture.decode(width, height)
    if mask is not None:
        from_mask = _read_mask(mask, mask_name, width, height)
        kept = from_mask if kept is None else np.minimum(kept, from_mask)
    if place != Placement():
        pixels, kept = _placed(
            pixels, np.full((height, width), 255, np.uint8) if kept is None else kept, place, rows
        )
    valid = None
    if kept is not None and kept.min() < _KEPT:
        valid = kept >= _KEPT
        pixels = cv2.copyTo(pixels, valid.view(np.uint8), np.full_like(pixels, MASK_GREY))
    return Panorama(pixels, valid, picture.size, place, gpano.down(tags), gps)


def name_of(source: object, fallback: str) -> str:
    return str(source) if isinstance(source, str) or hasattr(source, "__fspath__") else fallback
