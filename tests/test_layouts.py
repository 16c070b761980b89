"""Pictures that only have a panorama's shape, panoramas that lack a part, and numbers on other scales."""

import cv2
import numpy as np
import pytest
from helpers import encoded, rays_of, sample

from sccm import InputError
from sccm.geometry import rigid
from sccm.geometry.sphere import degrees_between, look, rotate, unit
from sccm.runtime.options import Options
from sccm.runtime.reading.reader import read_panorama

DAY = np.asarray(sample())
NIGHT = ((DAY / 255) ** 2.5 * 150).astype(np.uint8)


def fisheyes(picture, radius=1.0, ground=0):
    x, y = np.meshgrid(*[np.linspace(-1, 1, 512) / radius] * 2)
    angle = np.hypot(x, y) * np.radians(97)
    front = np.dstack([np.sinc(angle / np.pi) * np.radians(97) * part for part in (x, y)] + [np.cos(angle)])
    inside = (np.hypot(x, y) <= 1)[..., None]
    return np.hstack(
        [np.where(inside, look(picture, front * [side, 1, side]), ground) for side in (1, -1)]
    ).astype(np.uint8)


def other_eye(picture):
    """The ground is near, and has the most disparity."""
    x, y = np.meshgrid(np.arange(1024, dtype="f4"), np.arange(512, dtype="f4"))
    return cv2.remap(picture, x + 1 + (y - 256).clip(0) / 50, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)


def squeezed(picture):
    return cv2.resize(picture, (1024, 512), interpolation=cv2.INTER_AREA)


def symmetric_hall(step):
    fade = (np.arange(512) / 40).clip(0, 1)[:, None]
    half = (DAY[:, :512] * fade + DAY[:, 512:] * (1 - fade)).astype(np.uint8)
    return look(np.hstack([half, half]), unit(rays_of(512) + step))


def with_black_poles(picture, rows=110):
    return picture * (np.abs(np.arange(512) - 255.5) < 256 - rows)[:, None, None].astype(np.uint8)


OTHERS = {
    "fisheye": lambda: fisheyes(DAY),
    "fisheye at night": lambda: fisheyes(NIGHT),
    "fisheye with flare": lambda: fisheyes(DAY, 0.9, ground=20),
    "fisheye cut by the frame, on white": lambda: fisheyes(DAY, 1.05, ground=255),
    "top-bottom": lambda: squeezed(np.vstack([DAY, other_eye(DAY)])),
    "top-bottom at night": lambda: squeezed(np.vstack([NIGHT, other_eye(NIGHT)])),
    "side-by-side": lambda: squeezed(np.hstack([DAY, other_eye(DAY)])),
    "side-by-side half spheres": lambda: np.hstack([DAY[:, 256:768], other_eye(DAY)[:, 256:768]]),
}
PANORAMAS = {
    "night": lambda: NIGHT,
    "black poles": lambda: with_black_poles(DAY),
    "black poles at night": lambda: with_black_poles(NIGHT, 60),
    "black poles on their side": lambda: rotate(with_black_poles(DAY), rigid.tilt(90, 0)),
    "a symmetric hall": lambda: symmetric_hall([0, 0, 0]),
    "a symmetric hall, off its centre": lambda: symmetric_hall([0.01, 0, 0.004]),
    "a mirror wall": lambda: np.hstack([DAY[:, :512], DAY[:, 511::-1]]),
    "a lake": lambda: np.vstack([DAY[:256], DAY[255::-1]]),
    "a test pattern": lambda: (np.indices((512, 1024)) // 32).sum(0).astype(np.uint8) % 2 * 255,
}


@pytest.mark.parametrize("rows", [256, 512])
@pytest.mark.parametrize("kind", OTHERS)
def test_another_layout_is_refused_by_name_with_the_remedy(kind, rows):
    with pytest.raises(InputError, match=f"image: .*{kind.split()[0]}.*(Stitch|crop)"):
        read_panorama(encoded(OTHERS[kind]()), rows=rows)


@pytest.mark.parametrize("kind", PANORAMAS)
def test_an_odd_panorama_is_read(kind):
    assert read_panorama(encoded(PANORAMAS[kind]())).size == (1024, 512)


def test_square_stereo_is_named_with_or_without_full_sphere():
    for full_sphere in (False, True):
        with pytest.raises(InputError, match="top-bottom"):
            read_panorama(np.vstack([DAY, other_eye(DAY)]), full_sphere=full_sphere)


@pytest.mark.parametrize(("partial", "top"), [("no_sky", 152), ("no_ground", 0), ("centred", 76)])
def test_a_partial_panorama_is_placed_by_the_option_that_its_refusal_names(partial, top):
    with pytest.raises(InputError, match=f"partial.*{partial}"):
        read_panorama(DAY[top : top + 360])
    found = read_panorama(DAY[top : top + 360], partial=partial)
    assert np.array_equal(np.flatnonzero(found.valid[:, 0]), top + np.arange(360))
    assert np.abs(found.pixels.astype(int) - DAY)[found.valid].mean() < 0.5
    assert degrees_between(found.to_rays(np.array([10.5, 20.5])), rays_of(512)[top + 20, 10]) < 0.01
    assert read_panorama(DAY, partial=partial).valid is None


def test_a_partial_panorama_s_detail_lies_where_its_pixels_do():
    found = read_panorama(np.asarray(sample(size=(2048, 1024)))[304:], partial="no_sky", detail=True)
    assert np.abs(squeezed(found.detail).astype(int) - found.pixels)[found.valid].mean() < 0.5


def test_ignore_below_masks_from_that_latitude_down():
    assert np.array_equal(read_panorama(DAY, ignore_below=30).valid, rays_of(512)[..., 1] < 0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"ignore_below": -30},
        {"ignore_below": np.nan},
        {"ignore_below": "30"},
        {"partial": "drone"},
        {"partial": "no_sky", "full_sphere": True},
    ],
)
def test_bad_placing_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Options(**options)


def with_sun(values):
    values = values.copy()
    values[40:44, 100:104] = 5000
    return values


@pytest.mark.parametrize(
    "make",
    [
        lambda: DAY / 255 * 1.02 - 0.01,
        lambda: with_sun(DAY / np.float32(255)),
        lambda: DAY * 1.02 - 2.5,
        lambda: DAY.astype(np.uint16),
        lambda: DAY.astype(">u2") * np.uint16(257),
        lambda: DAY.astype(np.int64),
    ],
)
def test_numbers_are_read_on_their_own_scale(make):
    assert np.abs(read_panorama(make()).pixels.astype(int) - DAY).mean() < 2.5


def test_a_grey_float_tiff_a_little_over_one_is_read():
    grey = DAY[..., 1]
    found = read_panorama(cv2.imencode(".tif", (grey / grey.max() * 1.02).astype(np.float32))[1].tobytes())
    assert np.abs(found.pixels[..., 0] - grey / grey.max() * 255).mean() < 4


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: DAY / 127.5 - 1, "normalisation"),
        (lambda: DAY / 40, "HDR"),
        (lambda: np.where(DAY > 200, np.nan, DAY), "NaN"),
        (
            lambda: cv2.imencode(".tif", (DAY / 255).astype("f4"), [cv2.IMWRITE_TIFF_COMPRESSION, 1])[
                1
            ].tobytes(),
            "32-bit float TIFF",
        ),
        (lambda: cv2.imencode(".hdr", (DAY / 255).astype("f4"))[1].tobytes(), "Radiance"),
    ],
)
def test_other_numbers_are_refused_with_the_true_reason(make, reason):
    with pytest.raises(InputError, match=reason):
        read_panorama(make())
