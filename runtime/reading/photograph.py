"""An ordinary photograph, placed on a sphere of which the rest is masked. Its z runs through its centre."""

import math
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from sccm.base.errors import InputError
from sccm.geometry.rigid import DOWN
from sccm.geometry.sphere import Array, ray_grid, resize
from sccm.runtime.reading import gpano
from sccm.runtime.reading.decoding import Opened, Source, opened
from sccm.runtime.reading.layouts import is_closed_at_seam, is_open_at_seam
from sccm.runtime.reading.padding import content_of
from sccm.runtime.reading.panorama import Panorama, Pinhole
from sccm.runtime.reading.reader import MIN_SIZE, name_of, read_mask, read_panorama

FOV_DEGREES = (10.0, 140.0)
USUAL_FOCAL = 0.75  # of the longer side: a phone's main camera
LONGEST_SIDE, DETAIL_ROWS = 1280, 1536
FILM_DIAGONAL = math.hypot(36, 24)
# A wider picture is a sweep; and a main camera's focal length, of its height.
SWEEP_SHAPE, SWEEP_FOCAL = (2.4, 0.83)
MAIN_MILLIMETRES = 26
USUAL_SPREAD, TAG_SPREAD, TAG_SHARE = 0.3, 0.03, 0.8  # of the log focal length; and the tags that are right
OTHER_DOWNS = np.array([[1.0, 0, 0], [-1, 0, 0], [0, -1, 0]])  # on either side, and upside down
_EXIF, _WIDTH, _HEIGHT, _ZOOM, _FOCAL_ON_FILM = 0x8769, 0xA002, 0xA003, 0xA404, 0xA405


def check_fov(degrees: object, name: str) -> None:
    if degrees is not None and not (
        isinstance(degrees, int | float | np.number) and FOV_DEGREES[0] <= degrees <= FOV_DEGREES[1]
    ):
        raise InputError(
            f"{name} must be the degrees across the photograph's width, from {FOV_DEGREES[0]:g} to {FOV_DEGREES[1]:g}."
        )


def _tag(picture: Opened, number: int) -> float:
    try:
        return float(picture.image.getexif().get_ifd(_EXIF)[number])
    except Exception:  # absent or broken
        return math.nan


def _tagged_focals(picture: Opened, is_sweep: bool) -> tuple[float, ...]:
    """Editors keep the tag when they crop, and only some phones count their digital zoom in it."""
    if not 8 <= (millimetres := _tag(picture, _FOCAL_ON_FILM)) <= 300:
        return ()
    if is_sweep:
        return (SWEEP_FOCAL * picture.size[1] * millimetres / MAIN_MILLIMETRES,)
    (short, long), zoom = sorted(picture.size), _tag(picture, _ZOOM)
    diagonals = [math.hypot(short, long)]
    if abs(long / short - 1.5) > 0.02:  # it may be the middle of a 4:3 sensor
        diagonals.append(max(long / 4, short / 3) * 5)
    if 1 < (before := math.hypot(_tag(picture, _WIDTH), _tag(picture, _HEIGHT))) / diagonals[0] < 2:
        diagonals.append(before)
    if 1 < zoom < 20:
        diagonals.append(zoom * diagonals[0])
    return tuple(dict.fromkeys(round(millimetres / FILM_DIAGONAL * each, 6) for each in diagonals))


def _usual_focal(size: tuple[int, int], is_sweep: bool) -> float:
    return SWEEP_FOCAL * size[1] if is_sweep else USUAL_FOCAL * max(size)


def log_prior(lens: Pinhole, size: tuple[int, int], focals: Array) -> Array:
    """How likely these focal lengths are before any match, as a logarithm that is about 0 at the likeliest."""

    def bell(middle: float, spread: float) -> Array:
        # Student's, for its tails.
        return np.asarray((1 + (np.log(focals / middle) / spread) ** 2 / 6) ** -3.5)

    if not lens.tagged or lens.is_sweep:
        return np.asarray(np.log(bell((*lens.tagged, _usual_focal(size, lens.is_sweep))[0], USUAL_SPREAD)))
    stale = (1 - TAG_SHARE) * TAG_SPREAD / USUAL_SPREAD * bell(1.2 * lens.tagged[0], USUAL_SPREAD)
    return np.asarray(np.log(stale + TAG_SHARE * np.max([bell(it, TAG_SPREAD) for it in lens.tagged], 0)))


def _on_sphere(values: Array, lens: Pinhole, focal: float, rows: int) -> tuple[Array, Array]:
    """And which cells it covers. The `focal` is in widths of the picture."""
    scale, shape = min(1.0, 1.2 * rows / np.pi / (focal * values.shape[1])), len(values) / values.shape[1]
    small = resize(values, max(2, round(scale * len(values))), max(2, round(scale * values.shape[1])))
    across = 0.5 / focal if lens.is_sweep else math.atan(0.5 / focal)
    top, left = (
        max(0, int(rows * (share - angle / np.pi)) - 1)
        for share, angle in ((0.5, math.atan(shape / 2 / focal)), (1, across))
    )
    window = np.s_[top : rows - top, left : 2 * rows - left]
    flat = lens.flat_of(ray_grid(rows, 2 * rows)[window])
    x, y = (flat[..., axis] * np.float32(focal / side) + 0.5 for axis, side in enumerate((1, shape)))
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


def _placed(
    lens: Pinhole,
    size: tuple[int, int],
    rows: int,
    gps: tuple[float, float] | None,
    down: Array | None = DOWN,
) -> Panorama:
    """So small a part of the sphere has too few edges to tell its lean by, so it is given a `down`."""
    focal = lens.focal / size[0]
    pixels, inside = _on_sphere(lens.pixels, lens, focal, rows)
    if lens.kept is not None:
        inside &= _on_sphere(lens.kept, lens, focal, rows)[0] > 250
    detail = _on_sphere(cv2.cvtColor(lens.pixels, cv2.COLOR_RGB2GRAY), lens, focal, DETAIL_ROWS)[0]
    return Panorama(pixels, None, size, down=down, gps=gps, detail=detail, pinhole=lens).without(~inside)


def with_focal(photograph: Panorama, focal: float) -> Panorama:
    """The `focal` length is in its own pixels."""
    assert photograph.pinhole is not None
    lens = replace(photograph.pinhole, focal=focal)
    return _placed(lens, photograph.size, len(photograph.pixels), photograph.gps, photograph.down)


def at_fov(picture: Panorama, degrees: float | None) -> Panorama:
    """A photograph as a match has estimated it. A panorama stays as it is."""
    if degrees is None or degrees == picture.fov or not picture.pinhole:
        return picture
    half = math.radians(degrees) / 2
    return with_focal(picture, picture.size[0] / 2 / (half if picture.pinhole.is_sweep else math.tan(half)))


def _is_cylindrical(picture: Opened) -> bool:
    return gpano.read_tags(picture.xmp).get("ProjectionType", "").lower() == "cylindrical"


def read_photograph(
    image: Source,
    mask: Source | None = None,
    *,
    rows: int = 512,
    fov: float | None = None,
    names: tuple[str, str] | None = None,
) -> Panorama:
    """`fov` is in degrees across its width. Without it the focal length is a guess, from EXIF if possible."""
    check_fov(fov, "fov")
    image_name, mask_name = names or (name_of(image, "image"), name_of(mask, "mask"))
    with opened(image, image_name) as picture:
        size = picture.size
        if min(size) < MIN_SIZE[1]:
            raise InputError(
                f"{size[0]}x{size[1]} is too small to match; the least is {MIN_SIZE[1]} pixels a side."
            )
        is_sweep = _is_cylindrical(picture) or (not fov and size[0] > SWEEP_SHAPE * size[1])
        gps, tagged, is_known = picture.gps(), _tagged_focals(picture, is_sweep), bool(fov) and not is_sweep
        focal = (*tagged, _usual_focal(size, is_sweep))[0]
        if is_sweep:
            focal = max(focal, size[0] / 2 / np.pi)
        elif fov:
            focal = size[0] / 2 / math.tan(math.radians(fov) / 2)
        scale = min(1, LONGEST_SIDE * (1 + 2 * is_sweep) / max(size))
        width, height = (max(2, round(side * scale)) for side in size)
        pixels, kept = picture.decode(width, height)
    if mask is not None:
        kept = np.minimum(read_mask(mask, mask_name, width, height), 255 if kept is None else kept)
    return _placed(Pinhole(focal, is_known, pixels, kept, tagged, is_sweep), size, rows, gps)


def readings(
    image: Source, rows: int, fov: float | None = None, name: str | None = None
) -> Iterator[Panorama]:
    """What a picture may be, the likeliest first. One that is 2:1 may be a photograph unless it closes at the seam."""
    names = name or name_of(image, "picture"), ""
    with opened(image, names[0]) as picture:
        is_flat = _is_cylindrical(picture)
        kinds = [not is_flat and gpano.placement(gpano.read_tags(picture.xmp), picture.size) is not None]
        if (
            not (is_flat or kinds[0])
            and abs(picture.size[0] / picture.size[1] / 2 - 1) <= gpano.ASPECT_TOLERANCE
        ):
            small = picture.decode(1024, 512)[0]
            is_likely = not (fov or is_open_at_seam(small)) or bool(content_of(small))
            kinds = [True] if is_closed_at_seam(small) else [is_likely, not is_likely]
    for is_panorama in kinds:
        if is_panorama:
            yield read_panorama(image, rows=rows, names=names, detail=True)
        else:
            yield read_photograph(image, rows=rows, fov=fov, names=names)


def read_any(image: Source, rows: int, fov: float | None = None, name: str | None = None) -> Panorama:
    """As a panorama if its shape, its seam or its tags say that it is one, and else as a photograph."""
    return next(readings(image, rows, fov, name))
