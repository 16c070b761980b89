"""One group in its final world: what every product is made from."""

import functools
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from sccm.geometry import colmap
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array
from sccm.runtime.collection.shelf import Shelf
from sccm.runtime.reading.panorama import Panorama
from sccm.runtime.reading.reader import read_panorama

Scale = Literal["none", "camera_height", "gps"]


@dataclass(frozen=True)
class Site:
    shelf: Shelf
    model: Any
    links: dict[tuple[int, int], float]  # the pairs that hold it together, with their confidence
    scale: Scale = "none"
    origin: tuple[float, float] | None = None  # latitude and longitude; x is then east, and z north

    @functools.cached_property
    def poses(self) -> dict[int, Pose]:
        return colmap.poses_of(self.model)

    @functools.cached_property
    def centres(self) -> Array:
        return np.array([pose.centre for pose in self.poses.values()])

    @functools.cached_property
    def partners(self) -> dict[int, dict[int, float]]:
        found = defaultdict[int, dict[int, float]](dict)
        for (a, b), confidence in self.links.items():
            found[a][b] = found[b][a] = confidence
        return found

    def moved(self, factor: float, rotation: Array, shift: Array, **changes: Any) -> "Site":
        """With each point X at factor * rotation @ X + shift. The model is changed in place."""
        self.model.transform(colmap.pycolmap.Sim3d(factor, colmap.pycolmap.Rotation3d(rotation), shift))
        return replace(self, **changes)

    def original(self, view: int, most_rows: int) -> Panorama:
        """The picture at its own size, up to a limit, with no mask."""
        options, rows = self.shelf.options, min(self.shelf.images[view].sphere_size[1], most_rows)
        path = self.shelf.entries[view].path
        return read_panorama(path, rows=rows, full_sphere=options.full_sphere, partial=options.partial)
