"""Bringing a picture with a colour profile to sRGB, which the network and every output assume."""

import functools
import io

import numpy as np
from PIL import Image, ImageCms

SAME_LEVELS = 3
_SPACES = {b"RGB ": "RGB", b"GRAY": "L", b"CMYK": "CMYK"}


@functools.lru_cache(8)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """None if it would change nothing, or if the profile is broken, which viewers ignore too."""
    try:
        transform = ImageCms.buildTransform(
            ImageCms.ImageCmsProfile(io.BytesIO(profile)),
            ImageCms.createProfile("sRGB"),
            mode,
            "RGB",
            flags=ImageCms.Flags.NOCACHE,  # threads share it
        )
    except (OSError, ImageCms.PyCMSError):
        return None
    probe = Image.fromarray(np.uint8(51 * np.indices((6, 6, 6)).reshape(3, 6, 36).T)).convert(mode)
    change = np.asarray(transform.apply(probe), int) - np.asarray(probe.convert("RGB"))
    return transform if np.abs(change).max() > SAME_LEVELS else None


def in_srgb(image: Image.Image, profile: object) -> Image.Image:
    """Opacity is dropped where the colours change."""
    mode = "RGB" if image.mode == "RGBA" else image.mode
    if not isinstance(profile, bytes) or _SPACES.get(profile[16:20]) != mode:
        return image
    return transform.apply(image.convert(mode)) if (transform := _transform(profile, mode)) else image
