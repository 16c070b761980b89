"""Where a run writes: its result, and a cache of one atomic file for each finished piece of work."""

import copy
import hashlib
import zipfile
import zlib
from pathlib import Path
from typing import Self

from sccm.base.files import write_bytes


def digest(*parts: object) -> str:
    """A cache key for whatever is made from these values."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


class Workspace:
    def __init__(self, out: Path, cache: Path) -> None:
        self.out, self._cache, self._kind = out, cache, "images"

    def of(self, kind: str) -> Self:
        """The same cache, for other things than features."""
        other = copy.copy(self)
        other._kind = kind
        return other

    def path_of(self, *keys: str) -> Path:
        kind = "pairs" if self._kind == "images" and len(keys) > 1 else self._kind
        return self._cache / kind / keys[0][:2] / f"{'-'.join(keys)}.npz"

    def has(self, *keys: str) -> bool:
        """One key names an image, and more a pair. A file that fails its checksums does not count."""
        try:
            with zipfile.ZipFile(self.path_of(*keys)) as archive:
                return bool(archive.namelist()) and archive.testzip() is None
        except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error):
            return False

    def read(self, *keys: str) -> bytes:
        return self.path_of(*keys).read_bytes()

    def write(self, content: bytes, *keys: str) -> None:
        write_bytes(self.path_of(*keys), content)
