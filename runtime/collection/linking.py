"""Matching two images' own keypoints through the warp between them."""

import io
from collections import OrderedDict
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sccm.base.spec import Backend
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array
from sccm.runtime import pipeline
from sccm.runtime.collection import records
from sccm.runtime.matching.views import View
from sccm.runtime.timing import Stopwatch

SNAP_PIXELS = 1.8  # of the working picture
MIN_CERTAINTY = 0.4
MIN_INLIERS = 20
KEPT_VIEWS = 12
Record = tuple[str, bytes]  # a key and what it stands for


@dataclass(frozen=True)
class Link:
    matches: Array  # (M, 2) uint32 keypoint numbers
    inliers: Array  # (M,) bool
    motion: Motion | None  # None: not verified

    def pack(self) -> bytes:
        file, motion = io.BytesIO(), self.motion
        pose = {name: value for name, value in vars(motion).items() if value is not None} if motion else {}
        np.savez(file, matches=self.matches, inliers=self.inliers, **pose)
        return file.getvalue()

    @staticmethod
    def unpack(packed: bytes) -> "Link":
        with np.load(io.BytesIO(packed)) as stored:
            motion = Motion(stored["rotation"], stored.get("translation")) if "rotation" in stored else None
            return Link(stored["matches"], stored["inliers"], motion)


NO_LINK = Link(np.zeros((0, 2), np.uint32), np.zeros(0, bool), None)


def snap(carried: Array, certainty: Array, keypoints: Array, radians: float) -> Array:
    """One-to-one (M, 2) matches between carried rays and the keypoints that they land beside."""
    distance, nearest = KDTree(keypoints).query(carried, distance_upper_bound=radians)
    landed = np.flatnonzero(np.isfinite(distance) & (certainty >= MIN_CERTAINTY))
    landed = landed[np.argsort(distance[landed], kind="stable")]
    closest = np.sort(landed[np.unique(nearest[landed], return_index=True)[1]])
    return np.column_stack([closest, nearest[closest]]).astype(np.uint32)


class Linker:
    """Keeps the views it has used last, so that an image in many pairs is encoded once."""

    def __init__(self, backend: Backend, options: pipeline.Options) -> None:
        self._backend, self._options = backend, options
        self._views = OrderedDict[str, tuple[View, Array]]()

    def _view(self, key: str, record: bytes) -> tuple[View, Array]:
        if key not in self._views:
            view = View(self._backend, records.unpack_panorama(record))
            self._views[key] = view, records.unpack_summary(record).keypoints
            if len(self._views) > KEPT_VIEWS:
                self._views.popitem(last=False)
        self._views.move_to_end(key)
        return self._views[key]

    def link(self, first: Record, second: Record) -> bytes:
        (a, rays_a), (b, rays_b) = self._view(*first), self._view(*second)
        if min(len(rays_a), len(rays_b)) < MIN_INLIERS:
            return NO_LINK.pack()
        found = pipeline.correspond(a, b, self._options, Stopwatch(), exhaustive=False, rays_a=rays_a)
        if found.motion is None:
            return NO_LINK.pack()
        radians = SNAP_PIXELS * np.pi / len(a.panorama.pixels)
        matches = snap(*found.warp.at(rays_a), rays_b, radians)
        inliers = found.motion.errors(rays_a[matches[:, 0]], rays_b[matches[:, 1]]) < 0.75 * np.degrees(
            radians
        )
        return Link(matches, inliers, found.motion if inliers.sum() >= MIN_INLIERS else None).pack()
