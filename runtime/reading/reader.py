"""The one panorama reader, shared by the library, the command line, the server and the trainer."""

import cv2
import numpy as np

from sccm.base.errors import InputError
from sccm.geometry.sphere import Array, cell_centres, resize
from sccm.runtime.reading import gpano
from sccm.runtime.reading.decoding import Source, opened
from sccm.runtime.reading.layouts import is_open_at_seam, refuse_other_layouts
from sccm.runtime.reading.padding import content_of
from sccm.runtime.reading.panorama import Panorama, Partial, Placement

MIN_SIZE = (64, 32)
DETAIL_ROWS = 2048
_CUBE_SHAPES = (1, 6, 1 / 6, 3 / 2, 2 / 3, 4 / 3, 3 / 4)
_KEPT = 250  # of 255: a cell is valid only if nearly all that it covers is
_SHARE_ABOVE = {"no_sky": 1.0, "no_ground": 0.0, "centred": 0.5}  # of what a partial panorama lacks


def _place(
    size: tuple[int, int], tags: dict[str, str], full_sphere: bool, partial: Partial | None
) -> Placement:
    width, height = size
    if width < MIN_SIZE[0] or height < MIN_SIZE[1]:
        raise InputError(f"{width}x{height} is too small to match; the least is {MIN_SIZE[0]}x{MIN_SIZE[1]}.")
    if placement := gpano.placement(tags, size):
        return placement
    if full_sphere or abs(width / height / 2 - 1) <= gpano.ASPECT_TOLERANCE:
        return Placement()
    if partial and (share := 2 * height / width) < 1:
        return Placement(top=(1 - share) * _SHARE_ABOVE[partial], height=share)
    tagged = "GPano crop tags that do not fit it" if "FullPanoWidthPixels" in tags else "no GPano crop tags"
    hints = {
        "If it is an ordinary photograph or a phone's sweep, set photo_a or photo_b to match it, "
        "or use sccm locate to place it.": (1 / 3 < width / height < 6),
        "If it goes all the way round but lacks the sky, as a drone's does, set partial to no_sky "
        "(or no_ground, or centred).": width > 2 * height,
        "If it is one face of a cube map, or a strip or a cross of them, convert the cube to an equirectangular "
        "picture first.": any(abs(width / height / shape - 1) < 0.002 for shape in _CUBE_SHAPES),
        "If it is top-bottom stereo, crop it to one eye.": width == height,
        "If it is side-by-side stereo, crop it to one eye.": width == 4 * height,
        "If it does cover 360 x 180 degrees, set full_sphere.": 1 / 3 < width / height < 5,
    }
    raise InputError(
        f"{width}x{height} is not 2:1, so it is not a whole equirectangular panorama. "
        + "".join(f"{hint} " for hint, fits in hints.items() if fits)
        + f"It has {tagged}."
    )


def _detail_rows(size: tuple[int, int], place: Placement) -> int:
    """The rows of the whole sphere at the upload's resolution, halved until they are within the cap."""
    rows = size[0] / place.width / 2
    while rows > DETAIL_ROWS:
        rows /= 2
    return int(rows)


def _extent(place: Placement, rows: int) -> tuple[int, int]:
    return max(1, round(place.width * 2 * rows)), max(1, round(place.height * rows))


def read_mask(source: Source, name: str, width: int, height: int) -> Array:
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
    maps = np.meshgrid(*(np.asarray(axis - 0.5, np.float32) for axis in (x, y)))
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
    partial: Partial | None = None,
    ignore_below: float | None = None,
    detail: bool = False,
) -> Panorama:
    """Read a picture onto a sphere of `rows` x 2 `rows`. Errors call the two by `names`, or by their paths.

    `ignore_below` is in degrees under the horizon. With `detail`, a sharper copy is kept.
    """
    image_name, mask_name = names or (name_of(image, "image"), name_of(mask, "mask"))
    with opened(image, image_name) as picture:
        tags, gps = gpano.read_tags(picture.xmp), picture.gps()
        place = _place(picture.size, tags, full_sphere, partial)
        width, height = _extent(place, rows)
        sharp_rows = max(rows, _detail_rows(picture.size, place)) if detail else rows
        sharp, opacity = picture.decode(*_extent(place, sharp_rows))
        pixels = resize(sharp, height, width)
        kept = None if opacity is None else resize(opacity, height, width)
        if place == Placement():
            refuse_other_layouts(pixels)
        if place == Placement() and (content := content_of(sharp)):
            place = Placement(width=1 / content[0], height=1 / content[1])
            width, height = _extent(place, rows)
            pixels = resize(sharp, height, width)
            kept = None if opacity is None else resize(opacity, height, width)
    if mask is not None:
        from_mask = read_mask(mask, mask_name, width, height)
        kept = from_mask if kept is None else np.minimum(kept, from_mask)
    if place != Placement():
        pixels, kept = _placed(
            pixels, np.full((height, width), 255, np.uint8) if kept is None else kept, place, rows
        )
        sharp = _placed(sharp, sharp[..., 0], place, sharp_rows)[0] if sharp_rows > rows else pixels
    ignored = np.zeros((rows, 2 * rows), bool) if kept is None else kept < _KEPT
    if ignore_below is not None:
        ignored[90 * cell_centres(rows) > ignore_below] = True
    is_open = place == Placement() and not ignored[:, [0, -1]].all(0).any() and is_open_at_seam(pixels)
    panorama = Panorama(
        pixels,
        None,
        picture.size,
        place,
        gpano.down(tags),
        gps,
        sharp if sharp_rows > rows else None,
        None,
        is_open,
    )
    return panorama.without(ignored) if ignored.any() else panorama


def name_of(source: object, fallback: str) -> str:
    return str(source) if isinstance(source, str) or hasattr(source, "__fspath__") else fallback
