"""From a file, bytes, a PIL image or an array to upright 8-bit pixels, within limits."""

import contextlib
import io
import os
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import pillow_heif
from PIL import Image, TiffImagePlugin, UnidentifiedImageError

from sccm.base.errors import InputError, SccmError, TooLargeError, UnreadableError
from sccm.geometry.sphere import Array
from sccm.runtime.reading import gps
from sccm.runtime.reading.colour import in_srgb
from sccm.runtime.reading.levels import eight_bit

Source = str | os.PathLike[str] | bytes | IO[bytes] | Image.Image | Array
MAX_BYTES = 100_000_000  # of an upload
MAX_LOCAL_BYTES = 2_000_000_000  # of a file that is named by its path
MAX_PIXELS = 300_000_000
FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "HEIF")
LARGE_PIXELS = 20_000_000
_ORIENTATION = 0x0112
_BIG_TIFF, _FLOAT_SAMPLES = 43, 3
_T = Image.Transpose
_UPRIGHT = {
    2: _T.FLIP_LEFT_RIGHT,
    3: _T.ROTATE_180,
    4: _T.FLIP_TOP_BOTTOM,
    5: _T.TRANSPOSE,
    6: _T.ROTATE_270,
    7: _T.TRANSVERSE,
    8: _T.ROTATE_90,
}

pillow_heif.register_heif_opener()
if Image.MAX_IMAGE_PIXELS is not None:  # Pillow's own limit is below an ordinary 16K panorama
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS)
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)  # `opened` refuses those
_one_large_picture = threading.Lock()  # bounds memory when several arrive together


@dataclass(frozen=True)
class Opened:
    """A picture whose header has been read, and nothing else."""

    image: Image.Image
    transpose: Image.Transpose | None
    size: tuple[int, int]  # as shown
    xmp: bytes
    borrowed: bool  # the caller's own PIL image, which must not be changed

    def gps(self) -> tuple[float, float] | None:
        """Latitude and longitude in degrees, from EXIF or else from XMP."""
        return gps.read_position(self.image, self.xmp)

    def decode(self, width: int, height: int, grey: bool = False) -> tuple[Array, Array | None]:
        """(height, width, 3) sRGB or (height, width) grey, and opacity in 0 to 255 if the picture has any."""
        stored = (width, height) if self.size == self.image.size else (height, width)
        if not self.borrowed:
            self.image.draft(None, stored)  # JPEG decodes straight to a half, quarter or eighth
        # A progressive JPEG holds all its coefficients, however small it is drafted.
        held = self.size if self.image.info.get("progressive") else self.image.size
        large = held[0] * held[1] > LARGE_PIXELS
        with _one_large_picture if large else contextlib.nullcontext():
            try:
                self.image.load()
                small = _resized(self.image, stored)
            finally:
                if large and not self.borrowed:
                    self.image.close()
        if self.transpose is not None:
            small = small.transpose(self.transpose)
        mode = "L" if grey else "RGB"
        opacity = np.array(small.getchannel("A")) if small.mode == "RGBA" else None
        small = small if grey else in_srgb(small, self.image.info.get("icc_profile"))
        return np.array(small if small.mode == mode else small.convert(mode)), opacity


def _eight_bit(image: Image.Image) -> Image.Image:
    if image.mode == "F" or image.mode.startswith("I"):
        image = Image.fromarray(eight_bit(np.nan_to_num(np.asarray(image)), may_be_16_bit=True))
    mode = "RGBA" if image.has_transparency_data else "RGB"
    return (
        image
        if image.mode in (mode, "L", "CMYK") and "transparency" not in image.info
        else image.convert(mode)
    )


def _resized(image: Image.Image, size: tuple[int, int]) -> Image.Image:
    image = _eight_bit(image)
    if image.size != size:
        shrinking = image.width > size[0]
        whole = image.width % size[0] == 0 and image.height % size[1] == 0
        if shrinking and whole:
            image = image.reduce((image.width // size[0], image.height // size[1]))
        else:
            image = image.resize(
                size, Image.Resampling.HAMMING if shrinking else Image.Resampling.BICUBIC, reducing_gap=2
            )
    return image


def _from_array(values: Array) -> Image.Image:
    if values.ndim == 3 and values.shape[2] == 1:
        values = values[..., 0]
    if not values.size or not (values.ndim == 2 or (values.ndim == 3 and values.shape[2] in (3, 4))):
        raise InputError(f"an array must be (H, W), (H, W, 3) RGB or (H, W, 4), not {values.shape}.")
    return Image.fromarray(eight_bit(values))


def _why_unreadable(file: IO[bytes]) -> str:
    file.seek(0)
    start, kind = file.read(16), None
    if start.startswith((b"v/1\x01", b"#?RADIANCE", b"#?RGBE")):
        kind = "an OpenEXR or Radiance HDR picture"
    elif start.startswith(tuple(TiffImagePlugin.PREFIXES)):
        kind = "a damaged TIFF, or one with unusual samples"
        with contextlib.suppress(Exception):
            tags = TiffImagePlugin.ImageFileDirectory_v2(start if start[2] == _BIG_TIFF else start[:8])
            file.seek(tags.next)
            tags.load(file)
            numbers = " float" * (_FLOAT_SAMPLES in tags.get(TiffImagePlugin.SAMPLEFORMAT, ()))
            kind = f"a {tags[TiffImagePlugin.BITSPERSAMPLE][0]}-bit{numbers} TIFF"
    if kind:
        return f"{kind} cannot be read. Export it with 8 or 16 bits a channel, tone-mapped if it is HDR."
    return "not a picture. Use JPEG, PNG, TIFF, WebP, AVIF or HEIC."


def _open_file(
    source: str | os.PathLike[str] | bytes | IO[bytes], stack: contextlib.ExitStack
) -> Image.Image:
    file: IO[bytes]
    if isinstance(source, str | os.PathLike):
        try:
            file = stack.enter_context(Path(source).open("rb"))  # noqa: SIM115
        except OSError as error:
            raise InputError(f"the file cannot be opened: {error.strerror}.") from error
    elif isinstance(source, bytes | bytearray | memoryview):
        file = io.BytesIO(source)
    elif hasattr(source, "read"):
        file = source if source.seekable() else io.BytesIO(source.read(MAX_BYTES + 1))
    else:
        raise InputError(f"expected a path, bytes, a PIL image or an array, not {type(source).__name__}.")
    if file.seek(0, os.SEEK_END) > (
        most := MAX_LOCAL_BYTES if isinstance(source, str | os.PathLike) else MAX_BYTES
    ):
        raise TooLargeError(f"the file is over {most // 10**6} MB. Save it smaller, or as a JPEG.")
    file.seek(0)
    try:
        image = Image.open(file, formats=FORMATS)
        if image.format == "PNG":
            image.info = gps.late_png_tags(file) | image.info
        return image
    except UnidentifiedImageError as error:
        raise UnreadableError(_why_unreadable(file)) from error


def _transpose(image: Image.Image) -> Image.Transpose | None:
    if image.format == "TIFF":  # Pillow turns these itself
        return None
    try:
        # The base method, since PNG's own would decode the whole picture to look for a late chunk.
        return _UPRIGHT.get(Image.Image.getexif(image).get(_ORIENTATION, 1))
    except Exception:  # viewers ignore broken EXIF too
        return None


@contextlib.contextmanager
def opened(source: Source, name: str) -> Iterator[Opened]:
    """Open a picture. Whatever goes wrong in the block becomes an `InputError` that starts with `name`."""
    too_many = f"over {MAX_PIXELS // 10**6} megapixels. Save it smaller; 8192x4096 is ample."
    try:
        with contextlib.ExitStack() as stack:
            if isinstance(source, np.ndarray):
                image = _from_array(source)
            else:
                image = source if isinstance(source, Image.Image) else _open_file(source, stack)
            if image.width * image.height > MAX_PIXELS:
                raise TooLargeError(f"the picture is {image.width}x{image.height}, {too_many}")
            transpose = _transpose(image)
            sideways = transpose in (_T.TRANSPOSE, _T.TRANSVERSE, _T.ROTATE_90, _T.ROTATE_270)
            size = (image.height, image.width) if sideways else image.size
            xmp = image.info.get("xmp") or b""
            yield Opened(
                image, transpose, size, xmp.encode() if isinstance(xmp, str) else bytes(xmp), image is source
            )
    except SccmError as error:
        raise type(error)(f"{name}: {error}") from error
    except Image.DecompressionBombError as error:
        raise TooLargeError(f"{name}: the picture is {too_many}") from error
    except MemoryError:
        raise
    except Exception as error:  # decoders raise many kinds
        raise UnreadableError(
            f"{name}: the picture is truncated or damaged ({error}). Export it again."
        ) from error
