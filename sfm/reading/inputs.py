"""Finding what a run is given, and refusing what cannot be used, before any work."""

import contextlib
import functools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from sccm.base.errors import InputError, TooLargeError
from sccm.runtime.reading.decoding import opened
from sccm.sfm.config import ReconstructionOptions
from sccm.sfm.pairing import pairs as pairing
from sccm.sfm.reading.corrections import Corrections, read_corrections
from sccm.sfm.reading.image_files import ImageFile, scan
from sccm.sfm.reading.links import Link, read_links

MAX_PICTURES, MAX_FOR_ALL_PAIRS = 20_000, 1000


@dataclass(frozen=True)
class Inputs:
    files: list[ImageFile]
    skipped: dict[str, str]  # the other files, with the reason
    links: list[Link] | None  # None if no file of them was given
    corrections: Corrections
    notes: list[str] = field(default_factory=list)  # for the report

    @property
    def names(self) -> list[str]:
        return [*(file.name for file in self.files), *self.skipped]

    def all_links(self, remembered: list[Link]) -> list[Link]:
        """A correction overrules what the file of links says of the same pair."""
        corrected = self.corrections.links_among(self.names)
        settled = {frozenset((link.source, link.target)) for link in corrected}
        given = remembered if self.links is None else self.links
        return [*(link for link in given if frozenset((link.source, link.target)) not in settled), *corrected]


def _what_is_there(skipped: dict[str, str]) -> str:
    kinds = Counter((Path(name).suffix.lower() or "other", reason) for name, reason in skipped.items())
    return "".join(
        f"\nSkipped {count} {suffix} file{'s' * (count > 1)}: {reason}"
        for (suffix, reason), count in kinds.most_common(5)
    )


def _size_of(paths: Mapping[str, Path], name: str) -> tuple[int, int] | None:
    with contextlib.suppress(InputError, KeyError), opened(paths[name], name) as picture:
        return picture.size
    return None


def _about_links(path: Path, links: list[Link]) -> list[str]:
    if not links:
        return [f"{path.name} gave no links: nothing in it leads from one picture to another."]
    if count := sum(link.yaw is None and not link.forbid for link in links):
        return [
            f"{count} of the {len(links)} links in {path.name} have no bearing, so they only name neighbours."
        ]
    return []


def names_in(pictures: Path, contents: Mapping[str, Path] | None = None) -> list[str]:
    """The names that links and corrections may use: those of all files but masks."""
    return Inputs(*scan(pictures, None, contents), None, Corrections()).names


def gather_inputs(
    source: Path,
    pictures: Path,
    out: Path,
    options: ReconstructionOptions,
    links: Path | None,
    contents: Mapping[str, Path] | None = None,
) -> Inputs:
    """`pictures` is the folder `source`, or holds the frames of that video. `contents` is as for `scan`."""
    files, skipped = scan(pictures, options.masks, contents)
    if len(files) < 2:
        remedy = " The camera must move." if source.is_file() else _what_is_there(skipped)
        raise InputError(
            f"{source} holds {len(files)} pictures, and at least two panoramas are needed.{remedy}"
        )
    if len(files) > (most := MAX_FOR_ALL_PAIRS if options.pairs == "all" else MAX_PICTURES):
        remedy = (
            "Leave out --pairs all." if len(files) <= MAX_PICTURES else "Split them into overlapping parts."
        )
        raise TooLargeError(f"{source} holds {len(files)} pictures, and the limit is {most}. {remedy}")
    names = [*(file.name for file in files), *skipped]
    if options.pairs not in pairing.STRATEGIES:
        pairing.read_list(Path(options.pairs), names[: len(files)], list(skipped))
    if not links:
        return Inputs(files, skipped, None, read_corrections(out, names))
    size_of = functools.cache(functools.partial(_size_of, {file.name: file.path for file in files}))
    given = read_links(links, names, size_of)
    return Inputs(files, skipped, given, read_corrections(out, names), _about_links(links, given))
