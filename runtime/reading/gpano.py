"""Google's Photo Sphere (GPano) tags: where a cropped panorama lies, and how the camera leaned."""

import math
import re

import numpy as np

from sccm.base.errors import InputError
from sccm.geometry.rigid import DOWN, about
from sccm.geometry.sphere import Array
from sccm.runtime.reading.panorama import Placement

NAMESPACE = rb"ns\.google\.com/photos/1\.0/panorama/"
MAX_XMP_BYTES = 1 << 20
ASPECT_TOLERANCE = 0.02


def read_tags(xmp: bytes) -> dict[str, str]:
    """GPano's attributes and elements.

    Scanned as text, not parsed as XML: cameras write broken packets, and no entity can be expanded.
    """
    xmp = xmp[:MAX_XMP_BYTES].replace(b"\0", b"")
    xmp = b"".join(part.partition(b"-->")[2] if at else part for at, part in enumerate(xmp.split(b"<!--")))
    declared = re.search(rb"xmlns:([\w.-]{1,40})\s{0,9}=\s{0,9}[\"']https?://" + NAMESPACE, xmp)
    prefix = re.escape(declared[1]) if declared else b"GPano"
    pattern = (
        rb"[\s<]"
        + prefix
        + rb":(\w{1,40})(?:\s{0,9}=\s{0,9}[\"']([^\"'<]{0,80})[\"']|(?:\s[^<>]{0,200})?>([^<]{0,200})<)"
    )
    return {
        name.decode(): (attribute or element).decode("latin1").strip()
        for name, attribute, element in re.findall(pattern, xmp)
    }


def _number(tags: dict[str, str], name: str) -> float | None:
    try:
        value = float(tags[name])
    except (KeyError, ValueError):
        return None
    return value if math.isfinite(value) and abs(value) < 1e9 else None


def placement(tags: dict[str, str], size: tuple[int, int]) -> Placement | None:
    """Where the tags put a picture of this size; None if they do not say."""
    projection = tags.get("ProjectionType", "").lower()
    if projection not in ("", "equirectangular"):
        raise InputError(f"its GPano projection is {projection!a}. Export it as equirectangular.")
    full_width = _number(tags, "FullPanoWidthPixels")
    if full_width is None or full_width < 1:
        return None
    full_height = _number(tags, "FullPanoHeightPixels") or full_width / 2
    width = _number(tags, "CroppedAreaImageWidthPixels") or size[0]
    height = _number(tags, "CroppedAreaImageHeightPixels") or size[1]
    if min(width, height, full_height) < 1:
        return None
    left, top = _number(tags, "CroppedAreaLeftPixels"), _number(tags, "CroppedAreaTopPixels")
    left = (full_width - width) / 2 if left is None else left
    top = (full_height - height) / 2 if top is None else top
    # Resizing leaves the tags stale but in proportion. Cropping again does not, and voids them.
    in_proportion = abs(size[0] / size[1] * height / width - 1) <= ASPECT_TOLERANCE
    slack = 1 + ASPECT_TOLERANCE
    fits = width <= full_width * slack and top >= -1 and top + height <= full_height * slack
    if not (in_proportion and fits):
        return None
    top = min(max(top / full_height, 0), 1 - 1e-6)
    return Placement(
        left / full_width % 1, top, min(width / full_width, 1), min(height / full_height, 1 - top)
    )


def down(tags: dict[str, str]) -> Array | None:
    """Gravity in the picture's frame. Positive pitch looks up; positive roll lowers the camera's right."""
    pitch, roll = _number(tags, "PosePitchDegrees") or 0, _number(tags, "PoseRollDegrees") or 0
    if not pitch and not roll:
        return None
    to_world = about(np.array([1, 0, 0]), pitch) @ about(np.array([0, 0, 1]), roll)
    return np.asarray(to_world.T @ DOWN)
