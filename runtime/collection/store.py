"""The output folder's cache: one atomic file an image and one a pair, so that no finished work is lost."""

import copy
import zipfile
from pathlib import Path

from sccm.base.errors import InputError
from sccm.base.files import read_stamped, stamp, write_bytes, write_json
from sccm.runtime.collection.catalogue import MARKER

VERSION = 1
OUTPUTS = ("database.db", "sparse", "poses.json", "points.ply", "plan.png", "report.json", "cache")


class Store:
    def __init__(self, out: Path) -> None:
        self.out, self._cache, self._kind = out, out / "cache", ""
        if (out / MARKER).exists():
            read_stamped(out / MARKER, "collection", VERSION)
        elif taken := [name for name in OUTPUTS if (out / name).exists()]:
            raise InputError(
                f"{out / taken[0]} was not made by this command and would be replaced. Choose another folder."
            )
        else:
            write_json(out / MARKER, stamp("collection", VERSION))

    def of(self, kind: str) -> "Store":
        """The same cache, for other things than records and links."""
        other = copy.copy(self)
        other._kind = kind
        return other

    def holds(self, product: str) -> bool:
        """Whether an earlier run made this file or folder of the output."""
        return (self.out / product).exists() and (self._cache / "made" / product).exists()

    def claim(self, product: str) -> Path:
        """The path of a file or folder of the output, unless the user has put something else there."""
        if (self.out / product).exists() and not self.holds(product):
            raise InputError(
                f"{self.out / product} was not made by this command and would be replaced. Move it."
            )
        write_bytes(self._cache / "made" / product, b"")
        return self.out / product

    def _path(self, keys: tuple[str, ...]) -> Path:
        kind = self._kind or ("images" if len(keys) == 1 else "pairs")
        return self._cache / kind / keys[0][:2] / f"{'-'.join(keys)}.npz"

    def has(self, *keys: str) -> bool:
        """One key names an image, and two a pair. A file that was cut short does not count."""
        return zipfile.is_zipfile(self._path(keys))

    def read(self, *keys: str) -> bytes:
        return self._path(keys).read_bytes()

    def write(self, content: bytes, *keys: str) -> None:
        write_bytes(self._path(keys), content)
