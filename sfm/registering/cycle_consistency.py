"""Judging each edge by the others: by its loops, by what it should have matched, and by how that is lit."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import cv2
import numpy as np

from sccm.geometry import rigid
from sccm.geometry.fusion import seen_from
from sccm.geometry.inverse_depth import ratio_between
from sccm.geometry.sphere import Array, degrees_between, length, look, ray_grid, share_of
from sccm.sfm.registering.edges import Edge

LOOP_DEGREES, LOOP_SHARE = 4.0, 0.12  # what three right edges may miss by; the share is of the longest
MOST_LOOPS, MOST_COMPARED = 6, 8
EASY_DEGREES, EASY_GROWTH = 20, 1.4  # a change of viewpoint across which a surface is seldom lost
HIDDEN = 1.15  # behind something this much nearer
SLIVER = 0.02  # of the sphere
SOUND = 0.8  # the confidence of the edges that show what is usual in a folder
LEAST_SHADING, COPIES_SHADING = 0.005, 0.014  # differences: of one place, and between copies of a room


def _longer_by(one: Edge, other: Edge, view: int) -> float | None:
    maps = one.inverse_depth(view), other.inverse_depth(view)
    ratio = None if maps[0] is None or maps[1] is None else ratio_between(maps[0], maps[1])
    return ratio and ratio[0]


def _closes(ab: Edge, bc: Edge, ca: Edge) -> bool:
    """Whether going round three edges leads back to the start. B is the view that the first two share."""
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


def _known_otherwise(edge: Edge, view: int, others: Iterable[Edge]) -> Array | None:
    """A view's inverse depth by its other edges, in this one's baselines."""
    if (own := edge.inverse_depth(view)) is None:
        return None
    maps = (other.inverse_depth(view) for other in others if other is not edge)
    scaled = [seen * ratio[0] for seen in maps if seen is not None and (ratio := ratio_between(own, seen))]
    return (
        np.nansum(scaled, 0) / np.maximum(np.isfinite(scaled).sum(0), 1, dtype=np.float32) if scaled else None
    )


def _missed(edge: Edge, best_edges: dict[int, list[Edge]]) -> float | None:
    """Of the surfaces that both views are known to face, unhidden and from nearly one side, the share that it lacks."""
    known, shares = {view: _known_otherwise(edge, view, best_edges[view]) for view in (edge.a, edge.b)}, []
    for view in known:
        own, here, there = edge.inverse_depth(view), known[view], known[edge.other(view)]
        if own is None or here is None or there is None:
            return None
        motion = edge.step_from(view)
        rays, inverse_depth = seen_from(here, motion)
        faced = look(there, rays, nearest=True)
        easy = (here > 0) & (faced > 0) & (faced < HIDDEN * inverse_depth)
        easy &= degrees_between(ray_grid(*own.shape), rays @ motion.rotation) < EASY_DEGREES
        easy &= np.maximum(inverse_depth, here) < EASY_GROWTH * np.minimum(inverse_depth, here)
        matched = cv2.dilate(np.isfinite(own).view(np.uint8), np.ones((3, 3), np.uint8)).view(bool)
        shares.append(share_of(easy & ~matched) / (share_of(easy) + SLIVER))
    return float(np.mean(shares))


def _usual(shares: dict[Edge, float]) -> float:
    return float(
        np.quantile([share for edge, share in shares.items() if edge.confidence > SOUND] or [1], 0.3)
    )


def _lit_otherwise(edges: Sequence[Edge]) -> dict[Edge, float]:
    """Flare and tone mapping change most photographs by more than copies differ, and then this says nothing."""
    shadings = {edge: edge.shading for edge in edges if edge.shading is not None}
    usual = max(_usual(shadings), LEAST_SHADING)
    leeway = usual * (0.3 + (usual / COPIES_SHADING) ** 4)
    return {edge: max(shadings.get(edge, 0) - usual, 0) / leeway for edge in edges}


def _weights(edges: Sequence[Edge], around: dict[int, dict[int, Edge]], by_light: bool) -> dict[Edge, float]:
    """A look-alike matches what repeats, and misses the rest. Plain or changing places make every edge miss some."""
    best = {
        view: sorted(at.values(), key=lambda edge: -edge.confidence)[:MOST_COMPARED]
        for view, at in around.items()
    }
    missed = {edge: share for edge in edges if (share := _missed(edge, best)) is not None}
    usual, lit, weights = _usual(missed), _lit_otherwise(edges) if by_light else {}, {}
    for edge in edges:
        excess = max(missed.get(edge, 0) - usual, 0) / (usual + 0.05)
        weights[edge] = edge.weight / (1 + excess**2) / (1 + lit.get(edge, 0) ** 2)
    return weights


def edge_weights(edges: Sequence[Edge], by_light: bool = False) -> dict[Edge, float]:
    """Each edge's weight, raised by the triangles that it closes and lowered by those that it breaks."""
    around = defaultdict[int, dict[int, Edge]](dict)
    for edge in edges:
        around[edge.a][edge.b] = around[edge.b][edge.a] = edge
    weights, verdicts, found = _weights(edges, around, by_light), dict[frozenset[Edge], bool](), {}
    for edge in edges:
        loops = [
            (around[edge.b][c], around[edge.a][c]) for c in around[edge.a].keys() & around[edge.b].keys()
        ]
        loops.sort(key=lambda pair: -min(weights[part] for part in pair))
        votes = {True: 0.0, False: 0.0}
        for pair in loops[:MOST_LOOPS]:
            if (loop := frozenset((edge, *pair))) not in verdicts:
                verdicts[loop] = _closes(edge, *pair)
            votes[verdicts[loop]] += min(weights[part] for part in pair)
        # A broken triangle blames three edges, of which one may be enough.
        found[edge] = weights[edge] * 2 * (2 + votes[True]) / (4 + votes[True] + votes[False] / 2)
    return found
