"""Giving uploaded files their names in a job's one folder, so that each mask stays with its picture."""

import filecmp
import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from sccm.sfm.reading.image_files import PICTURE_SUFFIXES
from sccm.sfm.reading.masks import looks_like_a_mask, mask_names

_SIGNATURES = {b"\xff\xd8\xff": ".jpg", b"\x89PNG": ".png"}


@dataclass
class Arrival:
    name: str
    path: Path
    folder: str = ""  # on the sender's machine
    masks: dict[str, "Arrival"] = field(default_factory=dict)  # by their names in lower case


def with_suffix(name: str, path: Path) -> str:
    """A name that has none gets that of its content."""
    if (suffix := PurePosixPath(name).suffix) and not suffix[1:].isdigit():
        return name
    with path.open("rb") as file:
        start = file.read(4)
    return name + next((suffix for mark, suffix in _SIGNATURES.items() if start.startswith(mark)), ".jpg")


def _mask_names(name: str) -> dict[str, bool]:
    return mask_names(name) if PurePosixPath(name).suffix.lower() in PICTURE_SUFFIXES else {}


def _is_mask(file: Arrival, picture: str) -> bool:
    return mask_names(picture)[file.name.casefold()] or looks_like_a_mask(file.path)


def _shared_start(a: str, b: str) -> int:
    return next((at for at, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))


def _attach_masks(arrived: Sequence[Arrival]) -> list[Arrival]:
    """Gives those that are not masks. Of pictures with one name, a mask's is the nearest by folder, then by order."""
    owners, others = defaultdict[str, list[Arrival]](list), []
    for file in arrived:
        for name in _mask_names(file.name):
            owners[name].append(file)
    for file in arrived:
        folded = file.name.casefold()
        ranked = [
            (
                it.folder != file.folder,
                -_shared_start(it.folder, file.folder),
                folded in it.masks,
            )
            for it in owners[folded]
        ]
        if ranked and _is_mask(file, (owner := owners[folded][ranked.index(min(ranked))]).name):
            owner.masks[folded] = file
        else:
            others.append(file)
    return others


def _numbered(file: Arrival, count: int) -> dict[str, Path]:
    """The picture, and then its masks."""
    if count == 1:
        return {each.name: each.path for each in (file, *file.masks.values())}
    path = PurePosixPath(file.name)
    name = f"{path.stem} ({count}){path.suffix}"
    renamed = dict(zip(_mask_names(file.name), _mask_names(name), strict=True))
    return {name: file.path} | {renamed[old]: mask.path for old, mask in file.masks.items()}


def choose_names(arrived: Sequence[Arrival], present: Mapping[str, Path]) -> dict[str, Path]:
    """The files to put beside those present, by name.

    A picture that is there already is dropped, and another of its name gets a number. A new mask replaces the old.
    """
    taken = {name.casefold(): (name, path) for name, path in present.items()}
    owners, chosen = {mask: name for name in present for mask in _mask_names(name)}, dict[str, Path]()

    def fitting(files: dict[str, Path]) -> dict[str, Path] | None:
        name, *masks = files
        if there := taken.get(name.casefold()):
            is_same = filecmp.cmp(files[name], there[1], shallow=False)
            return {mask: files[mask] for mask in masks} if is_same else None
        return None if any(mask.casefold() in taken for mask in masks) else files

    for file in _attach_masks(arrived):
        owner, there = owners.get(file.name.casefold()), taken.get(file.name.casefold())
        if owner and _is_mask(file, owner) and (not there or _is_mask(Arrival(*there), owner)):
            files = {file.name: file.path}
        else:
            tries = (fitting(_numbered(file, count)) for count in itertools.count(1))
            files = next(found for found in tries if found is not None)
        for name, path in files.items():
            spelt = taken.get(name.casefold(), (name,))[0]
            taken[name.casefold()], chosen[spelt] = (spelt, path), path
    return chosen
