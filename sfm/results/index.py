"""index.npz: what is needed to find a new picture in a result, without opening its models."""

import functools
import io
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.lib.npyio import NpzFile
from scipy.spatial import KDTree

from sccm.base.errors import InputError
from sccm.base.files import write_bytes
from sccm.geometry.sphere import Array, quick_look, unit
from sccm.sfm.adjusting.models import observed_points
from sccm.sfm.reconstruction import Reconstruction

FILE, VERSION = "index.npz", 1
MOST_POINTS, MOST_ESTIMATED = 1500, 600
GAP = 0.08  # radians from the nearest triangulated point


def _points(group: Reconstruction, view: int) -> Array:
    """(N, 4): in the camera's frame, and 1 if triangulated. Where there are none, keypoints take the layout's depth."""
    pose = group.poses[view]
    exact = observed_points(group.model, view, MOST_POINTS) @ pose.rotation.T + pose.translation
    rays, estimated = group.images.features[view].keypoints, np.zeros((0, 3))
    rays = (
        rays[KDTree(unit(exact)).query(rays)[0] > GAP][:MOST_ESTIMATED]
        if len(exact)
        else rays[:MOST_ESTIMATED]
    )
    if group.layouts and group.camera_height and len(rays):
        layout = group.layouts[view]
        estimated = rays * quick_look(layout.depth, rays @ layout.level.T)[:, None] * group.camera_height
    return np.vstack(
        [np.c_[exact, np.ones(len(exact))], np.c_[estimated, np.zeros(len(estimated))]], dtype=np.float32
    )


class Index:
    """It keeps the file open, and so reads one result even if a run replaces it. `remedy` ends its errors."""

    def __init__(self, path: Path, views: int, remedy: str) -> None:
        self._path, self._remedy = path, remedy
        if not path.is_file():
            raise InputError(f"This result has no {FILE}, as those of earlier releases have not. {remedy}")
        if self._read("version") > VERSION:
            raise InputError(f"{FILE} is of a later release. Upgrade SCCM.")
        self.sectors = self._read("sectors").astype(np.float32)
        if len(self.sectors) != views:
            raise InputError(f"{FILE} is of another result. {remedy}")

    @functools.cached_property
    def _stored(self) -> NpzFile:
        return NpzFile(self._path.open("rb"), own_fid=True)

    def _read(self, name: str) -> Array:
        try:
            return np.asarray(self._stored[name])
        except (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error):
            raise InputError(f"{FILE} is damaged. {self._remedy}") from None

    def close(self) -> None:
        self._stored.close()

    def points(self, view: int) -> Array:
        return self._read(f"points{view}")


def write_index(path: Path, groups: Sequence[Reconstruction]) -> None:
    """Its views are in the order of poses.json."""
    views = [(group, view) for group in groups for view in group.poses]
    parts = {f"points{number}": _points(*view) for number, view in enumerate(views)}
    parts["sectors"] = np.array(
        [group.images.features[view].sector_descriptors for group, view in views], np.float16
    )
    np.savez(file := io.BytesIO(), version=VERSION, **parts)  # type: ignore[arg-type]
    write_bytes(path, file.getvalue())
