"""Giving each group its final world: that of the last run, so that nothing delivered moves, and metres if known."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from sccm.geometry import rigid
from sccm.geometry.rigid import DOWN, Pose
from sccm.geometry.sphere import Array, degrees_between, dot, length
from sccm.sfm.adjusting import alignment
from sccm.sfm.reconstruction import Reconstruction, Scale
from sccm.sfm.results.project import Project, ProjectView

SAME_DOWN_DEGREES = 3.0  # an earlier world that leans more is not followed in that


def earlier_views(group: Reconstruction, earlier: Project) -> dict[int, ProjectView]:
    """By content; by name for a release that noted no hashes."""
    known = {view.sha256 or view.name: view for view in earlier.views.values()}
    files = {view: group.images.files[view] for view in group.poses}
    found = {view: known.get(file.sha256) or known.get(file.name) for view, file in files.items()}
    return {view: before for view, before in found.items() if before}


def _similarity(
    ours: list[Pose], theirs: list[Pose], known: float | None
) -> tuple[float, Array, Array] | None:
    """Views that have since been placed elsewhere count for little. A `known` scale is not fitted."""
    turns = Rotation.from_matrix(
        [there.rotation.T @ here.rotation for here, there in zip(ours, theirs, strict=True)]
    )
    usual = min(
        turns[:: 1 + len(turns) // 20], key=lambda turn: float((turns * turn.inv()).magnitude().sum())
    )
    weights = trust = (1 + ((turns * usual.inv()).magnitude() / 0.03) ** 2) ** -2
    rotation = turns.mean(weights).as_matrix()
    if degrees_between(rotation @ DOWN, DOWN) > SAME_DOWN_DEGREES:
        rotation = rigid.levelling(rotation @ DOWN) @ rotation
    source = np.array([pose.centre for pose in ours]) @ rotation.T
    target = np.array([pose.centre for pose in theirs])
    for _ in range(6):
        middles = [np.average(part, 0, weights) for part in (source, target)]
        x, y = source - middles[0], target - middles[1]
        spread = weights @ dot(x, x)
        if not (scale := known or (float(weights @ dot(x, y) / spread) if spread > 1e-12 else 0.0)) > 0:
            return None
        misses = length(scale * x - y)
        weights = trust / (1 + (misses / (2 * np.median(misses) + 1e-9)) ** 2)
    return scale, rotation, middles[1] - scale * middles[0]


def _as_before(
    group: Reconstruction, earlier: Project, taken: set[int], is_sized: bool
) -> Reconstruction | None:
    """A group that `is_sized` by its camera's height keeps that height, however its views have moved."""
    shared = earlier_views(group, earlier)
    counts = Counter(view.group for view in shared.values() if view.group not in taken).most_common(1)
    if not counts:
        return None
    shared = {view: before for view, before in shared.items() if before.group == counts[0][0]}
    about, known = earlier.about["groups"][counts[0][0]], None
    if is_sized and group.camera_height and about["camera_height"] and about["scale"] != "gps":
        known = about["camera_height"] / group.camera_height
    if not (
        move := _similarity(
            [group.poses[view] for view in shared], [before.pose for before in shared.values()], known
        )
    ):
        return None
    taken.add(counts[0][0])
    return group.moved(*move, scale=about["scale"], origin=about["origin"] and tuple(about["origin"]))


def _in_metres(group: Reconstruction, metres: float, source: Scale, floor: float) -> Reconstruction:
    """Scaled about the origin, so that corrections to the plan can follow. `floor` is its y beforehand."""
    factor = metres / (group.camera_height or metres)
    return group.moved(factor, np.eye(3), -factor * floor * DOWN, scale=source)


def in_final_frames(
    groups: list[Reconstruction], earlier: Project | None, metres: float | None, source: Scale
) -> list[Reconstruction]:
    """`metres` is the camera's height, which `source` gave."""
    taken, framed = set[int](), []
    for group in groups:
        kept = earlier and _as_before(group, earlier, taken, bool(metres))
        is_as_before = kept and earlier and earlier.about["camera_metres"] == metres
        group = kept or alignment.centred(group)
        if metres and group.camera_height:
            floor = float(group.centres[:, 1].mean()) + group.camera_height
            group = _in_metres(
                group, metres, source, 0.0 if is_as_before and group.scale == source else floor
            )
        elif not metres and group.scale in ("camera_height", "known_length"):
            group = replace(group, scale="none")
        framed.append(alignment.by_gps(group) or group)
    return framed
