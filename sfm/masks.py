"""Which file is the mask of which picture."""

from pathlib import PurePosixPath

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


def looks_like_a_mask(source: Source) -> bool:
    """Nearly all of it is black or of one other level."""
    try:
        with opened(source, "mask") as picture:
            grey = picture.decode(256, 128, grey=True)[0]
    except InputError:
        return False
    return bool(np.mean((grey == 0) | (grey == grey.max())) > 0.9)
