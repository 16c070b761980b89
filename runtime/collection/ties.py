"""What a link says about two views' places, and how the loops that it lies on speak of it."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sccm.geometry import rigid
from sccm.geometry.nearness import height_of, ratio_between
from sccm.geometry.pose import Motion, degrees_apart
from sccm.geometry.sphere import Array, length
from sccm.runtime.collection.linking import Link, nearness_maps
from sccm.runtime.collection.records import Summary
from sccm.runtime.matching.confidence import RIGHT_DEGREES

SUREST = 0.98
UNCONFIRMED = 0.8
LOOP_DEGREES, LOOP_SHARE = 4.0, 0.12  # what three right links may miss by; the share is of the longest
MOST_LOOPS = 6


@dataclass(frozen=True, eq=False)
class Tie:
    a: int
    b: int
    motion: Motion
    confidence: float
    maps: Array | None  # the nearness in A and in B, in baselines; None without a baseline
    downs: tuple[Array, Array]

    @staticmethod
    def of(a: int, b: int, link: Link, images: Sequence[Summary]) -> "Tie":
        assert link.motion is not None
        maps = link.nearness
        if maps is None and link.motion.translation is not None:  # stored without them
            first, second = link.matches[link.inliers].T
            maps = nearness_maps(images[a].keypoints[first], images[b].keypoints[second], link.motion)
        return Tie(a, b, link.motion, link.confidence, maps, (images[a].down, images[b].down))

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
        return seen if len(seen) == 2 and max(seen.values()) < (1 + LOOP_SHARE) * min(seen.values()) else {}


def _longer_by(one: Tie, other: Tie, view: int) -> float | None:
    maps = one.nearness(view), other.nearness(view)
    ratio = None if maps[0] is None or maps[1] is None else ratio_between(maps[0], maps[1])
    return ratio and ratio[0]


def closes(ab: Tie, bc: Tie, ca: Tie) -> bool:
    """Whether going round three ties leads back to the start. B is the view that the first two share."""
    b = ab.a if ab.a in (bc.a, bc.b) else ab.b
    a, c = ab.other(b), bc.other(b)
    turn, ways = np.eye(3), []
    for motion in (ab.away_from(a), bc.away_from(b), ca.away_from(c)):
        ways.append(None if motion.translation is None else motion.ahead @ turn)
        turn = motion.rotation @ turn
    if rigid.rotation_degrees(turn, np.eye(3)) > LOOP_DEGREES:
        return False
    if any(way is None for way in ways):
        return True
    # Depths give the sides' lengths, without which a step to the next bay closes as well as the true one.
    steps, sides = np.array(ways), [1.0, _longer_by(bc, ab, b), _longer_by(ca, ab, a)]
    known = np.array([side is not None for side in sides])
    lengths = np.array([side or 0.0 for side in sides])
    lengths[~known] = np.linalg.lstsq(steps[~known].T, -lengths @ steps, rcond=0.05)[0].clip(0)
    return bool(length(lengths @ steps) < LOOP_SHARE * lengths.max())


def standings(ties: Sequence[Tie]) -> dict[Tie, float]:
    """Each tie's weight, raised by the triangles that it closes and lowered by those that it breaks."""
    around = defaultdict[int, dict[int, Tie]](dict)
    for tie in ties:
        around[tie.a][tie.b] = around[tie.b][tie.a] = tie
    verdicts, found = dict[frozenset[Tie], bool](), {}
    for tie in ties:
        loops = [(around[tie.b][c], around[tie.a][c]) for c in around[tie.a].keys() & around[tie.b].keys()]
        loops.sort(key=lambda pair: -min(part.weight for part in pair))
        votes = {True: 0.0, False: 0.0}
        for pair in loops[:MOST_LOOPS]:
            if (loop := frozenset((tie, *pair))) not in verdicts:
                verdicts[loop] = closes(tie, *pair)
            votes[verdicts[loop]] += min(part.weight for part in pair)
        # A broken triangle blames three ties, of which one may be enough.
        found[tie] = tie.weight * 2 * (2 + votes[True]) / (4 + votes[True] + votes[False] / 2)
    return found
