"""The place that one edge gives a component in the frame of another, and whether the other edges fit it."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from sccm.geometry import rigid
from sccm.geometry.inverse_depth import ratio_between
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import length, rotate
from sccm.sfm.registering.components import Component
from sccm.sfm.registering.edges import Edge

TURN_DEGREES, SIDEWAYS, LENGTHWAYS = 3.0, 0.08, 0.18  # a right edge's misses; the shares are of its length
CLOSE = 0.35  # of the distance to what is seen
DRIFT, DRIFT_DEGREES = 0.04, 0.4  # of the way through the components, and for the root of its steps


@dataclass(eq=False)
class Merge:
    fixed: Component
    moving: Component
    edge: Edge
    baseline: float  # the edge's, in the fixed component's unit
    scale: float  # the moving one's unit in the fixed component's
    inliers: list[Edge] = field(default_factory=list)
    support: float = 0.0

    def ends(self, edge: Edge) -> tuple[int, int]:
        return (edge.a, edge.b) if edge.b in self.moving.poses else (edge.b, edge.a)

    @functools.cached_property
    def _anchor(self) -> Pose:
        near = self.ends(self.edge)[0]
        motion = self.edge.away_from(near)
        step = np.zeros(3) if motion.translation is None else motion.translation * self.baseline
        return Pose(motion.rotation, step).after(self.fixed.poses[near])

    def pose(self, view: int) -> Pose:
        local = self.moving.poses[view].relative_to(self.moving.poses[self.ends(self.edge)[1]])
        return Pose(local.rotation, local.translation * self.scale).after(self._anchor)

    def fits(self, edge: Edge, lengths: tuple[float | None, float | None]) -> bool:
        """`lengths` are the edge's by the fixed component's depths and by the moving one's."""
        near, far = self.ends(edge)
        placed, said = self.pose(far).relative_to(self.fixed.poses[near]), edge.away_from(near)
        degrees, apart = rigid.rotation_degrees(placed.rotation, said.rotation), float(length(placed.centre))
        known = [size * unit for size, unit in zip(lengths, (1, self.scale), strict=True) if size]
        sideways, lengthways = apart, 0.0
        if said.translation is not None:
            along = max(float(placed.centre @ said.ahead), 0)
            sideways = float(length(placed.centre - along * said.ahead))
            lengthways = min((abs(along - size) for size in known), default=0)
        reach = max(apart, self.baseline / 2, 1e-9)

        def within(way: float) -> bool:
            turned = degrees < TURN_DEGREES + DRIFT_DEGREES * math.sqrt(way / reach)
            return turned and max(sideways - SIDEWAYS * reach, lengthways - LENGTHWAYS * reach) < DRIFT * way

        if within(0) or degrees > 10 * TURN_DEGREES:
            return within(0)
        start, end = self.ends(self.edge)
        return within(self.fixed.way_between(start, near) + self.moving.way_between(end, far) * self.scale)

    def crowds(self, near: int, far: int) -> bool:
        """Whether it puts two views so close, for what lies around them, that they must see the same things."""
        seen = self.fixed.inverse_depth.get(near, np.zeros(0))
        seen = seen[seen > 0]
        apart = length(self.pose(far).centre - self.fixed.poses[near].centre)
        return bool(len(seen) and apart * np.median(seen) < CLOSE)

    def make(self) -> None:
        fixed, moving = self.fixed, self.moving
        fixed.poses |= {view: self.pose(view) for view in moving.poses}
        fixed.inverse_depth |= {view: seen / self.scale for view, seen in moving.inverse_depth.items()}
        fixed.heights |= {view: [h * self.scale for h in found] for view, found in moving.heights.items()}
        fixed.edges += moving.edges
        fixed.around |= moving.around
        for edge in self.inliers:
            fixed.add_edge(edge)


def propose(fixed: Component, moving: Component, edge: Edge, by_floor: bool) -> Merge | None:
    """None if the edge does not tell how the two components' sizes compare."""
    near, far = (edge.a, edge.b) if edge.b in moving.poses else (edge.b, edge.a)
    if edge.motion.translation is None:
        if not (fixed.inverse_depth and moving.inverse_depth):
            return Merge(fixed, moving, edge, 0, 1)
        if near not in fixed.inverse_depth or far not in moving.inverse_depth:
            return None
        turned = rotate(fixed.inverse_depth[near], edge.away_from(near).rotation, nearest=True)
        ratio = ratio_between(moving.inverse_depth[far], turned)
        return ratio and Merge(fixed, moving, edge, 0, ratio[0])
    here, there = (
        component.length_by_depth(edge, view) or (component.length_by_floor(edge, view) if by_floor else None)
        if component.inverse_depth
        else 0
        for component, view in ((fixed, near), (moving, far))
    )
    if here is None or there is None:
        return None
    baseline = here or there or 1
    return Merge(fixed, moving, edge, baseline, baseline / there if there else 1)
