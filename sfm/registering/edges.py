"""What a link says about two views' places."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sccm.geometry.inverse_depth import height_of
from sccm.geometry.pose import Motion, degrees_apart
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, resize
from sccm.runtime.matching.confidence import RIGHT_DEGREES
from sccm.sfm.pairing.pair_matching import TwoViewGeometry, inverse_depth_maps
from sccm.sfm.reading.features import Features
from sccm.sfm.registering.shading import shading_difference

SUREST = 0.98
UNCONFIRMED = 0.8
SAME_HEIGHT = 1.12


@dataclass(frozen=True, eq=False)
class Edge:
    a: int
    b: int
    motion: Motion
    confidence: float
    maps: Array | None  # the inverse depth in A and in B, in baselines; None without a baseline
    downs: tuple[Array, Array]
    greys: tuple[Array | None, Array | None] = (None, None)

    @staticmethod
    def of(a: int, b: int, geometry: TwoViewGeometry, features: Sequence[Features]) -> "Edge":
        assert geometry.motion is not None
        maps = geometry.inverse_depth
        if maps is None and geometry.motion.translation is not None:  # stored without them
            first, second = geometry.matches[geometry.inliers].T
            maps = inverse_depth_maps(
                features[a].keypoints[first], features[b].keypoints[second], geometry.motion
            )
        downs, greys = (features[a].down, features[b].down), (features[a].grey, features[b].grey)
        return Edge(a, b, geometry.motion, geometry.confidence, maps, downs, greys)

    def with_reverse_match(self, second: "Edge | None") -> "Edge":
        """The same pair was matched the other way round. That errs alike, so it counts for less than a new link."""
        if second is None:
            return replace(self, confidence=UNCONFIRMED * self.confidence)
        if degrees_apart(self.motion, second.away_from(self.a)) > RIGHT_DEGREES:
            worse, better = sorted((self, second), key=lambda edge: edge.confidence)
            doubt = (1 - worse.confidence) / (1 - worse.confidence * better.confidence + 1e-9)
            return replace(better, confidence=better.confidence * doubt)
        low, high = sorted((self.confidence, second.confidence))
        maps = second.maps
        if maps is not None and self.maps is not None:
            maps = np.where(np.isnan(maps), self.maps[::-1], maps)
        return replace(second, confidence=1 - (1 - high) * (1 - low) ** 0.5, maps=maps)

    @property
    def weight(self) -> float:
        """How surprising it would be if it were wrong."""
        return -math.log(1 - min(self.confidence, SUREST))

    def other(self, view: int) -> int:
        return self.a + self.b - view

    def away_from(self, view: int) -> Motion:
        return self.motion if view == self.a else self.motion.inverse()

    def step_from(self, view: int) -> Pose:
        """In baselines. It must have one."""
        motion = self.away_from(view)
        return Pose(motion.rotation, motion.rotation @ -motion.ahead)

    def inverse_depth(self, view: int) -> Array | None:
        return None if self.maps is None else self.maps[int(view == self.b)].astype(np.float32)

    @functools.cached_property
    def heights(self) -> dict[int, float]:
        """Of its cameras over the floor, in baselines, where both see it at the same."""
        found = {
            view: height_of(inverse_depth, down)
            for view, down in zip((self.a, self.b), self.downs, strict=True)
            if (inverse_depth := self.inverse_depth(view)) is not None
        }
        seen = {view: height for view, height in found.items() if height}
        return seen if len(seen) == 2 and max(seen.values()) < SAME_HEIGHT * min(seen.values()) else {}

    @functools.cached_property
    def shading(self) -> float | None:
        """How differently what it matches is lit in its two views."""
        if self.maps is None or any(grey is None for grey in self.greys):
            return None
        a, b = (resize(grey, self.maps.shape[1]) for grey in self.greys if grey is not None)
        there, back = self.maps.astype(np.float32)
        sides = (a, b, there, self.step_from(self.a)), (b, a, back, self.step_from(self.b))
        found = [share for side in sides if (share := shading_difference(*side)) is not None]
        return float(np.mean(found)) if found else None
