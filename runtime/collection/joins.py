"""The place that one tie gives a group in the frame of another, and whether the other ties fit it."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from sccm.geometry import rigid
from sccm.geometry.nearness import ratio_between
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import length, rotate
from sccm.runtime.collection.groups import Group
from sccm.runtime.collection.ties import Tie

TURN_DEGREES, SIDEWAYS, LENGTHWAYS = 3.0, 0.08, 0.18  # a right tie's misses; the shares are of its length
CLOSE = 0.35  # of the distance to what is seen
DRIFT, DRIFT_DEGREES = 0.04, 0.4  # of the way through the groups, and for the root of its steps


@dataclass(eq=False)
class Join:
    host: Group
    guest: Group
    tie: Tie
    baseline: float  # the tie's, in the host's unit
    scale: float  # the guest's unit in the host's
    backers: list[Tie] = field(default_factory=list)
    support: float = 0.0

    def ends(self, tie: Tie) -> tuple[int, int]:
        return (tie.a, tie.b) if tie.b in self.guest.poses else (tie.b, tie.a)

    @functools.cached_property
    def _anchor(self) -> Pose:
        near = self.ends(self.tie)[0]
        motion = self.tie.away_from(near)
        step = np.zeros(3) if motion.translation is None else motion.translation * self.baseline
        return Pose(motion.rotation, step).after(self.host.poses[near])

    def pose(self, view: int) -> Pose:
        local = self.guest.poses[view].relative_to(self.guest.poses[self.ends(self.tie)[1]])
        return Pose(local.rotation, local.translation * self.scale).after(self._anchor)

    @functools.cached_property
    def _paths(self) -> tuple[dict[int, float], dict[int, float]]:
        near, far = self.ends(self.tie)
        return self.host.paths_from(near), self.guest.paths_from(far)

    def fits(self, tie: Tie, lengths: tuple[float | None, float | None]) -> bool:
        """`lengths` are the tie's by the host's depths and by the guest's."""
        near, far = self.ends(tie)
        placed, said = self.pose(far).relative_to(self.host.poses[near]), tie.away_from(near)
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
        return within(self._paths[0][near] + self._paths[1][far] * self.scale)

    def crowds(self, near: int, far: int) -> bool:
        """Whether it puts two views so close, for what lies around them, that they must see the same things."""
        seen = self.host.nearness.get(near, np.zeros(0))
        seen = seen[seen > 0]
        apart = length(self.pose(far).centre - self.host.poses[near].centre)
        return bool(len(seen) and apart * np.median(seen) < CLOSE)

    def make(self) -> None:
        host, guest = self.host, self.guest
        host.poses |= {view: self.pose(view) for view in guest.poses}
        host.nearness |= {view: seen / self.scale for view, seen in guest.nearness.items()}
        host.heights |= {view: [h * self.scale for h in found] for view, found in guest.heights.items()}
        host.ties += guest.ties
        for tie in self.backers:
            host.hold(tie)


def propose(host: Group, guest: Group, tie: Tie, by_floor: bool) -> Join | None:
    """None if the tie does not tell how the two groups' sizes compare."""
    near, far = (tie.a, tie.b) if tie.b in guest.poses else (tie.b, tie.a)
    if tie.motion.translation is None:
        if not (host.nearness and guest.nearness):
            return Join(host, guest, tie, 0, 1)
        if near not in host.nearness or far not in guest.nearness:
            return None
        turned = rotate(host.nearness[near], tie.away_from(near).rotation, nearest=True)
        ratio = ratio_between(guest.nearness[far], turned)
        return ratio and Join(host, guest, tie, 0, ratio[0])
    here, there = (
        group.length_by_depth(tie, view) or (group.length_by_floor(tie, view) if by_floor else None)
        if group.nearness
        else 0
        for group, view in ((host, near), (guest, far))
    )
    if here is None or there is None:
        return None
    baseline = here or there or 1
    return Join(host, guest, tie, baseline, baseline / there if there else 1)
