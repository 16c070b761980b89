"""Positions from tags, GPX files and videos, and their way back into tags."""

import io
import struct
import sys
from datetime import timedelta

import cv2
import numpy as np
import pytest
from gps_files import START, add_track, camm, gpmf, gpx
from helpers import crop_tags, encoded, sample, xmp
from mapillary_tools.exif_read import ExifRead
from PIL import Image

from sccm.base.errors import InputError
from sccm.products.jpeg_tags import with_tags
from sccm.runtime.reading import gpano, gps
from sccm.runtime.reading.decoding import opened
from sccm.runtime.reading.gps import Fix
from sccm.runtime.reading.panorama import Placement
from sccm.sfm.config import offset_seconds
from sccm.sfm.reading import fixes
from sccm.sfm.reading.gps_tracks import read_gpx
from sccm.sfm.reading.image_files import ImageFile

NORTHWARD = [(second, 48 + 1e-5 * second, 11) for second in range(0, 601, 5)]


def shoot(folder, seconds, ahead=0.0, zone=None):
    """Pictures at so many seconds after START, by a clock that is `ahead` of UTC."""
    files = []
    for second in seconds:
        time, exif = START + timedelta(seconds=second + ahead), Image.Exif()
        exif[0x8769] = {0x9003: f"{time:%Y:%m:%d %H:%M:%S}", 0x9291: f"{time:%f}"[:2]} | (
            {0x9011: zone} if zone else {}
        )
        Image.new("RGB", (8, 4)).save(path := folder / f"{second}.jpg", exif=exif)
        files.append(ImageFile(path.name, path, None))
    return files


def saved(folder, text, encoding="utf-8"):
    (folder / "walk.gpx").write_text(text, encoding)
    return folder / "walk.gpx"


def seconds_along(found):
    return [round((fix.latitude - 48) * 1e5, 2) for fix in found.fixes.values()]


@pytest.mark.parametrize(
    ("version", "encoding"), [("1.1", "utf-8-sig"), ("1.0", "utf-16"), ("1.1", "cp1252")]
)
def test_a_gpx_track_is_interpolated_across_the_date_line_but_not_across_a_gap(tmp_path, version, encoding):
    points = [
        (10, -16.1, -179.9999, "<ele>20</ele><hdop>2</hdop><vdop>3</vdop>"),
        (0, -16.0, 179.9997, "<ele>10</ele><hdop>1</hdop><vdop>3</vdop>"),
        (5, 3.0, 3.0, "<fix>none</fix>"),
        (6, 0, 0),
        (500, -16.1, -179.9998),
        (900, -16.2, -179.9998),
    ]
    track = read_gpx(saved(tmp_path, "\n" + gpx(points, version), encoding))
    between, paused, *unknown = track.at(START.timestamp() + np.array([5, 255, 700, -2, 902]))
    assert between == pytest.approx((-16.05, 179.9999, 15, 3, 6)) and unknown == [None] * 3
    assert paused[:2] == pytest.approx((-16.1, -179.99985))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (gpx(NORTHWARD)[:900], "cannot be read as GPX"),
        ("time,lat,lon\n", "cannot be read as GPX"),
        (
            '<gpx><trk><trkseg><trkpt lat="1" lon="2"/><trkpt lat="2" lon="2"/></trkseg></trk></gpx>',
            "with a time",
        ),
    ],
    ids=["cut", "csv", "route"],
)
def test_what_is_no_recorded_track_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_gpx(saved(tmp_path, text))


@pytest.mark.parametrize(
    ("ahead", "zone", "likely", "offset"),
    [
        (7200, None, "+02:00", "+02:00"),
        (-5 * 3600, None, "-05:00", "-05:00"),
        (5.75 * 3600, None, "+05:45", "+05:45"),
        (7200, "+01:00", "+02:00", "+01:00"),
    ],
)
def test_a_track_that_misses_the_pictures_names_the_zone_that_mends_it(tmp_path, ahead, zone, likely, offset):
    files, track = shoot(tmp_path, [2.5, 300, 598], ahead, zone), saved(tmp_path, gpx(NORTHWARD))
    with pytest.raises(InputError) as refusal:
        fixes.from_gpx(files, track, None)
    assert f"on UTC{likely}: give --gpx-offset={offset}." in str(refusal.value)
    assert seconds_along(fixes.from_gpx(files, track, offset_seconds(offset))) == [2.5, 300, 598]


def test_a_noted_zone_needs_no_offset_and_a_wrong_one_is_not_half_used(tmp_path):
    track = saved(tmp_path, gpx([(second, 48 + 1e-5 * second, 11) for second in range(0, 7200, 20)]))
    assert seconds_along(fixes.from_gpx(shoot(tmp_path, [9, 7000], 7200, "+02:00"), track, None)) == [9, 7000]
    files = shoot(tmp_path, [10, 7000], 3600)
    with pytest.raises(InputError, match=r"covers 50%.*UTC\+01:00"):
        fixes.from_gpx(files, track, None)
    assert "for 1 of the pictures" in fixes.from_gpx(files, track, 0).notes[0]
    with pytest.raises(InputError, match=r"No time zone.*--gpx-offset=\+72:00:10"):
        fixes.from_gpx(shoot(tmp_path, [10, 20], 3 * 86_400), track, None)


def test_offsets_are_never_guessed():
    given = ["+02:00", "-0:30", "UTC+5:45", "-00:00:07.5", "12.5", -3]
    assert list(map(offset_seconds, given)) == [7200, -1800, 20_700, -7.5, 12.5, -3]
    for unclear in ("+0200", "UTC+2", "2h", "nan", "1,5", ""):
        with pytest.raises(InputError, match="hours and minutes"):
            offset_seconds(unclear)


@pytest.fixture
def film(tmp_path):
    """Three seconds of video, and its frames at 0.5, 1.2 and 2 seconds."""
    writer = cv2.VideoWriter(str(path := tmp_path / "a.mp4"), cv2.VideoWriter_fourcc(*"mp4v"), 10, (64, 32))
    for _ in range(30):
        writer.write(np.zeros((32, 64, 3), np.uint8))
    writer.release()
    return path, [
        ImageFile(name, tmp_path / name, None) for name in ("000005.jpg", "000012.jpg", "000020.jpg")
    ]


def _gopro(second, **more):
    return gpmf(second, [(48 + 1e-5 * (second + at / 4), 11) for at in range(4)], **more)


TRACKS = {
    "camm": (b"camm", lambda second: camm(second, 48 + 1e-5 * second, 11), 2.5),
    "camm in Unix time": (b"camm", lambda at: camm(at, 48 + 1e-5 * at, 11, epoch=START.timestamp()), 2.5),
    "GPS5": (b"gpmd", _gopro, 3),
    "GPS9": (b"gpmd", lambda second: _gopro(second, nine=True), 3),
}


@pytest.mark.parametrize("hidden", [0, 1])
@pytest.mark.parametrize("kind", TRACKS)
def test_a_video_s_own_track_gives_each_frame_its_place_and_time_also_after_a_trim(film, kind, hidden):
    name, packet, accuracy = TRACKS[kind]
    video = add_track(film[0], name, list(map(packet, range(5))), 1000, 1000 * hidden)
    found, seconds = fixes.from_video(film[1], video, None, None), [hidden + at for at in (0.5, 1.2, 2)]
    assert seconds_along(found) == seconds and not found.notes
    assert [time - START.timestamp() for time in found.times.values()] == pytest.approx(seconds, abs=0.1)
    assert next(iter(found.fixes.values()))[1:4] == pytest.approx((11, 30, accuracy))


def test_camm_s_short_packets_are_read_among_the_gyroscope_s(film):
    packets = [
        struct.pack("<HH3f", 0, 2, 0, 0, 0) if at % 2 else struct.pack("<HH3d", 0, 5, 48 + 5e-6 * at, 11, 30)
        for at in range(8)
    ]
    assert seconds_along(
        fixes.from_video(film[1], add_track(film[0], b"camm", packets, 500), None, None)
    ) == [0.5, 1.2, 2]


@pytest.mark.parametrize(
    ("kind", "packet", "note"),
    [
        (b"camm", camm(0, 48, 11, fix=0), ""),
        (b"gpmd", _gopro(0, fix=0), ""),
        (b"camm", camm(0, 48, 11)[:30], "damaged"),
    ],
    ids=["camm", "gpmf", "cut"],
)
def test_a_track_with_no_fix_or_a_damaged_one_places_nothing(film, kind, packet, note):
    found = fixes.from_video(film[1], add_track(film[0], kind, [packet] * 4, 1000), None, None)
    assert not found.fixes and bool(found.notes) == bool(note) and note in "".join(found.notes)


def test_without_the_reader_the_summary_says_how_to_get_it(film, monkeypatch):
    monkeypatch.setitem(sys.modules, "mapillary_tools.camm.camm_parser", None)
    assert not fixes.from_video(film[1], film[0], None, None).notes
    video = add_track(film[0], b"camm", [camm(0, 48, 11)] * 4, 1000)
    assert "[telemetry]" in fixes.from_video(film[1], video, None, None).notes[0]


def test_a_video_is_laid_on_a_gpx_track_by_its_creation_time(film, tmp_path):
    video = add_track(film[0], b"text", [b"no"], 1000, created=START + timedelta(hours=1, seconds=100))
    track = saved(tmp_path, gpx(NORTHWARD))
    with pytest.raises(InputError, match=r"UTC\+01:00"):
        fixes.from_video(film[1], video, track, None)
    assert seconds_along(fixes.from_video(film[1], video, track, 3600)) == [100.5, 101.2, 102]


def test_altitudes_accuracies_and_times_are_read_from_exif_and_xmp():
    exif = Image.Exif()
    exif[0x8825] = {
        1: "N",
        2: (10.0, 30.0, 0.0),
        3: "E",
        4: (20.0, 15.0, 0.0),
        5: b"\1",
        6: 3.5,
        11: 9.0,
        31: 4.0,
    }
    exif[0x8769] = {0x9003: "2024:05:04 12:00:00", 0x9011: "+02:00"}
    packet = (
        b'<a exif:GPSLatitude="10,30.0N" exif:GPSLongitude="20,15.0E" exif:GPSAltitude="7/2" '
        b'exif:GPSAltitudeRef="1" exif:GPSDOP="2/1" exif:DateTimeOriginal="2024-05-04T05:00:00-05:00"/>'
    )
    for tags in ({"exif": exif}, {"xmp": packet}):
        with opened(encoded(sample(size=(64, 32)), **tags), "picture") as picture:
            assert gps.read_fix(picture.image, picture.xmp)[:4] == (10.5, 20.25, -3.5, 4)
            assert gps.read_time(picture.image, picture.xmp) == START


@pytest.mark.parametrize("is_tagged", [False, True])
def test_mapillary_s_reader_finds_the_new_tags_and_the_rest_is_as_it_was(is_tagged):
    exif = Image.Exif()
    exif[0x10F], exif[0x8825] = "Maker", {1: "N", 2: (1.0, 2.0, 3.0), 3: "E", 4: (4.0, 5.0, 6.0), 17: 5.0}
    packet = xmp(
        PoseHeadingDegrees=5, PosePitchDegrees=3, GPSLatitude="1,2N", **crop_tags(0, 8, 64, 24, (64, 32))
    )
    tags = {"exif": exif, "xmp": packet} if is_tagged else {}
    old, place = encoded(sample(size=(64, 24)), progressive=True, **tags), Placement(top=0.25, height=0.75)
    new = with_tags(old, Fix(-33.99999999, -70.123456789, -12.5), 271.25, START, (64, 24), place)
    read = ExifRead(io.BytesIO(new))
    assert read.extract_lon_lat() == pytest.approx((-70.123456789, -33.99999999), abs=1e-9)
    assert (read.extract_direction(), read.extract_altitude(), read.extract_capture_time()) == (
        271.25,
        -12.5,
        START,
    )
    assert new.endswith(old[old.index(b"\xff\xdb") :]) and read.extract_make() == (
        "Maker" if is_tagged else None
    )
    found = gpano.read_tags(Image.open(io.BytesIO(new)).info["xmp"])
    assert gpano.placement(found, (64, 24)) == place and "GPSLatitude" not in found
    assert not is_tagged or (found["PoseHeadingDegrees"], found["PosePitchDegrees"]) == ("271.25", "3")
