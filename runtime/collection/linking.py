"""Matching two images' own keypoints through the warp between them."""

import io
import threading
from collections import OrderedDict
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from sccm.base.spec import Backend
from sccm.geometry.nearness import map_of_matches
from sccm.geometry.patches import slopes_of
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, ray_grid
from sccm.geometry.warp import Warp
from sccm.runtime import pipeline
from sccm.runtime.collection import records
from sccm.runtime.collection.rigs import Fixtures
from sccm.runtime.matching.effort import Effort
from sccm.runtime.matching.polishing import carried, polished
from sccm.runtime.matching.sampling import Matches
from sccm.runtime.matching.views import View
from sccm.runtime.timing import Stopwatch

SNAP_PIXELS = 1.8  # of the working picture
MIN_CERTAINTY = 0.4
MIN_INLIERS = 20
KEPT_VIEWS = 24
DEPTH_ROWS = 48
UNJUDGED = 0.7  # the confidence of a link that was stored without one
# Keypoints need no floor or planes, and a doubtful pose is kept for the other links to judge.
FOR_TRACKS = Effort(
    near_field=False,
    hopeless=0.04,
    rivals=2,
    planes=False,
    tiles_for_pose=1,
    tiles_for_rest=0,
    tiles_magnified=0,
    least_score=0.2,
)
THOROUGH = Effort(least_score=0.2)
Record = tuple[str, bytes]  # a key and what it stands for
Job = tuple[Record, Record] | tuple[Record, Record, bool]  # the arguments of `Linker.link`


@dataclass(frozen=True)
class Landings:
    """Where keypoints of A lie in B, whether or not B has one there."""

    keypoints: Array = field(default_factory=lambda: np.zeros(0, np.uint32))  # (K,) A's numbers, rising
    rays: Array = field(default_factory=lambda: np.zeros((0, 3), np.float32))
    sharp: Array = field(default_factory=lambda: np.zeros(0, bool))  # found on the pictures' own pixels
    slopes: Array = field(default_factory=lambda: np.zeros((0, 2, 3), np.float16))  # as from `slopes_of`


@dataclass(frozen=True)
class Link:
    matches: Array  # (M, 2) uint32 keypoint numbers
    inliers: Array  # (M,) bool
    motion: Motion | None  # None: not verified
    confidence: float = UNJUDGED
    landings: Landings = field(default_factory=Landings)
    nearness: Array | None = None  # (2, DEPTH_ROWS, 2 DEPTH_ROWS): A's map and B's, in baselines

    def pack(self) -> bytes:
        file = io.BytesIO()
        parts = vars(self) | (vars(self.motion) if self.motion else {})
        parts |= {f"landed_{name}": value for name, value in vars(self.landings).items()}
        np.savez(file, **{name: parts[name] for name in parts if isinstance(parts[name], np.ndarray | float)})
        return file.getvalue()

    @staticmethod
    def unpack(packed: bytes) -> "Link":
        with np.load(io.BytesIO(packed)) as stored:
            motion = Motion(stored["rotation"], stored.get("translation")) if "rotation" in stored else None
            landed = {name[7:]: stored[name] for name in stored if name.startswith("landed_")}
            rest = float(stored.get("confidence", UNJUDGED)), Landings(**landed), stored.get("nearness")
            return Link(stored["matches"], stored["inliers"], motion, *rest)


NO_LINK = Link(np.zeros((0, 2), np.uint32), np.zeros(0, bool), None, 0.0)


def snap(carried: Array, certainty: Array, keypoints: Array, radians: float) -> Array:
    """One-to-one (M, 2) matches between carried rays and the keypoints that they land beside."""
    distance, nearest = KDTree(keypoints).query(carried, distance_upper_bound=radians)
    landed = np.flatnonzero(np.isfinite(distance) & (certainty >= MIN_CERTAINTY))
    landed = landed[np.argsort(distance[landed], kind="stable")]
    closest = np.sort(landed[np.unique(nearest[landed], return_index=True)[1]])
    return np.column_stack([closest, nearest[closest]]).astype(np.uint32)


def nearness_maps(rays_a: Array, rays_b: Array, motion: Motion) -> Array:
    sides = (rays_a, rays_b, motion), (rays_b, rays_a, motion.inverse())
    return np.stack([map_of_matches(*side, DEPTH_ROWS) for side in sides]).clip(0, 1e3).astype(np.float16)


def _nearness(warp: Warp, motion: Motion, degrees: float) -> Array | None:
    if motion.translation is None:
        return None
    warp = warp.thinned(2 * DEPTH_ROWS) if warp.rows > 2 * DEPTH_ROWS else warp.resized(2 * DEPTH_ROWS)
    rays = ray_grid(*warp.certainty.shape)
    sound = (warp.certainty > MIN_CERTAINTY) & (motion.errors(rays, warp.rays) < degrees)
    return nearness_maps(rays[sound], warp.rays[sound], motion)


def _landings(a: View, b: View, warp: Warp, keypoints: Array) -> tuple[Landings, Array]:
    """Those that are certain enough, and their certainty."""
    everything = carried(a, b, warp, keypoints)
    chosen = np.flatnonzero(everything.confidence >= MIN_CERTAINTY)
    rough = Matches(*(part[chosen] for part in everything))
    rays, slopes = polished(a, b, warp, rough).rays_b, slopes_of(warp, rough.rays_a)[1]
    sharp = (rays != rough.rays_b).any(1)
    return Landings(chosen.astype(np.uint32), rays, sharp, slopes.astype(np.float16)), rough.confidence


class Views:
    """Keeps the views that were used last, so that an image in many pairs is encoded once. Threads may share it."""

    def __init__(self, backend: Backend, fixtures: Fixtures | None = None, detail: bool = True) -> None:
        self._backend, self._fixtures, self._detail = backend, fixtures or {}, detail
        self._views, self._lock = OrderedDict[str, tuple[View, Array]](), threading.Lock()

    def __call__(self, key: str, record: bytes) -> tuple[View, Array]:
        """The view and its keypoints."""
        with self._lock:
            if key not in self._views:
                summary = records.unpack_summary(record)
                view = View(self._backend, records.unpack_panorama(record, self._detail))
                fixed = self._fixtures.get(summary.sphere_size)
                self._views[key] = view if fixed is None else view.without(fixed), summary.keypoints
                if len(self._views) > KEPT_VIEWS:
                    self._views.popitem(last=False)
            self._views.move_to_end(key)
            return self._views[key]


class Linker:
    def __init__(self, backend: Backend, options: pipeline.Options, fixtures: Fixtures | None = None) -> None:
        self._options, self._view = options, Views(backend, fixtures)

    def link(self, first: Record, second: Record, thorough: bool = False) -> bytes:
        (a, rays_a), (b, rays_b) = self._view(*first), self._view(*second)
        if min(len(rays_a), len(rays_b)) < MIN_INLIERS:
            return NO_LINK.pack()
        effort = THOROUGH if thorough else FOR_TRACKS
        found = pipeline.correspond(a, b, self._options, Stopwatch(), False, rays_a, effort)
        if found.motion is None or found.confidence is None:
            return NO_LINK.pack()
        motion, radians = found.motion, SNAP_PIXELS * np.pi / len(a.panorama.pixels)
        degrees = 0.75 * np.degrees(radians)
        landings, certainty = _landings(*(found.unfixed or (a, b)), found.warp, rays_a)
        matches = snap(landings.rays, certainty, rays_b, radians)
        matches[:, 0] = landings.keypoints[matches[:, 0]]
        inliers = motion.errors(rays_a[matches[:, 0]], rays_b[matches[:, 1]]) < degrees
        fitting = motion.errors(rays_a[landings.keypoints], landings.rays) < degrees
        if max(inliers.sum(), (fitting & landings.sharp).sum()) < MIN_INLIERS:
            return replace(NO_LINK, matches=matches, inliers=inliers).pack()
        landings = Landings(*(part[fitting] for part in vars(landings).values()))
        nearness = _nearness(found.warp, motion, degrees)
        return Link(matches, inliers, motion, float(found.confidence), landings, nearness).pack()
