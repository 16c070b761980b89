"""Ordinary photographs, padded panoramas, and positions wherever they are noted."""

import struct
import zlib

import cv2
import numpy as np
import pytest
from helpers import encoded, photograph, sample
from PIL import Image

from sccm import InputError, samples
from sccm.geometry import rigid
from sccm.geometry.sphere import degrees_between, look, unit
from sccm.runtime.matching.wide_baseline.upright import upright_log_odds
from sccm.runtime.reading.photograph import log_prior, read_photograph, readings
from sccm.runtime.reading.reader import read_panorama

PIXELS, TURN = np.asarray(sample()), rigid.tilt(5, 20) @ rigid.yaw(10)


@pytest.mark.parametrize(("side", "fov"), [("a", 85), ("b", None)])
def test_a_photograph_is_matched_in_its_own_pixels(matcher, side, fov):
    pictures = [photograph(np.asarray(Image.open(samples.A)), TURN, 85), samples.B][
        :: 1 if side == "a" else -1
    ]
    with pytest.raises(InputError, match="photo_a or photo_b"):
        matcher.match(*pictures)
    found = matcher.match(*pictures, **{f"photo_{side}": True, f"fov_{side}": fov}, dense=False)
    truth = samples.true_motion().relative_to(rigid.Pose(TURN, np.zeros(3)))
    truth = truth if side == "a" else truth.inverse()
    assert rigid.rotation_degrees(found.rotation, truth.rotation) < 2
    assert degrees_between(found.translation, truth.translation) < 3 and found.pose_confidence > 0.5
    pixels, rays, degrees = (getattr(found, f"{name}_{side}") for name in ("pixels", "rays", "fov"))
    assert degrees == pytest.approx(85, abs=2) and ((pixels > -2) & (pixels < [642, 482])).all()
    assert (
        degrees_between(
            unit(np.c_[pixels - [320, 240], np.full(len(rays), 320 / np.tan(np.radians(degrees / 2)))]), rays
        ).max()
        < 0.01
    )


@pytest.mark.parametrize(("quarters", "fov", "millimetres", "heading"), [(0, 48, 26, 144), (1, 80, None, 0)])
def test_a_photograph_from_the_very_spot_is_a_rotation_whatever_its_tag_or_side(
    matcher, quarters, fov, millimetres, heading
):
    turn = TURN @ rigid.yaw(heading)
    (exif := Image.Exif())[0x8769] = {0xA405: millimetres or 0}
    picture = encoded(np.rot90(photograph(PIXELS, turn, fov), quarters).copy(), exif=exif)
    found = matcher.match(picture, PIXELS, photo_a=True, symmetric=not quarters, quality="fast")
    upright = np.linalg.matrix_power([[0, -1, 0], [1, 0, 0], [0, 0, 1]], quarters)
    assert found.status == "rotation_only" and rigid.rotation_degrees(found.rotation, turn.T @ upright) < 0.5
    assert np.tan(np.radians(found.fov_a / 2)) == pytest.approx(
        np.tan(np.radians(fov / 2)) * 0.75**quarters, rel=0.02
    )
    assert degrees_between(found.rays_a @ found.rotation.T, found.rays_b).mean() < 0.5


def test_a_zoomed_photograph_of_a_flat_wall_is_a_rotation_or_is_doubted(matcher):
    """Before one plane, a longer lens and a step towards it give nearly the same picture."""
    (exif := Image.Exif())[0x8769] = {0xA405: 26}
    found = matcher.match(
        encoded(photograph(PIXELS, TURN, 48), exif=exif), PIXELS, photo_a=True, quality="fast"
    )
    assert found.status == "rotation_only" or "doubtful_pose" in found.warnings


def sweep(panorama, degrees, rows=300):
    """On a cylinder, 62 degrees high."""
    focal = rows / 2 / np.tan(np.radians(31))
    y, x = np.indices((rows, width := round(np.radians(degrees) * focal))) + 0.5
    x, y = (x - width / 2) / focal, (y - rows / 2) / focal
    return look(panorama, np.stack([np.sin(x), y, np.cos(x)], -1))


def test_a_phone_s_sweep_is_matched_on_its_cylinder(matcher):
    found = matcher.match(sweep(PIXELS, 200), samples.B, photo_a=True, dense=False, quality="fast")
    assert found.fov_a == pytest.approx(200, abs=5)
    assert degrees_between(found.translation, samples.true_motion().translation) < 3


def test_a_two_to_one_picture_is_told_by_its_seam(matcher):
    flat, brighter = (
        photograph(PIXELS, TURN, 80)[80:400],
        np.uint8(PIXELS * np.linspace(0.7, 1, 1024)[:, None]),
    )
    for picture, fov, kinds in (
        (flat, None, [True, False]),
        (flat, 80, [True, False]),
        (PIXELS, 80, [False]),
    ):
        assert [bool(each.pinhole) for each in readings(picture, 64, fov)] == kinds
    assert "open_seam" in matcher.match(flat, PIXELS, quality="fast", dense=False).warnings
    assert not any(read_panorama(picture).has_open_seam for picture in (PIXELS, brighter, *samples.SHOOT))


@pytest.mark.parametrize(
    ("size", "tags", "likely", "unlikely"),
    [
        ((400, 300), {0xA404: 2.0}, (300.5, 601), 425),  # a digital zoom that the tag may or may not include
        ((300, 300), {}, (255, 300.5), 360),  # the middle of a 4:3 frame
        ((240, 180), {0xA002: 400, 0xA003: 300}, (180.3, 300.5), 235),  # made smaller, or cropped
    ],
)
def test_a_tag_is_a_prior_for_each_thing_that_it_may_mean(size, tags, likely, unlikely):
    (exif := Image.Exif())[0x8769] = {0xA405: 26} | tags
    lens = read_photograph(encoded(sample(size=size), exif=exif), rows=32).pinhole
    *modes, other = log_prior(lens, size, np.array([*likely, unlikely]))
    assert not lens.is_known and min(modes) > -0.5 and -8 < other < -3


def test_a_photograph_s_field_of_view_comes_from_its_film_equivalent():
    (exif := Image.Exif())[0x8769] = {0xA405: 18}
    assert read_photograph(encoded(PIXELS[:400, :600], exif=exif)).fov == pytest.approx(90)


@pytest.mark.parametrize("share", [13 / 16, 0.95])
@pytest.mark.parametrize(
    ("right", "below"), [("constant", "constant"), ("edge", "edge"), ("wrap", "constant"), ("wrap", None)]
)
def test_a_padded_panorama_is_found_in_its_canvas(share, right, below):
    width = 2 * round(share * 512)
    canvas = cv2.resize(PIXELS, (width, width // 2 if below else 512), interpolation=cv2.INTER_AREA)
    canvas = np.pad(
        np.pad(canvas, ((0, 0), (0, 1024 - width), (0, 0)), right),
        ((0, 512 - len(canvas)), (0, 0), (0, 0)),
        below or "edge",
    )
    found = read_panorama(encoded(canvas, quality=85))
    assert found.to_pixels(np.array([1.0, 0, 0])) == pytest.approx(
        [0.75 * width, width / 4 if below else 256], abs=1.5
    )
    assert np.abs(found.pixels.astype(float) - PIXELS).mean() < 6


@pytest.mark.parametrize("columns", [6, 20, 60])
def test_a_plain_wall_at_the_seam_over_a_plain_nadir_is_no_padding(columns):
    pixels = PIXELS.copy()
    pixels[:, :columns] = pixels[:, -columns:] = PIXELS[:, :1]
    pixels[-columns:] = 128
    assert read_panorama(pixels).placement.width == 1


def test_black_at_one_side_alone_is_no_padding():
    for part in (np.s_[:, 900:], np.s_[400:]):
        (pixels := PIXELS.copy())[part] = 0
        assert read_panorama(pixels).placement.width == 1


@pytest.mark.parametrize("size", [(256, 256), (768, 128), (512, 384)])
def test_cube_faces_are_named_as_such(size):
    with pytest.raises(InputError, match="cube map"):
        read_panorama(sample(size=size))


def exif_of(**more):
    (exif := Image.Exif())[0x8825] = {1: "S", 2: (10.0, 30.0, 0.0), 3: "E", 4: (20.0, 15.0, 0.0)} | more.get(
        "tags", {}
    )
    return exif


@pytest.mark.parametrize(
    "text",
    [
        '<a exif:GPSLatitude="10,30.0S" exif:GPSLongitude="20,15,0E"/>',
        "<exif:GPSLatitude>10,30S</exif:GPSLatitude><exif:GPSLongitude>20.25E</exif:GPSLongitude>",
        '<a drone-dji:GpsLatitude="-10.5" drone-dji:GpsLongtitude="+20.25"/>',
    ],
)
def test_a_position_in_xmp_is_read(text):
    assert read_panorama(encoded(sample(size=(64, 32)), xmp=text.encode()), rows=32).gps == (-10.5, 20.25)


def test_a_position_after_a_png_s_pixels_is_read_and_a_void_one_is_not():
    png, chunk = encoded(sample(size=(64, 32)), "PNG"), b"eXIf" + exif_of().tobytes()[6:]
    late = (
        png[:-12]
        + struct.pack(">I", len(chunk) - 4)
        + chunk
        + struct.pack(">I", zlib.crc32(chunk))
        + png[-12:]
    )
    assert read_panorama(late, rows=32).gps == (-10.5, 20.25)
    assert read_panorama(encoded(sample(size=(64, 32)), exif=exif_of(tags={9: "V"})), rows=32).gps is None


def test_a_local_file_may_be_larger_than_an_upload(tmp_path):
    with (tmp_path / "large.jpg").open("wb") as file:
        file.write(encoded(PIXELS))
        file.truncate(135_000_000)
    assert read_panorama(tmp_path / "large.jpg", rows=32).size == (1024, 512)


def test_a_panorama_that_is_upside_down_is_told(matcher):
    for path in samples.SHOOT[::3]:
        picture, backend = np.asarray(Image.open(path)), matcher.pipeline.backend
        assert (
            upright_log_odds(backend, picture)
            > 1
            > -1
            > upright_log_odds(backend, picture[::-1, ::-1].copy())
        )
