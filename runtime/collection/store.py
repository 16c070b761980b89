"""The output folder's cache: one atomic file an image and one a pair, so that no finished work is lost."""

import zipfile
from pathlib import Path

from sccm.base.errors import InputError
from sccm.base.files import read_stamped, stamp, write_bytes, write_json
from sccm.runtime.collection.catalogue import MARKER

VERSION = 1
OUTPUTS = ("database.db", "sparse", "poses.json", "points.ply", "plan.png", "report.json", "cache")


class Store:
    def __init__(self, out: Path) -> None:
        self._cache = out / "cache"
        if (out / MARKER).exists():
            read_stamped(out / MARKER, "collection", VERSION)
        elif taken := [name for name in OUTPUTS if (out / name).exists()]:
            raise InputError(
                f"{out / taken[0]} was not made by this command and would be replaced. Choose another folder."
            )
        else:
            write_json(out / MARKER, stamp("collection", VERSION))

    def _path(self, keys: tuple[str, ...]) -> Path:
        return self._cache / ("images" if len(keys) == 1 else "pairs") / keys[0][:2] / f"{'-'.join(keys)}.npz"

    def has(self, *keys: str) -> bool:
        """One key names an image, and two a pair. A file that was cut short does not count."""
        return zipfile.is_zipfile(self._path(keys))

    def read(self, *keys: str) -> bytes:
        return self._path(keys).read_bytes()

    def write(self, content: bytes, *keys: str) -> None:
        write_bytes(self._path(keys), content)
