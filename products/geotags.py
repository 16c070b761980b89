"""Copies of the pictures with their corrected positions and headings, for Mapillary and Panoramax."""

import io
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import PurePosixPath

from PIL import Image
from PIL.ExifTags import IFD, Base

from sccm.base.files import write_bytes
from sccm.products.jpeg_tags import with_tags
from sccm.runtime.reading.decoding import opened
from sccm.sfm.adjusting.alignment import on_earth
from sccm.sfm.pipeline import Result
from sccm.sfm.reading.image_files import ImageFile
from sccm.sfm.workers import WorkerPool

FOLDER = "geotagged"
_TIMES = Base.DateTimeOriginal, Base.SubsecTimeOriginal, Base.OffsetTimeOriginal


def _as_jpeg(file: ImageFile) -> bytes:
    """Those sites take nothing else. A JPEG is not encoded again."""
    with opened(file.path, file.name) as picture:
        if picture.image.format in ("JPEG", "MPO"):
            return file.path.read_bytes()
        old, exif = Image.Image.getexif(picture.image), Image.Exif()
        exif.update({key: old[key] for key in (Base.Make, Base.Model) if key in old})
        exif[IFD.Exif] = {key: value for key, value in old.get_ifd(IFD.Exif).items() if key in _TIMES}
        pixels = Image.fromarray(picture.decode(*picture.size)[0])
    pixels.save(jpeg := io.BytesIO(), "JPEG", quality=95, exif=exif)
    return jpeg.getvalue()


def _copy_name(name: str) -> str:
    path = PurePosixPath(name)
    return name if path.suffix.lower() in (".jpg", ".jpeg") else f"{name}.jpg"


def write_geotagged(result: Result, times: Mapping[str, float], pool: WorkerPool) -> list[int]:
    """A view that no group has on the map keeps its own fix, if it has one. Returns the views that were copied."""
    images = result.images
    placed = {view: found for group in result.groups for view, found in on_earth(group).items()}
    own = {view: (image.fix, None) for view, image in enumerate(images.features) if image.fix}
    wanted = own | placed

    def write(view: int) -> int:
        file, image = images.files[view], images.features[view]
        time = datetime.fromtimestamp(times[file.sha256], UTC) if file.sha256 in times else None
        fix, heading = wanted[view]
        tagged = with_tags(_as_jpeg(file), fix, heading, time, image.size, image.placement)
        write_bytes(images.workspace.out / FOLDER / _copy_name(file.name), tagged)
        return view

    return list(pool.track(pool.map(write, sorted(wanted)), "Geotagging", len(wanted)))
