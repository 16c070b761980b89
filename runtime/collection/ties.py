"""What a link says about two views' places."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sccm.geometry.nearness import height_of
from sccm.geometry.pose import Motion, degrees_apart
from sccm.geometry.rigid import Pose
from sccm.geometry.shading import shading_difference
from sccm.geometry.sphere import Array, resize
from sccm.runtime.collection.linking import Link, nearness_maps
from sccm.runtime.collection.records import Summary
from sccm.runtime.matching.confidence import RIGHT_DEGREES

SUREST = 0.98
UNCONFIRMED = 0.8
SAME_HEIGHT = 1.12


@dataclass(frozen=True, eq=False)
class Tie:
    a: int
    b: int
    motion: Motion
    confidence: float
    maps: Array | None  # the nearness in A and in B, in baselines; None without a baseline
    downs: tuple[Array, Array]
    greys: tuple[Array | None, Array | None] = (None, None)

    @staticmethod
    def of(a: int, b: int, link: Link, images: Sequence[Summary]) -> "Tie":
        assert link.motion is not None
        maps = link.nearness
        if maps is None and link.motion.translation is not None:  # stored without them
            first, second = link.matches[link.inliers].T
            maps = nearness_maps(images[a].keypoints[first], images[b].keypoints[second], link.motion)
        downs, greys = (images[a].down, images[b].down), (images[a].grey, images[b].grey)
        return Tie(a, b, link.motion, link.confidence, maps, downs, greys)

    def with_second_look(self, second: "Tie | None") -> "Tie":
        """The same pair was matched the other way round. That errs alike, so it counts for less than a new link."""
        if second is None:
            return replace(self, confidence=UNCONFIRMED * self.confidence)
        if degrees_apart(self.motion, second.away_from(self.a)) > RIGHT_DEGREES:
            worse, better = sorted((self, second), key=lambda tie: tie.confidence)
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

    def nearness(self, view: int) -> Array | None:
        return None if self.maps is None else self.maps[int(view == self.b)].astype(np.float32)

    @functools.cached_property
    def heights(self) -> dict[int, float]:
        """Of its cameras over the floor, in baselines, where both see it at the same."""
        found = {
            view: height_of(nearness, down)
            for view, down in zip((self.a, self.b), self.downs, strict=True)
            if (nearness := self.nearness(view)) is not None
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
