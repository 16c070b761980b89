"""Views whose places are known relative to each other, and what they see around them."""

import heapq
import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from sccm.geometry import graph
from sccm.geometry.inverse_depth import ratio_between
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, length
from sccm.sfm.registering.edges import Edge

LEVEL_TRIPOD = 0.1  # cameras whose heights differ by less than this share stand on one tripod


@dataclass(eq=False)
class Component:
    poses: dict[int, Pose]
    edges: list[Edge] = field(default_factory=list)
    inverse_depth: dict[int, Array] = field(default_factory=dict)  # empty while all stand on one spot
    heights: dict[int, list[float]] = field(default_factory=dict)  # over the floor, by each edge
    around: dict[int, list[Edge]] = field(default_factory=dict)  # each view's edges

    def baseline(self, edge: Edge) -> float:
        return float(length(self.poses[edge.a].centre - self.poses[edge.b].centre))

    def add_edge(self, edge: Edge) -> None:
        self.edges.append(edge)
        baseline = self.baseline(edge)
        for view in (edge.a, edge.b):
            self.around.setdefault(view, []).append(edge)
            if (seen := edge.inverse_depth(view)) is not None and baseline > 0:
                known = self.inverse_depth.get(view, seen / baseline)
                self.inverse_depth[view] = np.where(np.isnan(known), seen / baseline, known)
            if view in edge.heights:
                self.heights.setdefault(view, []).append(edge.heights[view] * baseline)

    def length_by_depth(self, edge: Edge, view: int) -> float | None:
        """An edge's baseline, from the surfaces that it and this component both see from one view."""
        seen, known = edge.inverse_depth(view), self.inverse_depth.get(view)
        ratio = None if seen is None or known is None else ratio_between(seen, known)
        return ratio and ratio[0]

    def length_by_floor(self, edge: Edge, view: int) -> float | None:
        """The same from the camera's height: this view's, or else that of a tripod which they all share."""
        heights = self.heights.get(view) or [height for found in self.heights.values() for height in found]
        if not heights or not edge.heights:
            return None
        height = float(np.median(heights))
        if np.median(np.abs(np.log(np.divide(heights, height)))) > LEVEL_TRIPOD:
            return None
        return height / edge.heights[view]

    def _node_pairs(self) -> tuple[dict[int, int], Array]:
        nodes = {view: at for at, view in enumerate(self.poses)}
        return nodes, np.array([(nodes[edge.a], nodes[edge.b]) for edge in self.edges], int).reshape(-1, 2)

    def way_between(self, start: int, end: int) -> float:
        """How far it is along the edges, which is what errors add up over. Only the views that near are visited."""
        reached, waiting = set(), [(0.0, start)]
        while waiting:
            way, view = heapq.heappop(waiting)
            if view == end:
                return way
            if view not in reached:
                reached.add(view)
                for edge in (edge for edge in self.around.get(view, ()) if edge.other(view) not in reached):
                    heapq.heappush(waiting, (way + self.baseline(edge), edge.other(view)))
        return math.inf

    def bridges(self) -> list[Edge]:
        nodes, pairs = self._node_pairs()
        return [self.edges[at] for at in graph.bridges(len(nodes), pairs)]

    def averaged_poses(self) -> dict[int, Pose]:
        """The poses with each loop's miss spread along it, which is near enough for bundle adjustment."""
        (nodes, pairs), edges = self._node_pairs(), self.edges
        weights, count = np.array([edge.weight for edge in edges]) ** 2, len(nodes)
        turns = np.array([pose.rotation for pose in self.poses.values()])
        misses = (
            turns[pairs[:, 1]].mT @ np.array([edge.motion.rotation for edge in edges]) @ turns[pairs[:, 0]]
        )
        mended = graph.integrate(count, pairs, Rotation.from_matrix(misses).as_rotvec(), weights)
        turns = turns @ Rotation.from_rotvec(mended).as_matrix()

        moved = np.array([edge.motion.translation is not None for edge in edges])
        ends = np.log(
            [
                [self.length_by_depth(edge, view) or self.baseline(edge) or 1 for view in (edge.a, edge.b)]
                for edge in edges
            ]
        )
        scales = graph.integrate(count, pairs, ends[:, 0] - ends[:, 1], weights)[:, 0]
        lengths = np.exp((ends + scales[pairs]).mean(1))
        ways = [edge.motion.ahead if step else np.zeros(3) for edge, step in zip(edges, moved, strict=True)]
        steps = np.einsum("ni,nij->nj", ways, turns[pairs[:, 0]]) * lengths[:, None]
        slack = np.where(moved, lengths, lengths[moved].min(initial=1)).clip(np.median(lengths) / 10)
        centres = graph.integrate(count, pairs, steps, weights / slack**2)
        return {view: Pose.at(centres[at], turns[at]) for view, at in nodes.items()}
