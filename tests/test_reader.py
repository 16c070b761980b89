import io
import struct
import time
import zlib

import cv2
import numpy as np
import pytest
from helpers import crop_tags, encoded, sample, xmp
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps

from sccm.base.errors import InputError, TooLargeError, UnreadableError
from sccm.geometry.sphere import degrees_between, look, to_rays
from sccm.runtime.reading import gpano
from sccm.runtime.reading.reader import read_panorama

PICTURE = sample()
PIXELS, GREY = np.asarray(PICTURE), np.asarray(PICTURE.convert("L"))
SMALL = PICTURE.reduce(4)


def differs(panorama, expected=PIXELS):
    found = panorama.pixels if expected.ndim == 3 else panorama.pixels[..., 0]
    return np.abs(found.astype(int) - expected).mean()


def deep(suffix):
    return cv2.imencode(suffix, PIXELS[..., ::-1].astype(np.uint16) * 257)[1].tobytes()


COLOUR = {
    "progressive": lambda: encoded(PICTURE, progressive=True),
    "cmyk": lambda: encoded(PICTURE.convert("CMYK")),
    "trailer": lambda: encoded(PICTURE) + b"trailer" * 999,
    "two pictures": lambda: encoded(PICTURE, "MPO", save_all=True, append_images=[SMALL]),
    "palette": lambda: encoded(PICTURE.quantize(256), "PNG"),
    "opaque alpha": lambda: encoded(PICTURE.convert("RGBA"), "PNG"),
    "16-bit png": lambda: deep(".png"),
    "16-bit tiff": lambda: deep(".tif"),
    "webp": lambda: encoded(PICTURE, "WEBP"),
    "avif": lambda: encoded(PICTURE, "AVIF", speed=10, quality=80),
    "heic": lambda: encoded(PICTURE, "HEIF", quality=70, enc_params={"preset": "ultrafast"}),
    "a pixel off 2:1": lambda: encoded(PICTURE.resize((2001, 1000))),
    "16384 wide": lambda: encoded(PICTURE.resize((16384, 8192), Image.Resampling.NEAREST), quality=70),
    "broken xmp": lambda: encoded(PICTURE, xmp=xmp(ProjectionType="equirectangular")[:-30]),
    "broken exif": lambda: encoded(PICTURE, exif=b"Exif\0\0II*\0\xff\xff\xff\x7fjunk"),
    "stale tags of a full sphere": lambda: encoded(
        PICTURE, xmp=xmp(**crop_tags(0, 0, 5376, 2688, (5376, 2688)))
    ),
    "pil": lambda: PICTURE,
    "array": lambda: PIXELS,
    "float array": lambda: PIXELS / 255,
    "open file": lambda: io.BytesIO(encoded(PICTURE)),
}


@pytest.mark.parametrize("kind", COLOUR)
def test_a_colour_panorama_reads_as_itself(kind):
    panorama = read_panorama(COLOUR[kind]())
    assert differs(panorama) < 3.5 and panorama.valid is None


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (GREY, "JPEG"),
        (GREY.astype("u2") * 257, "PNG"),
        (GREY.astype("u2") * 257, "TIFF"),
        (GREY / np.float32(255), "TIFF"),
    ],
)
def test_a_grey_panorama_reads_as_itself(values, kind):
    Image.fromarray(values).save(file := io.BytesIO(), kind)
    assert differs(read_panorama(file), GREY) < 3


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF"])
@pytest.mark.parametrize("orientation", range(10))
def test_every_orientation_is_shown_as_a_viewer_shows_it(kind, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    stored = SMALL.transpose(Image.Transpose.ROTATE_90) if 5 <= orientation <= 8 else SMALL
    stored.save(file := io.BytesIO(), kind, exif=exif)
    with Image.open(file) as viewed:
        expected = np.asarray(ImageOps.exif_transpose(viewed))
    panorama = read_panorama(file.getvalue(), rows=128)
    assert panorama.size == (256, 128) and differs(panorama, expected) < 0.01


@pytest.mark.parametrize("kind", ["HEIF", "AVIF"])
def test_a_container_s_rotation_is_applied_once(kind):
    exif = Image.Exif()
    exif[0x0112] = 6
    content = encoded(SMALL.transpose(Image.Transpose.ROTATE_90), kind, exif=exif.tobytes())
    assert differs(read_panorama(content, rows=128), np.asarray(SMALL)) < 4


@pytest.mark.parametrize(
    ("elements", "prefix", "shrink"), [(False, "GPano", 1), (True, "GPano", 2), (True, "ns1", 1)]
)
@pytest.mark.parametrize(
    "box", [(0, 80, 1024, 320), (200, 50, 700, 350), (801, 101, 500, 300), (-100, 0, 400, 512)]
)
def test_a_crop_is_placed_and_its_pixels_are_the_upload_s(box, elements, prefix, shrink):
    left, top, width, height = box
    part = Image.fromarray(np.roll(PIXELS, -left, 1)[top : top + height, :width]).reduce(shrink)
    panorama = read_panorama(encoded(part, xmp=xmp(elements, prefix, **crop_tags(*box))))
    expected = np.zeros((512, 1024), bool)
    expected[top : top + height, :width] = True
    assert (panorama.valid == np.roll(expected, left, 1)).all()
    assert np.abs(panorama.pixels.astype(int) - PIXELS)[panorama.valid].mean() < 2.5 * shrink**2
    pixels = np.array([[0.5, 0.5], [part.width - 0.5, part.height - 0.5]])
    rays = to_rays((pixels * shrink + [left, top]) / [512, 256] - 1)
    assert degrees_between(panorama.to_rays(pixels), rays).max() < 1e-3
    np.testing.assert_allclose(panorama.to_pixels(rays), pixels, atol=1e-2)


def test_the_signs_of_pitch_and_roll():
    # Looking up, the ground is behind the picture's bottom; with the right side lowered, it is to the right.
    assert degrees_between(gpano.down({"PosePitchDegrees": "30"}), np.array([0, 0.866, -0.5])) < 0.01
    assert degrees_between(gpano.down({"PoseRollDegrees": "30"}), np.array([0.5, 0.866, 0])) < 0.01


@pytest.mark.parametrize("white", [1, 128, 255])
@pytest.mark.parametrize("size", [(64, 32), (1024, 512), (3000, 1000)])
def test_black_is_masked_at_any_size(size, white):
    mask = np.full(size[::-1], white, np.uint8)
    mask[size[1] * 3 // 4 :] = 0
    panorama = read_panorama(PICTURE, encoded(mask, "PNG"))
    assert panorama.valid[:370].all() and not panorama.valid[395:].any()
    assert (panorama.pixels[395:] == 128).all()


def test_transparent_pixels_are_masked():
    alpha = np.full((512, 1024), 255, np.uint8)
    alpha[:, :100] = 0
    assert (read_panorama(encoded(np.dstack([PIXELS, alpha]), "PNG")).valid == (alpha > 0)).all()


def test_the_caller_s_image_is_left_as_it_was():
    with Image.open(io.BytesIO(encoded(PICTURE))) as own:
        read_panorama(own, rows=64)
        assert own.size == (1024, 512) and np.abs(np.asarray(own).astype(int) - PIXELS).mean() < 3


def test_full_sphere_stretches_only_when_asked():
    wide = encoded(PICTURE.resize((1920, 1080)))
    assert differs(read_panorama(wide, full_sphere=True)) < 3.5
    with pytest.raises(InputError, match=r"1920x1080 is not 2:1.*full_sphere"):
        read_panorama(wide)


def claiming(width, height):
    png = encoded(SMALL, "PNG")
    header = b"IHDR" + struct.pack(">II", width, height) + png[24:29]
    return png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:]


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: b"", UnreadableError, "not a picture"),
        (lambda: encoded(SMALL, "BMP"), UnreadableError, "Use JPEG"),
        (lambda: b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 256 128\n", UnreadableError, "not a picture"),
        (lambda: encoded(PICTURE)[:9000], UnreadableError, "truncated"),
        (lambda: encoded(PICTURE, "PNG")[:9000], UnreadableError, "truncated"),
        (lambda: claiming(26_000, 13_000), TooLargeError, "300 megapixels"),
        (lambda: claiming(100_000, 50_000), TooLargeError, "300 megapixels"),
        (lambda: bytes(100_000_001), TooLargeError, "100 MB"),
        (lambda: encoded(SMALL.resize((2, 1)), "PNG"), InputError, "too small"),
        (lambda: encoded(SMALL, xmp=xmp(ProjectionType="cylindrical")), InputError, "cylindrical"),
        (
            lambda: encoded(SMALL.crop((0, 0, 99, 99)), xmp=xmp(**crop_tags(0, 0, 1024, 512))),
            InputError,
            "do not fit",
        ),
        (lambda: np.zeros((3, 128, 256)), InputError, "must be"),
        (lambda: np.full((128, 256), np.nan), InputError, "must be"),
        (lambda: 7, InputError, "not int"),
    ],
)
def test_bad_input_is_refused_with_its_name_and_reason(make, error, message):
    with pytest.raises(error, match=f"^image_b: .*{message}"):
        read_panorama(make(), names=("image_b", "mask_b"))


def test_entities_are_never_expanded_and_scanning_stays_quick():
    bomb = b'<!DOCTYPE x [<!ENTITY a "2048">]>' + xmp(True, FullPanoWidthPixels="&a;")
    assert gpano.placement(gpano.read_tags(bomb), (1024, 512)) is None
    start = time.process_time()
    for piece in (b" GPano:a", b"<GPano:a ", b"<!--", b"xmlns:", b' GPano:a="'):
        gpano.read_tags(piece * 300_000)
    assert time.process_time() - start < 5


values = st.one_of(
    st.integers(-3000, 3000), st.floats(), st.text(max_size=6), st.sampled_from([0, 128, 256, 10**30])
)


@settings(max_examples=400)
@given(
    st.dictionaries(st.sampled_from([*crop_tags(0, 0, 0, 0), "PosePitchDegrees", "PoseRollDegrees"]), values),
    st.booleans(),
    st.booleans(),
    st.binary(max_size=4),
    st.integers(0, 600),
)
def test_fuzzed_gpano_is_read_or_refused(tags, from_valid, elements, junk, at):
    packet = xmp(elements, **(crop_tags(100, 100, 256, 128) if from_valid else {}) | tags)
    try:
        panorama = read_panorama(encoded(SMALL, xmp=packet[:at] + junk + packet[at:]), rows=32)
    except InputError as error:
        assert not isinstance(error, UnreadableError), error
        return
    centre = panorama.to_rays(np.array([[128.0, 64]]))
    assert look(panorama.pixels, centre).shape == (1, 3) and np.isfinite(panorama.to_pixels(centre)).all()
    assert panorama.down is None or np.linalg.norm(panorama.down) == pytest.approx(1)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP"])
def test_a_colour_profile_is_applied_and_a_broken_one_is_ignored(kind):
    """ProPhoto's primaries under D50, with sRGB's curves."""
    primaries = np.array([[0.7977, 0.2880, 0], [0.1352, 0.7119, 0], [0.0313, 0.0001, 0.8249]])
    of_srgb = np.array([[0.4361, 0.2225, 0.0139], [0.3851, 0.7169, 0.0971], [0.1431, 0.0606, 0.7141]])
    profile = bytearray(ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes())
    for tag, xyz in zip((b"rXYZ", b"gXYZ", b"bXYZ"), primaries, strict=True):
        at = struct.unpack_from(">I", profile, profile.index(tag) + 4)[0]
        struct.pack_into(">3i", profile, at + 8, *np.rint(65536 * xyz).astype(int))
    colour = np.array([200, 80, 60])
    linear = ((colour / 255 + 0.055) / 1.055) ** 2.4 @ of_srgb @ np.linalg.inv(primaries)
    stored = np.rint(255 * (1.055 * linear ** (1 / 2.4) - 0.055))
    for content, expected in ((bytes(profile), colour), (bytes(profile[:200]), stored)):
        file = encoded(np.full((32, 64, 3), stored, np.uint8), kind, icc_profile=content)
        assert read_panorama(file, rows=32).pixels[9, 9] == pytest.approx(expected, abs=4)
