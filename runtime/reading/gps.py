"""Where and when a picture was taken, wherever its camera or an editor has noted that."""

import contextlib
import math
import re
import struct
from datetime import datetime
from typing import IO, Any, NamedTuple

from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

from sccm.runtime.reading.gpano import MAX_XMP_BYTES

_XMP_KEY = b"XML:com.adobe.xmp\0\0\0"
MOST_CHUNKS = 200_000
METRES_A_DOP = 2.0  # a consumer receiver's error at a dilution of precision of 1
_TIME = re.compile(r"(\d{4})\D(\d\d)\D(\d\d)\D(\d\d:\d\d:\d\d)(\.\d+)?\s*(Z|[+-]\d\d:?\d\d)?")


class Fix(NamedTuple):
    """In degrees and metres. What is not stated is not a number."""

    latitude: float
    longitude: float
    altitude: float = math.nan
    accuracy: float = math.nan
    vertical_accuracy: float = math.nan

    @property
    def is_on_earth(self) -> bool:
        """Receivers without a fix write zeros."""
        return 0 < abs(self.latitude) <= 90 and abs(self.longitude) <= 180


def late_png_tags(file: IO[bytes]) -> dict[str | tuple[int, int], Any]:
    """EXIF and XMP, which may follow the pixels. The chunks between are stepped over, and not read."""
    found, back, at = dict[str | tuple[int, int], Any](), file.tell(), 8
    for _ in range(MOST_CHUNKS):
        file.seek(at)
        if len(head := file.read(8)) < 8 or head[4:] == b"IEND":
            break
        size, kind = struct.unpack(">I4s", head)
        content = file.read(min(size, MAX_XMP_BYTES)) if kind in (b"eXIf", b"iTXt") else b""
        if kind == b"eXIf":
            found["exif"] = b"Exif\0\0" + content
        elif content.startswith(_XMP_KEY):
            found["xmp"] = content[len(_XMP_KEY) :].split(b"\0", 2)[-1]
        at += size + 12
    file.seek(back)
    return found


def _letter(text: str | bytes) -> str:
    return (text.decode("latin1") if isinstance(text, bytes) else text).strip()[:1].upper()


def _signed_degrees(parts: Any, side: str | bytes) -> float:
    """Cameras write unused minutes and seconds as 0/0, and spell the side in many ways."""
    degrees, *finer = map(float, parts)
    size = abs(degrees) + sum(
        0 if math.isnan(part) else part / 60**power for power, part in enumerate(finer, 1)
    )
    return -size if _letter(side) in ("S", "W") or math.copysign(1, degrees) < 0 else size


def _number(value: Any) -> float:
    """XMP writes a fraction as 7/2."""
    with contextlib.suppress(TypeError, ValueError, ZeroDivisionError):
        above, _, below = str(value).partition("/")
        return float(above) / float(below or 1)
    return math.nan


def _fix(degrees: list[float], altitude: Any, side: Any, error: Any, dilution: Any) -> Fix:
    height = -abs(_number(altitude)) if side in (1, b"\1", "1") else _number(altitude)
    stated = (each for each in (_number(error), METRES_A_DOP * _number(dilution)) if each > 0)
    return Fix(degrees[0], degrees[1], height, next(stated, math.nan))


def _from_exif(image: Image.Image, _: bytes) -> tuple[Fix, str | bytes]:
    tags = Image.Image.getexif(image).get_ifd(IFD.GPSInfo)
    degrees = [_signed_degrees(tags[key + 1], tags[key]) for key in (1, 3)]
    more = GPS.GPSAltitude, GPS.GPSAltitudeRef, GPS.GPSHPositioningError, GPS.GPSDOP
    return _fix(degrees, *map(tags.get, more)), tags.get(GPS.GPSStatus, "A")


def _xmp_tags(xmp: bytes, names: str) -> dict[str, str]:
    pattern = rf"""[\s<][\w-]{{1,40}}:({names})(?:\s{{0,9}}=\s{{0,9}}["']|>)([^"'<]{{1,60}})"""
    found = re.findall(pattern, xmp[:MAX_XMP_BYTES].decode("latin1"), re.IGNORECASE)
    return {name.lower(): value.strip() for name, value in found}


def _from_xmp(_: Image.Image, xmp: bytes) -> tuple[Fix, str | bytes]:
    """As 10,30.5N, or in decimal degrees, as drones write it. Some of those misspell longitude."""
    tags = {
        name.removeprefix("gps").replace("longtitude", "longitude"): value
        for name, value in _xmp_tags(xmp, r"GPS\w{1,20}").items()
    }
    degrees = [
        _signed_degrees(re.findall(r"-?\d+(?:\.\d*)?", tags[name]), tags.get(f"{name}ref", tags[name][-1]))
        for name in ("latitude", "longitude")
    ]
    fix = _fix(degrees, *map(tags.get, ("altitude", "altituderef", "hpositioningerror", "dop")))
    return fix, "V" if tags.get("status", "").lower() == "invalid" else tags.get("status", "A")


def read_fix(image: Image.Image, xmp: bytes) -> Fix | None:
    for read in (_from_exif, _from_xmp):
        try:
            fix, status = read(image, xmp)
            if _letter(status) == "V":  # void: the receiver had no fix, and this is its last one
                return None
        except Exception:  # absent or broken
            continue
        if fix.is_on_earth:
            return fix
    return None


def read_position(image: Image.Image, xmp: bytes) -> tuple[float, float] | None:
    fix = read_fix(image, xmp)
    return fix[:2] if fix else None


def read_time(image: Image.Image, xmp: bytes) -> datetime | None:
    """By the camera's clock. It has a time zone only if the picture notes one."""
    noted = _xmp_tags(xmp, "DateTimeOriginal|CreateDate")
    texts = [noted.get("datetimeoriginal", ""), noted.get("createdate", "")]
    with contextlib.suppress(Exception):  # absent or broken
        exif = Image.Image.getexif(image)
        tags = {**exif, **exif.get_ifd(IFD.Exif)}
        parts = Base.DateTimeOriginal, Base.SubsecTimeOriginal, Base.OffsetTimeOriginal
        whole, fraction, zone = (str(tags.get(key, "")).strip("\0 ") for key in parts)
        texts.insert(0, whole + f".{fraction}" * fraction.isdigit() + zone)
    for found in filter(None, map(_TIME.match, texts)):
        with contextlib.suppress(ValueError):  # a clock that was never set writes zeros
            return datetime.fromisoformat("{}-{}-{}T{}{}{}".format(*found.groups("")))
    return None
