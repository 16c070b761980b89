"""From rough poses and tracks to a COLMAP model, by COLMAP's bundle adjustment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sccm.geometry import colmap
from sccm.geometry.colmap import pycolmap
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, degrees_between
from sccm.sfm.adjusting.models import model_of_poses
from sccm.sfm.adjusting.tracks import MatchedPair
from sccm.sfm.reading.features import Features

# For each pass: the farthest that an observation may be off, and the scale of the robust loss.
PASS_DEGREES = ((5.0, 0.4), (0.8, 0.08))
KEPT_DEGREES = 0.3
MOST_OBSERVATIONS, LEAST_A_VIEW = 150_000, 250  # that are adjusted
MIN_PARALLAX_DEGREES = 1.0
OBSERVED_DEGREES = 0.35  # the deviation of an observation, against which the fixes are weighed
# By view: a place, and its standard deviation along each axis.
PositionPriors = dict[int, tuple[Array, Array]]


def _tracks(views: list[int], features: Sequence[Features], geometries: Sequence[MatchedPair]) -> Array:
    """(N, 3) observations as track, view and keypoint, in order of track."""
    sizes = [len(features[view].keypoints) for view in views]
    starts = dict(zip(views, np.cumsum([0, *sizes]), strict=False))
    matches = np.concatenate(
        [
            geometry.matches[geometry.inliers] + [starts[a], starts[b]]
            for a, b, geometry in geometries
            if a in starts
        ]
    )
    labels = connected_components(
        sparse.coo_array((np.ones(len(matches)), matches.T), (sum(sizes),) * 2), False
    )[1]
    rows = np.column_stack(
        [labels, np.repeat(views, sizes), np.concatenate([np.arange(size) for size in sizes])]
    )
    rows = rows[np.unique(matches)]
    return np.asarray(rows[np.argsort(rows[:, 0], kind="stable")])


def _triangulated(
    tracks: Array, poses: dict[int, Pose], features: Sequence[Features], degrees: float
) -> tuple[Array, Array]:
    """The observations that fit, one at most for a view and a track, and each one's point."""
    ways, centres = np.zeros((2, len(tracks), 3))
    by_view = np.argsort(tracks[:, 1], kind="stable")
    for rows in np.split(by_view, np.flatnonzero(np.diff(tracks[by_view, 1])) + 1):
        view = tracks[rows[0], 1]
        ways[rows] = features[view].keypoints[tracks[rows, 2]] @ poses[view].rotation
        centres[rows] = poses[view].centre
    _, firsts, track = np.unique(tracks[:, 0], return_index=True, return_inverse=True)
    across, weights = np.eye(3) - ways[:, :, None] * ways[:, None], np.ones(len(tracks))
    for _ in range(3):
        weighted = across * weights[:, None, None]
        normal, pull = (np.add.reduceat(part, firsts) for part in (weighted, weighted @ centres[..., None]))
        points = np.linalg.solve(normal + 1e-12 * np.eye(3), pull)[track, :, 0]
        misses = degrees_between(points - centres, ways)
        weights = 1 / (1 + (3 * misses / degrees) ** 2)
    order = np.lexsort((misses, tracks[:, 1], track))
    kept = np.zeros(len(tracks), bool)
    kept[order[np.r_[True, np.diff(tracks[order, :2], axis=0).any(1)]]] = True
    kept &= misses < degrees
    mean = np.add.reduceat(ways * kept[:, None], firsts)[track]
    spread = np.maximum.reduceat(degrees_between(ways, mean) * kept, firsts)[track]
    kept &= spread > MIN_PARALLAX_DEGREES / 2
    return tracks[kept], points[kept]


def _model(
    poses: dict[int, Pose], names: Sequence[str], features: Sequence[Features], seen: Array, points: Array
) -> Any:
    model = model_of_poses(poses, names, features)
    firsts = np.flatnonzero(np.diff(seen[:, 0], prepend=-1)).tolist()
    for first, end in zip(firsts, [*firsts[1:], len(seen)], strict=False):
        rows = seen[first:end].tolist()
        track = pycolmap.Track([pycolmap.TrackElement(view + 1, at) for _, view, at in rows])
        model.add_point3D(points[first], track, features[rows[0][1]].colours[rows[0][2]])
    return model


def _prior_adjuster(model: Any, options: Any, config: Any, priors: PositionPriors, pixels: float) -> Any:
    """An observation's deviation is so many `pixels`."""
    robust = pycolmap.PosePriorBundleAdjustmentOptions()
    robust.ceres.prior_position_loss_function_type = pycolmap.LossFunctionType.CAUCHY
    robust.ceres.prior_position_loss_scale *= pixels
    robust.alignment_ransac.max_error, robust.alignment_ransac.random_seed = 1e6, 0  # all are sound
    given = [
        pycolmap.PosePrior(
            corr_data_id=model.image(view + 1).data_id,
            position=place,
            position_covariance=np.diag((deviations / pixels) ** 2),
            coordinate_system=pycolmap.PosePriorCoordinateSystem.CARTESIAN,
        )
        for view, (place, deviations) in priors.items()
    ]
    before = colmap.poses_of(model)
    adjuster = pycolmap.create_pose_prior_bundle_adjuster(options, robust, config, given, model)
    # COLMAP has now laid the model over the priors and moved both. That rolls a straight street at random, so it is undone.
    after, first = colmap.poses_of(model), next(iter(priors))
    ours, theirs = (np.array([poses[view].centre for view in priors]) for poses in (before, after))
    scale = float(np.linalg.norm(ours - ours.mean(0)) / np.linalg.norm(theirs - theirs.mean(0)))
    turn = before[first].rotation.T @ after[first].rotation
    moved = theirs.mean(0) - np.mean([place for place, _ in priors.values()], 0)
    shift = ours.mean(0) + moved - scale * turn @ theirs.mean(0)
    model.transform(pycolmap.Sim3d(scale, pycolmap.Rotation3d(turn), shift))
    return adjuster


def _adjust(model: Any, degrees: float, priors: PositionPriors | None) -> None:
    width = float(np.median([camera.width for camera in model.cameras.values()]))
    options, config = pycolmap.BundleAdjustmentOptions(print_summary=False), pycolmap.BundleAdjustmentConfig()
    options.refine_focal_length = options.refine_extra_params = False
    options.ceres.loss_function_type = pycolmap.LossFunctionType.CAUCHY
    options.ceres.loss_function_scale = degrees * width / 360
    solver = options.ceres.solver_options
    # One thread gives the same model each time, which is what lets later outputs be kept.
    solver.num_threads, solver.max_num_iterations, solver.function_tolerance = 1, 25, 1e-3
    for number in model.reg_image_ids():
        config.add_image(number)
    if priors:
        _prior_adjuster(model, options, config, priors, OBSERVED_DEGREES * width / 360).solve()
    else:
        config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
        pycolmap.create_default_bundle_adjuster(options, config, model).solve()


def _thinned(tracks: Array, views: int) -> Array:
    """For a large model, each view's longest tracks, which hold the poses as well as all of them do."""
    if len(tracks) <= (most := max(MOST_OBSERVATIONS, LEAST_A_VIEW * views)):
        return tracks
    merit = np.bincount(tracks[:, 0]).clip(0, 4) + np.random.default_rng(0).random(tracks[-1, 0] + 1)
    order = np.lexsort((-merit[tracks[:, 0]], tracks[:, 1]))
    rank = np.arange(len(order)) - np.searchsorted(tracks[order, 1], tracks[order, 1])
    return np.asarray(tracks[np.isin(tracks[:, 0], tracks[order[rank < most / views / 2], 0])])


def _in_batches(tracks: Array) -> list[Array]:
    return np.split(tracks, np.searchsorted(tracks[:, 0], tracks[MOST_OBSERVATIONS::MOST_OBSERVATIONS, 0]))


def adjusted_model(
    poses: dict[int, Pose],
    names: Sequence[str],
    features: Sequence[Features],
    geometries: Sequence[MatchedPair],
    priors: PositionPriors | None = None,
) -> Any:
    """With `priors`, the poses must have been adjusted already, and be near to them."""
    tracks = _tracks(sorted(poses), features, geometries)
    adjusted = _thinned(tracks, len(poses))
    for limit, scale in PASS_DEGREES[-1:] if priors else PASS_DEGREES:
        model = _model(poses, names, features, *_triangulated(adjusted, poses, features, limit))
        if model.num_points3D():
            _adjust(model, scale, priors)
        poses = colmap.poses_of(model)
    if adjusted is not tracks:
        del model
        parts = [_triangulated(part, poses, features, PASS_DEGREES[-1][0]) for part in _in_batches(tracks)]
        model = _model(poses, names, features, *map(np.concatenate, zip(*parts, strict=True)))
    width = max(camera.width for camera in model.cameras.values())
    pycolmap.ObservationManager(model).filter_all_points3D(KEPT_DEGREES * width / 360, MIN_PARALLAX_DEGREES)
    model.update_point_3d_errors()
    return model
