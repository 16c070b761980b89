"""Views whose places are known relative to each other, and what they see around them."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from sccm.geometry import graph
from sccm.geometry.nearness import ratio_between
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, length
from sccm.runtime.collection.ties import Tie

LEVEL_TRIPOD = 0.1  # cameras whose heights differ by less than this share stand on one tripod


@dataclass(eq=False)
class Group:
    poses: dict[int, Pose]
    ties: list[Tie] = field(default_factory=list)
    nearness: dict[int, Array] = field(default_factory=dict)  # empty while all stand on one spot
    heights: dict[int, list[float]] = field(default_factory=dict)  # over the floor, by each tie

    def baseline(self, tie: Tie) -> float:
        return float(length(self.poses[tie.a].centre - self.poses[tie.b].centre))

    def hold(self, tie: Tie) -> None:
        self.ties.append(tie)
        baseline = self.baseline(tie)
        for view in (tie.a, tie.b):
            if (seen := tie.nearness(view)) is not None and baseline > 0:
                known = self.nearness.get(view, seen / baseline)
                self.nearness[view] = np.where(np.isnan(known), seen / baseline, known)
            if view in tie.heights:
                self.heights.setdefault(view, []).append(tie.heights[view] * baseline)

    def length_by_depth(self, tie: Tie, view: int) -> float | None:
        """A tie's baseline, from the surfaces that it and this group both see from one view."""
        seen, known = tie.nearness(view), self.nearness.get(view)
        ratio = None if seen is None or known is None else ratio_between(seen, known)
        return ratio and ratio[0]

    def length_by_floor(self, tie: Tie, view: int) -> float | None:
        """The same from the camera's height: this view's, or else that of a tripod which they all share."""
        heights = self.heights.get(view) or [height for found in self.heights.values() for height in found]
        if not heights or not tie.heights:
            return None
        height = float(np.median(heights))
        if np.median(np.abs(np.log(np.divide(heights, height)))) > LEVEL_TRIPOD:
            return None
        return height / tie.heights[view]

    def _edges(self) -> tuple[dict[int, int], Array]:
        nodes = {view: at for at, view in enumerate(self.poses)}
        return nodes, np.array([(nodes[tie.a], nodes[tie.b]) for tie in self.ties], int).reshape(-1, 2)

    def paths_from(self, view: int) -> dict[int, float]:
        """How far each view is along the ties, which is what errors add up over."""
        nodes, edges = self._edges()
        lengths = np.array([self.baseline(tie) for tie in self.ties])
        return dict(zip(nodes, graph.path_lengths(len(nodes), edges, lengths, nodes[view]), strict=True))

    def bridges(self) -> list[Tie]:
        nodes, edges = self._edges()
        return [self.ties[at] for at in graph.bridges(len(nodes), edges)]

    def relaxed(self) -> dict[int, Pose]:
        """The poses with each loop's miss spread along it, which is near enough for bundle adjustment."""
        (nodes, edges), ties = self._edges(), self.ties
        weights, count = np.array([tie.weight for tie in ties]) ** 2, len(nodes)
        turns = np.array([pose.rotation for pose in self.poses.values()])
        misses = turns[edges[:, 1]].mT @ np.array([tie.motion.rotation for tie in ties]) @ turns[edges[:, 0]]
        mended = graph.integrate(count, edges, Rotation.from_matrix(misses).as_rotvec(), weights)
        turns = turns @ Rotation.from_rotvec(mended).as_matrix()

        moved = np.array([tie.motion.translation is not None for tie in ties])
        ends = np.log(
            [
                [self.length_by_depth(tie, view) or self.baseline(tie) or 1 for view in (tie.a, tie.b)]
                for tie in ties
            ]
        )
        scales = graph.integrate(count, edges, ends[:, 0] - ends[:, 1], weights)[:, 0]
        lengths = np.exp((ends + scales[edges]).mean(1))
        ways = [tie.motion.ahead if step else np.zeros(3) for tie, step in zip(ties, moved, strict=True)]
        steps = np.einsum("ni,nij->nj", ways, turns[edges[:, 0]]) * lengths[:, None]
        slack = np.where(moved, lengths, lengths[moved].min(initial=1)).clip(np.median(lengths) / 10)
        centres = graph.integrate(count, edges, steps, weights / slack**2)
        return {view: Pose.at(centres[at], turns[at]) for view, at in nodes.items()}
