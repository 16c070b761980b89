"""Matching two images' own keypoints through the warp between them."""

import io
import threading
from collections import OrderedDict
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from sccm.base.spec import Backend
from sccm.geometry.inverse_depth import map_of_matches
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, ray_grid
from sccm.geometry.warp import Warp, slopes_of
from sccm.runtime import pipeline
from sccm.runtime.matching.effort import Effort
from sccm.runtime.matching.polishing import carried, polished
from sccm.runtime.matching.sampling import Matches
from sccm.runtime.matching.views import View
from sccm.runtime.timing import Stopwatch
from sccm.sfm.reading.ego_masks import EgoMasks
from sccm.sfm.reading.features import unpack_features, unpack_panorama

SNAP_PIXELS = 1.8  # of the working picture
MIN_CERTAINTY = 0.4
MIN_INLIERS = 20
KEPT_VIEWS = 24
DEPTH_ROWS = 48
UNJUDGED = 0.7  # the confidence of a pair that was stored without one
# Keypoints need no floor or planes, and a doubtful pose is kept for the other pairs to judge.
FOR_TRACKS = Effort(
    near_field=False,
    hopeless=0.04,
    rivals=2,
    planes=False,
    tiles_for_pose=1,
    tiles_for_rest=0,
    tiles_magnified=0,
    least_score=0.2,
    proposal=False,
)
THOROUGH = Effort(least_score=0.2, proposal=False)
PackedFeatures = tuple[str, bytes]  # a key and what it stands for
# The arguments of `PairMatcher.match`.
Job = tuple[PackedFeatures, PackedFeatures] | tuple[PackedFeatures, PackedFeatures, bool]


@dataclass(frozen=True)
class Transfers:
    """Where keypoints of A lie in B, whether or not B has one there."""

    keypoints: Array = field(default_factory=lambda: np.zeros(0, np.uint32))  # (K,) A's numbers, rising
    rays: Array = field(default_factory=lambda: np.zeros((0, 3), np.float32))
    sharp: Array = field(default_factory=lambda: np.zeros(0, bool))  # found on the pictures' own pixels
    slopes: Array = field(default_factory=lambda: np.zeros((0, 2, 3), np.float16))  # as from `slopes_of`


@dataclass(frozen=True)
class TwoViewGeometry:
    matches: Array  # (M, 2) uint32 keypoint numbers
    inliers: Array  # (M,) bool
    motion: Motion | None  # None: not verified
    confidence: float = UNJUDGED
    transfers: Transfers = field(default_factory=Transfers)
    inverse_depth: Array | None = None  # (2, DEPTH_ROWS, 2 DEPTH_ROWS): A's map and B's, in baselines

    def pack(self) -> bytes:
        file = io.BytesIO()
        parts = vars(self) | (vars(self.motion) if self.motion else {})
        parts["nearness"] = parts.pop("inverse_depth")  # the stored names
        parts |= {f"landed_{name}": value for name, value in vars(self.transfers).items()}
        np.savez(file, **{name: parts[name] for name in parts if isinstance(parts[name], np.ndarray | float)})
        return file.getvalue()

    @staticmethod
    def unpack(packed: bytes) -> "TwoViewGeometry":
        with np.load(io.BytesIO(packed)) as stored:
            motion = Motion(stored["rotation"], stored.get("translation")) if "rotation" in stored else None
            transferred = {name[7:]: stored[name] for name in stored if name.startswith("landed_")}
            rest = float(stored.get("confidence", UNJUDGED)), Transfers(**transferred), stored.get("nearness")
            return TwoViewGeometry(stored["matches"], stored["inliers"], motion, *rest)


NO_GEOMETRY = TwoViewGeometry(np.zeros((0, 2), np.uint32), np.zeros(0, bool), None, 0.0)


def snap(carried: Array, certainty: Array, keypoints: Array, radians: float) -> Array:
    """One-to-one (M, 2) matches between carried rays and the keypoints that they land beside."""
    distance, nearest = KDTree(keypoints).query(carried, distance_upper_bound=radians)
    transferred = np.flatnonzero(np.isfinite(distance) & (certainty >= MIN_CERTAINTY))
    transferred = transferred[np.argsort(distance[transferred], kind="stable")]
    closest = np.sort(transferred[np.unique(nearest[transferred], return_index=True)[1]])
    return np.column_stack([closest, nearest[closest]]).astype(np.uint32)


def inverse_depth_maps(rays_a: Array, rays_b: Array, motion: Motion) -> Array:
    sides = (rays_a, rays_b, motion), (rays_b, rays_a, motion.inverse())
    return np.stack([map_of_matches(*side, DEPTH_ROWS) for side in sides]).clip(0, 1e3).astype(np.float16)


def _inverse_depths(warp: Warp, motion: Motion, degrees: float) -> Array | None:
    if motion.translation is None:
        return None
    warp = warp.thinned(2 * DEPTH_ROWS) if warp.rows > 2 * DEPTH_ROWS else warp.resized(2 * DEPTH_ROWS)
    rays = ray_grid(*warp.certainty.shape)
    sound = (warp.certainty > MIN_CERTAINTY) & (motion.errors(rays, warp.rays) < degrees)
    return inverse_depth_maps(rays[sound], warp.rays[sound], motion)


def _transfers(a: View, b: View, warp: Warp, keypoints: Array) -> tuple[Transfers, Array]:
    """Those that are certain enough, and their certainty."""
    everything = carried(a, b, warp, keypoints)
    chosen = np.flatnonzero(everything.confidence >= MIN_CERTAINTY)
    rough = Matches(*(part[chosen] for part in everything))
    rays, slopes = polished(a, b, warp, rough).rays_b, slopes_of(warp, rough.rays_a)[1]
    sharp = (rays != rough.rays_b).any(1)
    return Transfers(chosen.astype(np.uint32), rays, sharp, slopes.astype(np.float16)), rough.confidence


class ViewCache:
    """Keeps the views that were used last, so that an image in many pairs is encoded once. Threads may share it."""

    def __init__(self, backend: Backend, ego_masks: EgoMasks | None = None, detail: bool = True) -> None:
        self._backend, self._ego_masks, self._detail = backend, ego_masks or {}, detail
        self._views, self._lock = OrderedDict[str, tuple[View, Array]](), threading.Lock()

    def __call__(self, key: str, packed: bytes) -> tuple[View, Array]:
        """The view and its keypoints."""
        with self._lock:
            if key not in self._views:
                features = unpack_features(packed)
                view = View(self._backend, unpack_panorama(packed, self._detail))
                fixed = self._ego_masks.get(features.sphere_size)
                self._views[key] = view if fixed is None else view.without(fixed), features.keypoints
                if len(self._views) > KEPT_VIEWS:
                    self._views.popitem(last=False)
            self._views.move_to_end(key)
            return self._views[key]


class PairMatcher:
    def __init__(
        self, backend: Backend, options: pipeline.Options, ego_masks: EgoMasks | None = None
    ) -> None:
        self._options, self._view = options, ViewCache(backend, ego_masks)

    def match(self, first: PackedFeatures, second: PackedFeatures, thorough: bool = False) -> bytes:
        (a, rays_a), (b, rays_b) = self._view(*first), self._view(*second)
        if min(len(rays_a), len(rays_b)) < MIN_INLIERS:
            return NO_GEOMETRY.pack()
        effort = THOROUGH if thorough else FOR_TRACKS
        found = pipeline.correspond(a, b, self._options, Stopwatch(), False, rays_a, effort)
        if found.motion is None or found.confidence is None:
            return NO_GEOMETRY.pack()
        motion, radians = found.motion, SNAP_PIXELS * np.pi / len(a.panorama.pixels)
        degrees = 0.75 * np.degrees(radians)
        transfers, certainty = _transfers(*(found.unfixed or (a, b)), found.warp, rays_a)
        matches = snap(transfers.rays, certainty, rays_b, radians)
        matches[:, 0] = transfers.keypoints[matches[:, 0]]
        inliers = motion.errors(rays_a[matches[:, 0]], rays_b[matches[:, 1]]) < degrees
        fitting = motion.errors(rays_a[transfers.keypoints], transfers.rays) < degrees
        if max(inliers.sum(), (fitting & transfers.sharp).sum()) < MIN_INLIERS:
            return replace(NO_GEOMETRY, matches=matches, inliers=inliers).pack()
        transfers = Transfers(*(part[fitting] for part in vars(transfers).values()))
        inverse_depth = _inverse_depths(found.warp, motion, degrees)
        return TwoViewGeometry(
            matches, inliers, motion, float(found.confidence), transfers, inverse_depth
        ).pack()
