"""Finding a folder's pictures and their masks."""

import hashlib
import os
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from sccm.base.errors import InputError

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
MARKER = "collection.json"  # marks an output folder, which is never read as input


@dataclass(frozen=True)
class Entry:
    name: str  # relative to the folder, with forward slashes, as COLMAP names images
    path: Path
    mask: Path | None

    def key(self, settings: str) -> str:
        """Changes when the picture, its mask or the settings do."""
        files = [
            (stat.st_size, stat.st_mtime_ns)
            for stat in (path.stat() for path in (self.path, self.mask) if path)
        ]
        return hashlib.sha256(ascii([self.name, files, settings]).encode()).hexdigest()[:16]


def natural(name: str) -> list[tuple[str, int]]:
    """Sorts 2.jpg before 10.jpg."""
    return [(text.casefold(), int(digits or -1)) for text, digits in re.findall(r"([^0-9]*)([0-9]*)", name)]


def comparable(name: str) -> str:
    """A name as any system may have spelt it."""
    return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./")


def _mask_of(name: str, masks: Path | None) -> Path | None:
    if masks is None or masks.is_file():
        return masks
    return next(
        (path for path in (masks / f"{name}.png", (masks / name).with_suffix(".png")) if path.is_file()), None
    )


def scan(folder: Path, masks: Path | None) -> tuple[list[Entry], dict[str, str]]:
    """The pictures in natural order, and the other files with the reason for leaving each out."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder.")
    if masks and not masks.exists():
        raise InputError(f"There is no mask or folder of masks at {masks}.")
    entries, skipped, visited = list[Entry](), dict[str, str](), set[Path]()
    excluded = masks.resolve() if masks and masks.resolve() != folder.resolve() else None
    for where, folders, files in os.walk(folder, followlinks=True):
        here = Path(where)
        if here.resolve() in visited or here.resolve() == excluded or (MARKER in files and here != folder):
            folders.clear()
            continue
        visited.add(here.resolve())
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for path in (here / name for name in files if not name.startswith(".")):
            name = path.relative_to(folder).as_posix()
            is_mask = (
                path.suffix == ".png"
                and Path(path.stem).suffix.lower() in PICTURE_SUFFIXES
                and path.stem in files
            )
            if is_mask or path.resolve() == excluded:
                continue
            if path.suffix.lower() not in PICTURE_SUFFIXES or not path.is_file():
                skipped[name] = "not a JPEG, PNG, TIFF, WebP, AVIF or HEIC file"
            elif re.search(r"[\n\r\ud800-\udfff]", name):
                skipped[name] = "COLMAP cannot store this name; rename the file"
            else:
                entries.append(Entry(name, path, _mask_of(name, masks)))
    if masks and entries and not any(entry.mask for entry in entries):
        raise InputError(
            f"{masks} holds no mask for any picture. The mask of {entries[0].name} is {entries[0].name}.png."
        )
    return sorted(entries, key=lambda entry: (natural(entry.name), entry.name)), skipped
