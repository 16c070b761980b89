"""One pair's pose and reconstruction errors (supplement C)."""

import numpy as np
from scipy.spatial import KDTree

from sccm.geometry.depth import FAR
from sccm.geometry.pose import Motion, estimate_motion
from sccm.geometry.rigid import Pose, rotation_degrees
from sccm.geometry.sphere import Array, degrees_between, length, ray_grid, row_areas
from sccm.geometry.triangulation import triangulate
from sccm.geometry.warp import Warp
from sccm.trainer.evaluation.tally import F_SCORE_METRES

FAILED = 180.0
STRIDE, MIN_CERTAINTY, MIN_POINTS = 4, 0.5, 200
POSE_MATCHES = 2000


def plain_motion(warp: Warp, inlier_degrees: float) -> Motion | None:
    """From matches drawn in proportion to their certainty and area, however low the certainty is."""
    weights = (warp.certainty * row_areas(warp.rows)[:, None]).ravel().astype(float) + 1e-30
    count = min(POSE_MATCHES, weights.size)
    drawn = np.random.default_rng(0).choice(weights.size, count, replace=False, p=weights / weights.sum())
    rays = ray_grid(*warp.certainty.shape), warp.rays
    return estimate_motion(rays[0].reshape(-1, 3)[drawn], rays[1].reshape(-1, 3)[drawn], inlier_degrees)


def pose_error(found: Motion | None, truth: Pose) -> float:
    """The larger of the rotation's and the translation direction's errors, in degrees."""
    moved = length(truth.translation) > 1e-6
    if found is None or (found.translation is None and moved):
        return FAILED
    direction = (
        degrees_between(found.translation, truth.translation)
        if moved and found.translation is not None
        else 0
    )
    return max(rotation_degrees(found.rotation, truth.rotation), float(direction))


def reconstruction(
    warp: Warp, depth: Array, truth: Pose, ungated: Array | None = None
) -> dict[str, float] | None:
    """Certain pixels, triangulated under the true pose, against A's depth. None if too few are certain.

    Given the covisible pixels as `ungated`, it takes those whatever their certainty (supplement N).
    """
    cells = np.s_[::STRIDE, ::STRIDE]
    rays, depth = ray_grid(*depth.shape)[cells], depth[cells]
    measured = (depth > 0) & (depth < FAR)
    chosen = measured & (warp.certainty > MIN_CERTAINTY if ungated is None else ungated)[cells]
    points, sound = triangulate(rays[chosen], warp.rays[cells][chosen], truth)
    if sound.sum() < MIN_POINTS:
        return None
    points, cloud = points[sound], (rays * depth[..., None])[measured]
    trees = (KDTree(each, balanced_tree=False, compact_nodes=False) for each in (cloud, points))
    to_cloud, to_points = (tree.query(others)[0] for tree, others in zip(trees, (points, cloud), strict=True))
    values = dict[str, float]()
    for name, distances in (("accuracy", to_cloud), ("completeness", to_points)):
        values |= {f"{name}_m": float(distances.mean()), f"{name}_median_m": float(np.median(distances))}
    for metres in F_SCORE_METRES:
        precision, recall = (to_cloud < metres).mean(), (to_points < metres).mean()
        values[f"f{metres}"] = float(2 * precision * recall / max(precision + recall, 1e-12))
    return values
