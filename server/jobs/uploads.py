"""Streaming a shoot into a folder. A file's name is never a path."""

import contextlib
import io
import os
import posixpath
import re
import unicodedata
from collections.abc import Callable, Collection
from pathlib import Path, PurePosixPath
from typing import IO, TypeVar

from fastapi import HTTPException, Request
from pydantic import BaseModel

from sccm.runtime.reading.decoding import MAX_BYTES
from sccm.server import uploads
from sccm.server.jobs import store
from sccm.server.jobs.naming import Arrival, choose_names, with_suffix
from sccm.server.jobs.revisions import files_in, rename_in_links, state_storeys
from sccm.server.settings import Settings
from sccm.sfm.reading import gps_tracks, links
from sccm.sfm.reading.image_files import PICTURE_SUFFIXES

Fields = TypeVar("Fields", bound=BaseModel)
LONGEST_NAME, MAX_FIELD_BYTES = 200, 1000


def safe_name(sent: str) -> str:
    """Its last part, with nothing that a file system or an archive would read as more than a name."""
    name = unicodedata.normalize("NFC", re.split(r"[/\\]", sent)[-1]).replace("%22", '"')
    name = re.sub(
        r'[\x00-\x1f\x7f-\x9f<>:"|?*]' if os.name == "nt" else r"[\x00-\x1f\x7f-\x9f]|(?<=^.):", "_", name
    )
    path = PurePosixPath(name.strip(". ") or "picture")
    suffix = path.suffix if len(path.suffix) <= 6 else ""
    return path.name.removesuffix(suffix).encode()[:LONGEST_NAME].decode(errors="ignore") + suffix


def _move_into(folder: Path, arrived: list[Arrival]) -> dict[Path, str]:
    """Gives the new name of each that is kept."""
    chosen = {path: name for name, path in choose_names(arrived, files_in(folder)).items()}
    for file in arrived:
        if file.path in chosen:
            folder.mkdir(exist_ok=True)
            file.path.replace(folder / chosen[file.path])
        else:
            file.path.unlink()
    return chosen


def file_into(folder: Path, source: Path, name: str) -> None:
    """Under a free name. A file that is there already is dropped."""
    _move_into(folder, [Arrival(with_suffix(name, source), source)])


def pictures_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*") if path.suffix.lower() in PICTURE_SUFFIXES)


class _Shoot(uploads.PartReader):
    def __init__(
        self, folder: Path, parts: Collection[str], most_files: int, take: Callable[[int], None]
    ) -> None:
        super().__init__(parts)
        self._folder, self._most_files, self._take = folder, most_files, take
        self._file: IO[bytes] = io.BytesIO()
        self.texts, self._names, self._folders = dict[str, IO[bytes]](), list[str](), list[str]()

    @property
    def _is_picture(self) -> bool:
        return self.name in ("images", "pictures")

    def begin(self, file_name: str) -> None:
        if self._is_picture:
            if len(self._names) >= self._most_files:
                raise HTTPException(
                    413, f"{self.name}: there is room for {self._most_files} more files. Split the shoot."
                )
            self._names.append(safe_name(file_name))
            self._folders.append(file_name.replace("\\", "/").rpartition("/")[0][-LONGEST_NAME:])
        elif self.name in self.texts:
            raise HTTPException(422, f"{self.name}: given twice. Send it once.")
        on_disk = (
            str(len(self._names))
            if self._is_picture
            else {"video": store.VIDEO, "links": store.LINKS, "gpx": store.GPX}.get(self.name)
        )
        self._file = self.texts[self.name] = (self._folder / on_disk).open("wb") if on_disk else io.BytesIO()

    def on_part_data(self, data: bytes, start: int, end: int) -> None:
        most = (
            MAX_BYTES
            if self._is_picture
            else {"video": 2**60, "links": links.MAX_BYTES, "gpx": gps_tracks.MAX_BYTES}.get(
                self.name, MAX_FIELD_BYTES
            )
        )
        if self._file.tell() + end - start > most:
            what = f"{self.name}: {self._names[-1]}" if self._is_picture else f"{self.name}: it"
            raise HTTPException(413, f"{what} is over {most / 10**6:g} MB. Send a smaller one.")
        self._take(end - start)
        self._file.write(data[start:end])

    def on_part_end(self) -> None:
        if not isinstance(self._file, io.BytesIO):
            self._file.close()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.on_part_end()

    def settle(self) -> None:
        """A form's unused file input arrives as an empty part."""
        for path in list(self._folder.iterdir()):
            with path.open("rb+") as file:
                os.fsync(file.fileno())
            if not path.stat().st_size:
                path.unlink()
        arrived = [
            Arrival(with_suffix(name, path), path, folder)
            for number, (name, folder) in enumerate(zip(self._names, self._folders, strict=True), 1)
            if (path := self._folder / str(number)).exists()
        ]
        chosen = _move_into(self._folder / store.PICTURES, arrived)
        kept = [file for file in arrived if file.path in chosen]
        state_storeys(
            self._folder, {f"{file.folder}/{chosen[file.path]}": chosen[file.path] for file in kept}
        )
        if (self._folder / store.LINKS).exists() and any(chosen[file.path] != file.name for file in kept):
            sent = [PurePosixPath(file.folder.lstrip("/"), file.name) for file in kept]
            top = posixpath.commonpath([path.parent for path in sent])
            renamed = {
                str(path.relative_to(top)): chosen[file.path] for path, file in zip(sent, kept, strict=True)
            }
            if len(renamed) == len(kept):
                rename_in_links(self._folder / store.LINKS, renamed)


async def receive(
    request: Request,
    folder: Path,
    files: Collection[str],
    fields: type[Fields],
    room: tuple[int, int],
    take: Callable[[int], None],
    settings: Settings,
) -> tuple[Fields, Callable[[], None]]:
    """`room` is for so many files and bytes. `take` may refuse bytes.

    The function that is returned gives the files their names. Call it off the event loop.
    """
    shoot = _Shoot(folder, [*files, *fields.model_fields], room[0], take)
    too_large = f"The upload is over the {room[1] // 10**6} MB that are left for this job. Send fewer or smaller files."
    with contextlib.closing(shoot):
        await uploads.stream_parts(
            request,
            shoot,
            " or ".join(list(files)[:2]),
            (room[1], too_large),
            (settings.job_upload_seconds, settings.stall_seconds),
        )
    return uploads.read_fields(shoot.texts, fields), shoot.settle
