"""Where a picture was taken, wherever its camera or an editor has noted that."""

import math
import re
import struct
from typing import IO, Any

from PIL import Image

from sccm.runtime.reading.gpano import MAX_XMP_BYTES

_GPS, _STATUS = 0x8825, 9
_XMP_KEY = b"XML:com.adobe.xmp\0\0\0"
MOST_CHUNKS = 200_000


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


def _from_exif(image: Image.Image, _: bytes) -> tuple[list[float], str | bytes]:
    tags = Image.Image.getexif(image).get_ifd(_GPS)
    return [_signed_degrees(tags[key + 1], tags[key]) for key in (1, 3)], tags.get(_STATUS, "A")


def _from_xmp(_: Image.Image, xmp: bytes) -> tuple[list[float], str | bytes]:
    """As 10,30.5N, or in decimal degrees, as drones write it. Some of those misspell longitude."""
    pattern = r"[\s<][\w-]{1,40}:GPS(Latitude|Longt?itude|Status|LatitudeRef|LongitudeRef)"
    pattern += r"""(?:\s{0,9}=\s{0,9}["']|>)([^"'<]{1,60})"""
    found = re.findall(pattern, xmp[:MAX_XMP_BYTES].decode("latin1"), re.IGNORECASE)
    tags = {name.lower().replace("longtitude", "longitude"): value.strip() for name, value in found}
    degrees = [
        _signed_degrees(re.findall(r"-?\d+(?:\.\d*)?", tags[name]), tags.get(f"{name}ref", tags[name][-1]))
        for name in ("latitude", "longitude")
    ]
    return degrees, "V" if tags.get("status", "").lower() == "invalid" else tags.get("status", "A")


def read_position(image: Image.Image, xmp: bytes) -> tuple[float, float] | None:
    for read in (_from_exif, _from_xmp):
        try:
            (latitude, longitude), status = read(image, xmp)
            if _letter(status) == "V":  # void: the receiver had no fix, and this is its last one
                return None
        except Exception:  # absent or broken
            continue
        if 0 < abs(latitude) <= 90 and abs(longitude) <= 180:  # cameras without a fix write zeros
            return latitude, longitude
    return None
