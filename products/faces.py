"""What the products that cut faces share: file names that any reader takes, and knowing what is already cut."""

import hashlib
import io
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import cv2
import numpy as np

from sccm.base.files import write_bytes
from sccm.geometry.rigid import rotation_degrees
from sccm.geometry.sphere import Array
from sccm.products.plan.top_view import title_of
from sccm.sfm.reconstruction import Reconstruction

SAME_DEGREES = 0.05


def stems_of(reconstruction: Reconstruction) -> dict[int, str]:
    """Plain and unique, since readers drop folders and split names at dots and spaces."""
    names = dict(enumerate(reconstruction.images.names))
    stems = {view: re.sub(r"[^A-Za-z0-9_-]+", "_", title_of(name))[-60:] for view, name in names.items()}
    uses = Counter(stem.lower() for stem in stems.values())
    return {
        view: stem
        if uses[stem.lower()] == 1
        else f"{stem}-{hashlib.sha256(names[view].encode()).hexdigest()[:8]}"
        for view, stem in stems.items()
    }


def write_picture(path: Path, pixels: Array, quality: int = 95) -> None:
    options = [cv2.IMWRITE_JPEG_QUALITY, quality] if path.suffix == ".jpg" else []
    write_bytes(
        path,
        cv2.imencode(path.suffix, pixels[..., ::-1] if pixels.ndim == 3 else pixels, options)[1].tobytes(),
    )


class FaceCache:
    """Notes from which picture, at which turn, each stem's files were cut."""

    def __init__(self, reconstruction: Reconstruction, product: str) -> None:
        self._site, self._workspace = reconstruction, reconstruction.images.workspace.of(product)

    def _key(self, files: list[Path]) -> str:
        return hashlib.sha256(files[0].name.encode()).hexdigest()[:16]

    def is_fresh(self, view: int, turn: Array, files: list[Path]) -> bool:
        if not (all(map(Path.is_file, files)) and self._workspace.has(self._key(files))):
            return False
        with np.load(io.BytesIO(self._workspace.read(self._key(files)))) as noted:
            return (
                noted["source"] == self._site.images.keys[view]
                and rotation_degrees(noted["turn"], turn) < SAME_DEGREES
            )

    def note(self, view: int, turn: Array, files: list[Path]) -> None:
        np.savez(file := io.BytesIO(), source=self._site.images.keys[view], turn=turn)
        self._workspace.write(file.getvalue(), self._key(files))


def keep_only(folder: Path, files: Collection[Path]) -> None:
    """For a folder in which all files are the run's own."""
    for stale in {path for path in folder.rglob("*") if path.is_file()} - set(files):
        stale.unlink()
