"""Writing a position, a heading and a time into a JPEG's tags. Its pixels are not encoded again."""

import contextlib
import math
import re
import struct
from datetime import UTC, datetime

from PIL import Image
from PIL.ExifTags import GPS, IFD, Base
from PIL.TiffImagePlugin import IFDRational

from sccm.runtime.reading.gpano import read_tags
from sccm.runtime.reading.gps import Fix
from sccm.runtime.reading.panorama import Placement

_EXIF, _XMP = b"Exif\0\0", b"http://ns.adobe.com/xap/1.0/\0"
_APP0, _APP1, _SCAN = 0xE0, 0xE1, 0xDA
_MOST_BYTES = 65_533  # of a segment
_MARKER = re.compile(rb"\xff([^\xff\0])")
_PACKET = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"></rdf:RDF></x:xmpmeta>'
)
# XMP properties that would contradict the new EXIF.
_PLACE = rb"[\w-]{1,40}:GPS(?:Latitude|Longt?itude|Altitude|ImgDirection)(?:Ref)?"
_STALE = re.compile(rb"""\s%s\s{0,9}=\s{0,9}["'][^"'<]*["']|<%s>[^<]*</%s>""" % (_PLACE, _PLACE, _PLACE))
_HEADING = re.compile(rb"""([\s<][\w-]{1,40}:PoseHeadingDegrees(?:\s{0,9}=\s{0,9}["']|>))[^"'<]*""")


def _rational(value: float, denominator: int) -> IFDRational:
    return IFDRational(round(value * denominator), denominator)


def _sexagesimal(degrees: float) -> tuple[IFDRational, ...]:
    minutes, microseconds = divmod(round(abs(degrees) * 3600e6), 60 * 10**6)
    return IFDRational(minutes // 60), IFDRational(minutes % 60), IFDRational(microseconds, 10**6)


def _gps_tags(fix: Fix, heading: float | None, time: datetime | None) -> dict[int, object]:
    tags: dict[int, object] = {
        GPS.GPSVersionID: bytes([2, 3, 0, 0]),
        GPS.GPSLatitudeRef: "NS"[int(fix.latitude < 0)],
        GPS.GPSLatitude: _sexagesimal(fix.latitude),
        GPS.GPSLongitudeRef: "EW"[int(fix.longitude < 0)],
        GPS.GPSLongitude: _sexagesimal(fix.longitude),
        GPS.GPSStatus: "A",
    }
    if abs(fix.altitude) < 1e6:
        tags[GPS.GPSAltitudeRef] = bytes([int(fix.altitude < 0)])
        tags[GPS.GPSAltitude] = _rational(abs(fix.altitude), 1000)
    if heading is not None:
        tags |= {GPS.GPSImgDirectionRef: "T", GPS.GPSImgDirection: _rational(round(heading, 2) % 360, 100)}
    if time:
        utc = time.astimezone(UTC)
        seconds = IFDRational(1000 * utc.second + utc.microsecond // 1000, 1000)
        tags[GPS.GPSDateStamp] = f"{utc:%Y:%m:%d}"
        tags[GPS.GPSTimeStamp] = IFDRational(utc.hour), IFDRational(utc.minute), seconds
    return tags


def _exif(old: bytes, gps: dict[int, object], time: datetime | None) -> bytes:
    """Old tags that cannot be written again, being broken or too many, give way to the new."""
    with contextlib.suppress(Exception):
        if len(kept := _with_gps(old, gps, time)) <= _MOST_BYTES:
            return kept
    return _with_gps(b"", gps, time)


def _with_gps(old: bytes, gps: dict[int, object], time: datetime | None) -> bytes:
    exif = Image.Exif()
    exif.load(old)
    exif[IFD.GPSInfo] = exif.get_ifd(IFD.GPSInfo) | gps
    if time and Base.DateTimeOriginal not in (camera := exif.get_ifd(IFD.Exif)):
        utc = time.astimezone(UTC)
        exif[IFD.Exif] = camera | {
            Base.DateTimeOriginal: f"{utc:%Y:%m:%d %H:%M:%S}",
            Base.SubsecTimeOriginal: f"{utc.microsecond // 1000:03}",
            Base.OffsetTimeOriginal: "+00:00",
        }
    return exif.tobytes()


def _gpano(size: tuple[int, int], place: Placement) -> bytes:
    width, height = size[0] / place.width, size[1] / place.height
    pixels = {
        "FullPanoWidth": width,
        "FullPanoHeight": height,
        "CroppedAreaImageWidth": size[0],
        "CroppedAreaImageHeight": size[1],
        "CroppedAreaLeft": place.left * width,
        "CroppedAreaTop": place.top * height,
    }
    return (
        '<rdf:Description rdf:about="" xmlns:GPano="http://ns.google.com/photos/1.0/panorama/" '
        'GPano:ProjectionType="equirectangular" GPano:UsePanoramaViewer="True" '
        + " ".join(f'GPano:{name}Pixels="{math.floor(value + 0.5)}"' for name, value in pixels.items())
        + "/>"
    ).encode()


def _xmp(old: bytes, heading: float | None, gpano: bytes) -> bytes:
    """Edited as text, since cameras write packets that no XML parser accepts."""
    packet = _STALE.sub(b"", old)
    if heading is not None:
        packet = _HEADING.sub(rb"\g<1>%.2f" % (round(heading, 2) % 360), packet)
    if not read_tags(packet).keys() & {"ProjectionType", "FullPanoWidthPixels"}:
        packet = packet.replace(b"</rdf:RDF>", gpano + b"</rdf:RDF>", 1)
    is_usable = read_tags(packet) and len(_XMP + packet) <= _MOST_BYTES
    return _XMP + (packet if is_usable else _xmp(_PACKET, None, gpano).removeprefix(_XMP))


def _segments(jpeg: bytes) -> tuple[list[tuple[int, bytes]], bytes]:
    """The kind and content of each one before the pixels, and the rest of the file."""
    found, at = [], 2
    while (marker := _MARKER.search(jpeg, at)) and marker[1][0] != _SCAN:
        at = marker.end() + int.from_bytes(jpeg[marker.end() : marker.end() + 2])
        found.append((marker[1][0], jpeg[marker.end() + 2 : at]))
    return found, jpeg[at:]


def with_tags(
    jpeg: bytes,
    fix: Fix,
    heading: float | None,
    time: datetime | None,
    size: tuple[int, int],
    placement: Placement,
) -> bytes:
    """A picture that is not yet marked as a panorama gets GPano tags for its `size` and `placement`."""
    segments, pixels = _segments(jpeg)
    exif, xmp = (
        next((content for kind, content in segments if kind == _APP1 and content.startswith(name)), b"")
        for name in (_EXIF, _XMP)
    )
    new = (
        _exif(exif, _gps_tags(fix, heading, time), time),
        _xmp(xmp.removeprefix(_XMP), heading, _gpano(size, placement)),
    )
    kept = [each for each in segments if not (each[0] == _APP1 and each[1].startswith((_EXIF, _XMP)))]
    first = int(kept[0][0] == _APP0)  # JFIF's segment must lead
    kept[first:first] = [(_APP1, content) for content in new]
    written = (struct.pack(">BBH", 0xFF, kind, len(content) + 2) + content for kind, content in kept)
    return jpeg[:2] + b"".join(written) + pixels
