"""Finding a folder's pictures and their masks."""

import functools
import itertools
import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from sccm.base.errors import InputError
from sccm.base.files import sha256
from sccm.sfm.reading.masks import looks_like_a_mask, mask_names, plain_name, tagged_names

PICTURE_SUFFIXES = {
    ".jpg",
    ".jpeg",
    ".jpe",
    ".jfif",
    ".png",
    ".tif",
    ".tiff",
    ".webp",
    ".avif",
    ".heic",
    ".heif",
    ".hif",
}
HOUSEKEEPING = {"@eaDir", "@__thumb", "#recycle", "@Recycle", "__MACOSX", "$RECYCLE.BIN"}
_OTHER_FILES = {
    suffix: reason
    for suffixes, reason in {
        ".insp .36p .gpr": "an unstitched picture. Stitch it with the camera's "
        "own software, and export it as an equirectangular JPEG.",
        ".insv .360 .osv .lrv .lrf": "an unstitched video. Stitch it with the camera's own software, "
        "export it as an equirectangular MP4, and give that file in place of the folder.",
        ".dng .arw .cr2 .cr3 .nef .orf .raf .rw2 .raw": "a raw picture. Develop and stitch it, "
        "and export it as an equirectangular JPEG.",
        ".exr .hdr": "an HDR picture. Tone-map it, and export it as a JPEG or a 16-bit TIFF.",
        ".mp4 .mov .m4v": "a video. Give the video itself in place of its folder.",
        ".mkv .avi .webm": "a video. Export it as an MP4, and give that file in place of the folder.",
    }.items()
    for suffix in suffixes.split()
}
# No language has such a run, and normalising one takes quadratic time.
_MANY_ACCENTS = re.compile(r"(?<![^\x00-\x7f\w])[^\x00-\x7f\w]{30}")
MARKER = "collection.json"  # marks an output folder, which is never read as input


@dataclass(frozen=True)
class ImageFile:
    name: str  # relative to the folder, with forward slashes, as COLMAP names images
    path: Path
    mask: Path | None

    @functools.cached_property
    def sha256(self) -> str:
        return _hash_of(self.path)

    @property
    def mask_sha256(self) -> str | None:
        return _hash_of(self.mask) if self.mask else None


def _hash_of(path: Path) -> str:
    """A file that cannot be opened is refused later, with the reason."""
    try:
        return sha256(path)
    except OSError:
        return str(path)


def natural(name: str) -> list[tuple[str, int]]:
    """Sorts 2.jpg before 10.jpg."""
    return [(text.casefold(), int(digits or -1)) for text, digits in re.findall(r"([^0-9]*)([0-9]*)", name)]


def comparable(name: str) -> str:
    """A name as any system may have spelt it."""
    composed = name if name.isascii() or _MANY_ACCENTS.search(name) else unicodedata.normalize("NFC", name)
    return composed.replace("\\", "/").removeprefix("./")


def _files(folder: Path, excluded: Path | None = None) -> dict[str, Path]:
    """By their names relative to the folder. Hidden files, housekeeping folders and outputs are passed over."""
    found, visited = dict[str, Path](), {excluded}
    for where, folders, files in os.walk(folder, followlinks=True):
        here = Path(where)
        if here.resolve() in visited or (MARKER in files and here != folder):
            folders.clear()
            continue
        visited.add(here.resolve())
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name not in HOUSEKEEPING)
        paths = (here / name for name in sorted(files) if not name.startswith("."))
        found |= {path.relative_to(folder).as_posix(): path for path in paths if path.resolve() != excluded}
    return found


def _folded(files: dict[str, Path]) -> dict[str, Path]:
    return {comparable(name).casefold(): path for name, path in files.items()}


def masks_beside(pictures: dict[str, Path], all_are: bool = False) -> dict[str, list[Path]]:
    """Each picture's masks among the pictures. `0.png` is that of `0.jpg` if `all_are`, or if it looks like one."""
    folded = _folded(pictures)
    return {
        name: [
            folded[each]
            for each, is_sure in mask_names(comparable(name)).items()
            if each in folded and (is_sure or all_are or looks_like_a_mask(folded[each]))
        ]
        for name in pictures
    }


def scan(
    folder: Path, masks: Path | None, contents: Mapping[str, Path] | None = None
) -> tuple[list[ImageFile], dict[str, str]]:
    """The pictures in natural order, and the other files with the reason for leaving each out.

    `contents` stands in for the folder's files, to try a change before it is made.
    """
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder.")
    if masks and not masks.exists():
        raise InputError(f"There is no mask or folder of masks at {masks}.")
    elsewhere = masks.resolve() if masks and masks.resolve() != folder.resolve() else None
    pictures, skipped = dict[str, Path](), dict[str, str]()
    for name, path in (_files(folder, elsewhere) if contents is None else contents).items():
        if (suffix := PurePosixPath(name).suffix.lower()) not in PICTURE_SUFFIXES or not path.is_file():
            skipped[name] = _OTHER_FILES.get(suffix, "not a JPEG, PNG, TIFF, WebP, AVIF or HEIC file")
        elif re.search(r"[\n\r\ud800-\udfff]", name):
            skipped[name] = "COLMAP cannot store this name; rename the file"
        else:
            pictures[name] = path
    beside = masks_beside(pictures, masks is not None and elsewhere is None)
    apart = _folded(_files(masks, folder.resolve())) if masks and elsewhere and masks.is_dir() else {}

    def mask_of(name: str) -> Path | None:
        if masks and masks.is_file():
            return masks
        spelt = comparable(name)
        names = (*tagged_names(spelt), plain_name(spelt))
        return next(itertools.chain((apart[each] for each in names if each in apart), beside[name]), None)

    taken = {path for paths in beside.values() for path in paths}
    files = [ImageFile(name, path, mask_of(name)) for name, path in pictures.items() if path not in taken]
    if masks and files and not any(file.mask for file in files):
        raise InputError(
            f"{masks} holds no mask for any picture. The mask of {files[0].name} is {files[0].name}.png."
        )
    return sorted(files, key=lambda file: (natural(file.name), file.name)), skipped
