"""An ordinary photograph, placed on a sphere of which the rest is masked. Its z runs through its centre."""

import math
from dataclasses import replace

import cv2
import numpy as np

from sccm.base.errors import InputError
from sccm.geometry.rigid import DOWN
from sccm.geometry.sphere import Array, ray_grid, resize
from sccm.runtime.reading import gpano
from sccm.runtime.reading.decoding import Opened, Source, opened
from sccm.runtime.reading.panorama import Panorama, Pinhole
from sccm.runtime.reading.reader import MIN_SIZE, name_of, read_mask, read_panorama

FOV_DEGREES = (10.0, 140.0)
USUAL_FOCAL = 0.75  # of the longer side: a phone's main camera
LONGEST_SIDE, DETAIL_ROWS = 1280, 1536
FILM_DIAGONAL = math.hypot(36, 24)
_EXIF, _FOCAL_ON_FILM = 0x8769, 0xA405


def check_fov(degrees: object, name: str) -> None:
    if degrees is not None and not (
        isinstance(degrees, int | float | np.number) and FOV_DEGREES[0] <= degrees <= FOV_DEGREES[1]
    ):
        raise InputError(
            f"{name} must be the degrees across the photograph's width, from {FOV_DEGREES[0]:g} to {FOV_DEGREES[1]:g}."
        )


def _tagged_focal(picture: Opened) -> float | None:
    try:
        focal = float(picture.image.getexif().get_ifd(_EXIF)[_FOCAL_ON_FILM])
    except Exception:  # absent or broken
        return None
    return focal / FILM_DIAGONAL * math.hypot(*picture.size) if 8 <= focal <= 300 else None


def _on_sphere(values: Array, focal: float, rows: int) -> tuple[Array, Array]:
    """And which cells it covers. The `focal` is in widths of the picture."""
    scale = min(1.0, 1.2 * rows / np.pi / (focal * values.shape[1]))
    small = resize(values, max(2, round(scale * len(values))), max(2, round(scale * values.shape[1])))
    top, left = (
        max(0, int(rows * (share - math.atan(side / 2 / focal) / np.pi)) - 1)
        for share, side in ((0.5, len(values) / values.shape[1]), (1, 1))
    )
    window = np.s_[top : rows - top, left : 2 * rows - left]
    rays = ray_grid(rows, 2 * rows)[window]
    x, y = (
        rays[..., axis] / rays[..., 2].clip(1e-3) * np.float32(focal * stretch) + 0.5
        for axis, stretch in enumerate((1, values.shape[1] / len(values)))
    )
    placed, inside = np.zeros((rows, 2 * rows, *values.shape[2:]), np.uint8), np.zeros((rows, 2 * rows), bool)
    placed[window] = cv2.remap(
        small,
        x * small.shape[1] - 0.5,
        y * len(small) - 0.5,
        cv2.INTER_LINEAR,
        borderMode=cv2.BORDER_REPLICATE,
    )
    inside[window] = (np.minimum(x, y) >= 0) & (np.maximum(x, y) <= 1)
    return placed, inside


def _placed(lens: Pinhole, size: tuple[int, int], rows: int, gps: tuple[float, float] | None) -> Panorama:
    focal = lens.focal / size[0]
    pixels, inside = _on_sphere(lens.pixels, focal, rows)
    if lens.kept is not None:
        inside &= _on_sphere(lens.kept, focal, rows)[0] > 250
    detail = _on_sphere(cv2.cvtColor(lens.pixels, cv2.COLOR_RGB2GRAY), focal, DETAIL_ROWS)[0]
    # So small a part of the sphere has too few edges to tell its lean by.
    return Panorama(pixels, None, size, down=DOWN, gps=gps, detail=detail, pinhole=lens).without(~inside)


def with_focal(photograph: Panorama, focal: float) -> Panorama:
    """The `focal` length is in its own pixels."""
    assert photograph.pinhole is not None
    return _placed(
        replace(photograph.pinhole, focal=focal), photograph.size, len(photograph.pixels), photograph.gps
    )


def at_fov(picture: Panorama, degrees: float | None) -> Panorama:
    """A photograph as a match has estimated it. A panorama stays as it is."""
    if degrees is None or degrees == picture.fov:
        return picture
    return with_focal(picture, picture.size[0] / 2 / math.tan(math.radians(degrees) / 2))


def read_photograph(
    image: Source,
    mask: Source | None = None,
    *,
    rows: int = 512,
    fov: float | None = None,
    names: tuple[str, str] | None = None,
) -> Panorama:
    """`fov` is in degrees across its width. Without it EXIF is asked, and else the focal length is a guess."""
    check_fov(fov, "fov")
    image_name, mask_name = names or (name_of(image, "image"), name_of(mask, "mask"))
    with opened(image, image_name) as picture:
        size = picture.size
        if min(size) < MIN_SIZE[1]:
            raise InputError(
                f"{size[0]}x{size[1]} is too small to match; the least is {MIN_SIZE[1]} pixels a side."
            )
        focal = size[0] / 2 / math.tan(math.radians(fov) / 2) if fov else _tagged_focal(picture)
        gps = picture.gps()
        width, height = (max(2, round(side * min(1, LONGEST_SIDE / max(size)))) for side in size)
        pixels, kept = picture.decode(width, height)
    if mask is not None:
        kept = np.minimum(read_mask(mask, mask_name, width, height), 255 if kept is None else kept)
    return _placed(
        Pinhole(focal or USUAL_FOCAL * max(size), focal is not None, pixels, kept), size, rows, gps
    )


def read_any(image: Source, rows: int, fov: float | None = None, name: str | None = None) -> Panorama:
    """As a panorama if its shape or its tags say that it is one, and else as a photograph."""
    names = name or name_of(image, "picture"), ""
    with opened(image, names[0]) as picture:
        is_whole = abs(picture.size[0] / picture.size[1] / 2 - 1) <= gpano.ASPECT_TOLERANCE
        is_panorama = is_whole or gpano.placement(gpano.read_tags(picture.xmp), picture.size) is not None
    if is_panorama:
        return read_panorama(image, rows=rows, names=names, detail=True)
    return read_photograph(image, rows=rows, fov=fov, names=names)
