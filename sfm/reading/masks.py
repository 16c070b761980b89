"""Which file is the mask of which picture."""

import functools
from pathlib import Path, PurePosixPath

import numpy as np

from sccm.base.errors import InputError
from sccm.runtime.reading.decoding import Source, opened

TAGS = ("_mask", ".mask", "-mask")


def tagged_names(name: str) -> list[str]:
    """The names, in lower case, that can only mean this picture's mask. COLMAP's comes first."""
    name, stem = name.casefold(), str(PurePosixPath(name.casefold()).with_suffix(""))
    tagged = (f"{base}{tag}{suffix}" for base in (stem, name) for tag in TAGS for suffix in (".png", ".jpg"))
    return [f"{name}.png", *tagged]


def plain_name(name: str) -> str:
    """The name that may be its mask's, or another picture's."""
    return str(PurePosixPath(name.casefold()).with_suffix(".png"))


def mask_names(name: str) -> dict[str, bool]:
    """Every name that a mask beside this picture may have, and whether the name alone proves it one."""
    plain = {} if name.casefold().endswith(".png") else {plain_name(name): False}
    return dict.fromkeys(tagged_names(name), True) | plain


def looks_like_a_mask(source: Source) -> bool:
    """Nearly all of it is black or of one other level."""
    if isinstance(source, Path) and source.is_file():
        status = source.stat()
        return _file_has_two_levels(source, status.st_ino, status.st_size, status.st_mtime_ns)
    return _has_two_levels(source)


@functools.lru_cache(20_000)
def _file_has_two_levels(path: Path, *_identity: int) -> bool:
    """Remembered, since a server looks for a job's masks at every change."""
    return _has_two_levels(path)


def _has_two_levels(source: Source) -> bool:
    try:
        with opened(source, "mask") as picture:
            grey = picture.decode(256, 128, grey=True)[0]
    except InputError:
        return False
    return bool(np.mean((grey == 0) | (grey == grey.max())) > 0.9)
