"""Working out which of a job's files a request changes, and checking the outcome with the run's own code."""

import contextlib
import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from sccm.base.errors import InputError
from sccm.base.files import write_json
from sccm.server.jobs import store
from sccm.sfm.config import ReconstructionOptions
from sccm.sfm.reading import corrections, links
from sccm.sfm.reading.image_files import masks_beside
from sccm.sfm.reading.inputs import gather_inputs, names_in
from sccm.sfm.results.output_folder import OutputFolder
from sccm.sfm.rooms.storeys import folder_storeys


@contextlib.contextmanager
def in_the_request_s_words(*folders: Path) -> Iterator[None]:
    """Errors name the parts of a request, and not the server's paths."""
    parts = {store.VIDEO: "video", store.LINKS: "links", store.PICTURES: "images: the job"}
    parts |= {f"{store.OUT}/{corrections.FILE}": "corrections"}
    try:
        yield
    except InputError as error:
        said = str(error)
        for folder in folders:
            for name, part in parts.items():
                said = said.replace(str(folder / name), part)
        raise type(error)(said) from None


def files_in(folder: Path) -> dict[str, Path]:
    return {path.name: path for path in sorted(folder.glob("[!.]*"))}


def source_of(folder: Path) -> Path:
    """Where a job's pictures are, or the frames of its video."""
    return folder / store.OUT / "frames" if (folder / store.VIDEO).exists() else folder / store.PICTURES


def check_inputs(folder: Path, options: Mapping[str, Any], files: Mapping[str, Path] | None = None) -> None:
    pictures, link_file = folder / store.PICTURES, folder / store.LINKS
    pairing = ReconstructionOptions(pairs=options.get("pairs", "auto"))
    gather_inputs(
        pictures, pictures, folder / store.OUT, pairing, link_file if link_file.exists() else None, files
    )


def corrections_tag(folder: Path) -> str:
    """The ETag of a job's corrections."""
    path = folder / store.OUT / corrections.FILE
    return f'"{hashlib.sha256(path.read_bytes() if path.exists() else b"").hexdigest()[:24]}"'


def with_its_masks(name: str, files: Mapping[str, Path]) -> set[str]:
    """But not those that another picture uses too."""
    masks = masks_beside(dict(files))
    shared = {path for other, paths in masks.items() if other != name for path in paths}
    return {name, *(path.name for path in masks[name] if path not in shared)}


def _pinned_links(path: Path, before: list[str], after: list[str]) -> list[links.Link]:
    """Each name keeps the picture that it means now, even if a new one would make it ambiguous."""
    try:
        found = links.read_links(path, before)
    except InputError:  # the change may be what mends them
        found = links.read_links(path, after)
    kept = set(after)
    return [link for link in found if len({link.source, link.target} & kept) == 2]


def rename_in_links(path: Path, renamed: Mapping[str, str]) -> None:
    """Links that tell pictures of one name apart by their folders get the pictures' names in the job."""
    with contextlib.suppress(InputError):  # then they are checked against those names
        found = [
            replace(link, source=renamed[link.source], target=renamed[link.target]).stored()
            for link in links.read_links(path, list(renamed))
            if link.source != link.target
        ]
        write_json(path, {"links": found})


def state_storeys(folder: Path, renamed: Mapping[str, str]) -> None:
    """A job keeps no folders, so those that are named for floors become its first corrections."""
    if hinted := folder_storeys(renamed):
        pictures = set(names_in(folder / store.PICTURES))
        found = {renamed[path]: hint for path, hint in hinted.items() if renamed[path] in pictures}
        firsts = {hint: name for name, hint in reversed(found.items())}
        stated = corrections.Corrections(
            storeys={name: storey for name, (storey, _) in found.items()},
            titles={name: title for (_, title), name in firsts.items()},
        )
        OutputFolder(folder / store.OUT)
        write_json(folder / store.OUT / corrections.FILE, stated.stored())


def with_pictures(
    folder: Path, options: Mapping[str, Any], changes: Mapping[str, Path | None], scratch: Path
) -> store.Files:
    """What to change so as to add these pictures, or remove those that are None, with all that names them."""
    pictures, present = folder / store.PICTURES, files_in(folder / store.PICTURES)
    files = {name: path for name, path in {**present, **changes}.items() if path}
    before, after = names_in(pictures), names_in(pictures, files)
    written: dict[str, Any] = {}
    with in_the_request_s_words(folder, scratch):
        if (folder / store.LINKS).exists():
            pinned = _pinned_links(folder / store.LINKS, before, after)
            written[store.LINKS] = {"links": [link.stored() for link in pinned]}
        decided = corrections.read_corrections(folder / store.OUT, list(present))
        if (kept := decided.without(present.keys() - after)) != decided:
            written[f"{store.OUT}/{corrections.FILE}"] = kept.stored()
        for name, content in written.items():
            write_json(scratch / name, content)
        (scratch / store.PICTURES).mkdir(exist_ok=True)
        check_inputs(scratch, options, files)
    # Whenever the server is killed, the links and corrections name only pictures that are there.
    return {folder / name: scratch / name for name in written} | {
        pictures / name: path for name, path in changes.items()
    }
