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
from sccm.runtime.collection.records import Summary
from sccm.runtime.collection.tracks import Linked

# For each pass: the farthest that an observation may be off, and the scale of the robust loss.
PASS_DEGREES = ((5.0, 0.4), (0.8, 0.08))
KEPT_DEGREES = 0.3
MIN_PARALLAX_DEGREES = 1.0


def _tracks(views: list[int], images: Sequence[Summary], links: Sequence[Linked]) -> Array:
    """(N, 3) observations as track, view and keypoint, in order of track."""
    sizes = [len(images[view].keypoints) for view in views]
    starts = dict(zip(views, np.cumsum([0, *sizes]), strict=False))
    edges = np.concatenate(
        [link.matches[link.inliers] + [starts[a], starts[b]] for a, b, link in links if a in starts]
    )
    labels = connected_components(sparse.coo_array((np.ones(len(edges)), edges.T), (sum(sizes),) * 2), False)[
        1
    ]
    rows = np.column_stack(
        [labels, np.repeat(views, sizes), np.concatenate([np.arange(size) for size in sizes])]
    )
    rows = rows[np.unique(edges)]
    return np.asarray(rows[np.argsort(rows[:, 0], kind="stable")])


def _triangulated(
    tracks: Array, poses: dict[int, Pose], images: Sequence[Summary], degrees: float
) -> tuple[Array, Array]:
    """The observations that fit, one at most for a view and a track, and each one's point."""
    ways, centres = np.zeros((2, len(tracks), 3))
    by_view = np.argsort(tracks[:, 1], kind="stable")
    for rows in np.split(by_view, np.flatnonzero(np.diff(tracks[by_view, 1])) + 1):
        view = tracks[rows[0], 1]
        ways[rows], centres[rows] = (
            images[view].keypoints[tracks[rows, 2]] @ poses[view].rotation,
            poses[view].centre,
        )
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
    poses: dict[int, Pose], names: Sequence[str], images: Sequence[Summary], seen: Array, points: Array
) -> Any:
    """With the ids that the database has."""
    model, sizes = pycolmap.Reconstruction(), list(dict.fromkeys(image.sphere_size for image in images))
    for view, pose in poses.items():
        size = images[view].sphere_size
        camera = colmap.camera(*size)
        camera.camera_id = sizes.index(size) + 1
        if not model.exists_camera(camera.camera_id):
            model.add_camera_with_trivial_rig(camera)
        keypoints = colmap.pixels_of(images[view].keypoints, *size)
        image = pycolmap.Image(names[view], keypoints, camera.camera_id, view + 1)
        model.add_image_with_trivial_frame(image, colmap.rigid_of(pose))
    firsts, rows = np.flatnonzero(np.diff(seen[:, 0], prepend=-1)).tolist(), seen.tolist()
    for first, end in zip(firsts, [*firsts[1:], len(rows)], strict=False):
        track = pycolmap.Track([pycolmap.TrackElement(view + 1, at) for _, view, at in rows[first:end]])
        model.add_point3D(points[first], track, images[rows[first][1]].colours[rows[first][2]])
    return model


def _adjust(model: Any, degrees: float) -> None:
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
    config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
    pycolmap.create_default_bundle_adjuster(options, config, model).solve()


def adjusted_model(
    poses: dict[int, Pose], names: Sequence[str], images: Sequence[Summary], links: Sequence[Linked]
) -> Any:
    tracks = _tracks(sorted(poses), images, links)
    for limit, scale in PASS_DEGREES:
        model = _model(poses, names, images, *_triangulated(tracks, poses, images, limit))
        if model.num_points3D():
            _adjust(model, scale)
        poses = colmap.poses_of(model)
    width = max(camera.width for camera in model.cameras.values())
    pycolmap.ObservationManager(model).filter_all_points3D(KEPT_DEGREES * width / 360, MIN_PARALLAX_DEGREES)
    model.update_point_3d_errors()
    return model
