"""One group of views in its world: what every product is made from."""

import functools
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from sccm.geometry import colmap
from sccm.geometry.layout import Layout
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array
from sccm.runtime.matching.wide_baseline.proposals import Step
from sccm.runtime.reading.panorama import Panorama
from sccm.runtime.reading.reader import read_panorama
from sccm.sfm.reading.images import ImageSet

Scale = Literal["none", "camera_height", "known_length", "gps"]


@dataclass(frozen=True)
class Reconstruction:
    images: ImageSet
    model: Any
    edges: dict[tuple[int, int], float]  # the matched pairs that hold it together, with their confidence
    scale: Scale = "none"
    origin: tuple[float, float] | None = None  # latitude and longitude; x is then east, and z north
    camera_height: float | None = None  # over the floor, in the world's unit
    layouts: dict[int, Layout] = field(default_factory=dict)  # of all its views, or of none
    # The other pairs that hold it, likewise.
    joins: dict[tuple[int, int], float] = field(default_factory=dict)
    gps_joins: tuple[tuple[int, int], ...] = ()  # the nearest views of parts that GPS alone holds together

    @functools.cached_property
    def poses(self) -> dict[int, Pose]:
        return colmap.poses_of(self.model)

    @functools.cached_property
    def centres(self) -> Array:
        return np.array([pose.centre for pose in self.poses.values()])

    @property
    def has_extent(self) -> bool:
        """Whether its views stand on more than one spot."""
        return bool(np.ptp(self.centres, axis=0).max() > 1e-9)

    @functools.cached_property
    def partners(self) -> dict[int, dict[int, float]]:
        found = defaultdict[int, dict[int, float]](dict)
        for (a, b), confidence in self.edges.items():
            found[a][b] = found[b][a] = confidence
        return found

    @functools.cached_property
    def steps(self) -> dict[int, Step]:
        """From the world's floor to that of each view's layout, in camera heights."""
        upright = {view: pose.turned(self.layouts[view].level) for view, pose in self.poses.items()}
        height = self.camera_height or 1.0
        return {
            view: Step.of(Pose(pose.rotation, pose.translation / height)) for view, pose in upright.items()
        }

    def moved(self, factor: float, rotation: Array, shift: Array, **changes: Any) -> "Reconstruction":
        """With each point X at factor * rotation @ X + shift. The model is changed in place."""
        self.model.transform(colmap.pycolmap.Sim3d(factor, colmap.pycolmap.Rotation3d(rotation), shift))
        return replace(self, camera_height=self.camera_height and factor * self.camera_height, **changes)

    def original(self, view: int, most_rows: int) -> Panorama:
        """The picture at its own size, up to a limit, with no mask."""
        options, rows = self.images.options, min(self.images.features[view].sphere_size[1], most_rows)
        path = self.images.files[view].path
        return read_panorama(path, rows=rows, full_sphere=options.full_sphere, partial=options.partial)
