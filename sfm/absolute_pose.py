"""A picture's pose from known points in it; and a photograph's focal length too, for which its tags are a prior."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from sccm.geometry import colmap
from sccm.geometry.colmap import pycolmap
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, length
from sccm.runtime.reading.panorama import Panorama, Pinhole
from sccm.runtime.reading.photograph import SWEEP_FOCAL, log_prior

INLIER_DEGREES = 0.5
WIDTH = 3600  # of the spherical camera shown to COLMAP
WORTH = (
    30  # neighbouring points share their errors, so all of them count as at most this many independent ones
)
# A picture this wide is tried as a sweep, which must explain this much more.
LEAST_SWEEP_SHAPE, SWEEP_LEAD = (1.55, 1.15)
_LEAST_INLIERS = 8
_TETHER = (
    0.3  # holds a focal length that the points leave open near its start, with a tenth of the prior's weight
)


@dataclass(frozen=True)
class AbsolutePose:
    pose: Pose
    inliers: Array  # (N,) bool
    lens: Pinhole | None = None
    focal_spread: float = 0.0  # of its logarithm, and so of the distance from what it shows


def _by_colmap(
    pixels: Array, points: Array, camera: Any, reach: float, frees_focal: bool = False
) -> AbsolutePose | None:
    estimating, refining = pycolmap.AbsolutePoseEstimationOptions(), pycolmap.AbsolutePoseRefinementOptions()
    estimating.estimate_focal_length = refining.refine_focal_length = frees_focal
    estimating.ransac.max_error, refining.loss_function_scale = reach, reach / 4
    estimating.ransac.random_seed, estimating.ransac.max_num_trials = 0, 3000
    if (
        answer := pycolmap.estimate_and_refine_absolute_pose(pixels, points, camera, estimating, refining)
    ) is None:
        return None
    found = answer["cam_from_world"]
    return AbsolutePose(
        Pose(found.rotation.matrix(), np.array(found.translation)), np.asarray(answer["inlier_mask"], bool)
    )


def _of_rays(rays: Array, points: Array, degrees: float = INLIER_DEGREES) -> AbsolutePose | None:
    size = WIDTH, WIDTH // 2
    return _by_colmap(colmap.pixels_of(rays, *size), points, colmap.camera(*size), degrees * WIDTH / 360)


def _refined(
    start: AbsolutePose, offsets: Array, points: Array, reach: float, size: tuple[int, int]
) -> AbsolutePose:
    """The focal length is freed, weighed against its prior, and fixed again. `reach` is an inlier's pixels."""
    lens = start.lens
    assert lens is not None
    local = points @ start.pose.rotation.T + start.pose.translation
    depth = float(np.median(length(local[start.inliers])))

    def misses(change: Array, which: Any = slice(None)) -> Array:
        moved = Rotation.from_rotvec(change[:3]).apply(local[which]) + depth * change[3:6]
        return np.asarray((lens.flat_of(moved) * lens.focal * np.exp(change[6]) - offsets[which]) / reach)

    change, inliers, spread = np.zeros(7), start.inliers, 0.0
    if not lens.is_known:
        for scale in (2, 0.5, 0.25):
            free = least_squares(
                lambda it, which: np.r_[misses(it, which).ravel(), _TETHER * it[6]],
                change,
                loss="cauchy",
                f_scale=scale,
                max_nfev=20,
                args=(inliers,),
            )
            change, count = free.x, inliers.sum()
            if (inliers := length(misses(change)) < max(1, 2 * scale)).sum() < _LEAST_INLIERS:
                return replace(start, inliers=inliers)
        noise = max(1.5 * float(np.median(np.abs(free.fun))), 0.05)
        covariance = (
            np.linalg.inv(free.jac.T @ free.jac + 1e-3 * np.eye(7)) * noise**2 * max(count / WORTH, 1)
        )
        shifts = np.linspace(-4, 4, 401) * min(variance := covariance[6, 6] + 1e-12, 0.25) ** 0.5
        scores = log_prior(lens, size, lens.focal * np.exp(change[6] + shifts)) - shifts**2 / 2 / variance
        shift = shifts[scores.argmax()]
        weights = np.exp(scores - scores.max())
        spread = float(np.quantile(np.abs(shifts - shift), 0.68, weights=weights, method="inverted_cdf"))
        change = change + shift * covariance[6] / variance
    fixed = least_squares(
        lambda it: misses(np.r_[it, change[6]], inliers).ravel(),
        change[:6],
        loss="cauchy",
        f_scale=0.25,
        max_nfev=20,
    ).x
    turn = Rotation.from_rotvec(fixed[:3]).as_matrix()
    pose = Pose(turn @ start.pose.rotation, turn @ start.pose.translation + depth * fixed[3:])
    inliers = length(misses(np.r_[fixed, change[6]])) < 1
    return AbsolutePose(pose, inliers, replace(lens, focal=float(lens.focal * np.exp(change[6]))), spread)


def _starts(lens: Pinhole, offsets: Array, points: Array, reach: float) -> list[AbsolutePose]:
    """At the focal length that it has, and at others unless that was given."""
    starts = []
    for factor in (0.7, 0.85, 1, 1.2, 1.4) if lens.is_sweep else (1,):
        rays = lens.rays_of(offsets / (factor * lens.focal))
        if found := _of_rays(rays, points, INLIER_DEGREES * (3 if lens.is_sweep else 1)):
            starts.append(replace(found, lens=replace(lens, focal=factor * lens.focal)))
    if not (lens.is_known or lens.is_sweep):
        camera = pycolmap.Camera(model="SIMPLE_PINHOLE", width=1, height=1, params=[lens.focal, 0, 0])
        if (found := _by_colmap(offsets, points, camera, reach, True)) and camera.params[0] > 0:
            starts.append(replace(found, lens=replace(lens, focal=float(camera.params[0]))))
    return [start for start in starts if start.inliers.sum() >= _LEAST_INLIERS]


def solve_pose(picture: Panorama, places: Array, points: Array) -> AbsolutePose | None:
    """`places` are the rays of a panorama, or the pixels of a photograph, that show the (N, 3) `points`."""
    if not (lens := picture.pinhole):
        return _of_rays(places, points)
    (width, height), lenses = picture.size, [lens]
    offsets, reach = places - np.divide(picture.size, 2), np.radians(INLIER_DEGREES) * lens.focal
    if not (lens.is_known or lens.is_sweep) and width > LEAST_SWEEP_SHAPE * height:
        lenses.append(replace(lens, focal=SWEEP_FOCAL * height, tagged=(), is_sweep=True))
    found = []
    for each, lead in zip(lenses, (1, SWEEP_LEAD), strict=False):
        if starts := _starts(each, offsets, points, reach):
            start = max(
                starts,
                key=lambda it: it.inliers.sum() * (1.05 if it.lens and it.lens.focal == each.focal else 1),
            )
            best = _refined(start, offsets, points, reach, picture.size)
            if best.lens and 0.2 < best.lens.focal / (height if each.is_sweep else max(picture.size)) < 5:
                found.append((best.inliers.sum() / lead, best))
    return max(found, key=lambda it: it[0])[1] if found else None
