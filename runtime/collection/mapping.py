"""The COLMAP database, and mapping from it."""

import contextlib
import itertools
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sccm.base.files import atomic
from sccm.base.machine import usable_cores
from sccm.base.progress import Bar
from sccm.geometry import colmap
from sccm.geometry.colmap import pycolmap
from sccm.runtime.collection.linking import Link
from sccm.runtime.collection.records import Summary

REPROJECTION_DEGREES = 0.6


def _geometry(link: Link) -> Any:
    geometry, kinds = pycolmap.TwoViewGeometry(), pycolmap.TwoViewGeometryConfiguration
    if link.motion is not None:
        moved = link.motion.translation is not None
        translation = link.motion.translation if moved else np.zeros(3)
        geometry.cam2_from_cam1 = pycolmap.Rigid3d(pycolmap.Rotation3d(link.motion.rotation), translation)
        geometry.config = kinds.CALIBRATED if moved else kinds.PANORAMIC
        geometry.inlier_matches = link.matches[link.inliers]
        if moved:
            geometry.E = pycolmap.essential_matrix_from_pose(geometry.cam2_from_cam1)
    return geometry


def _add_image(
    database: Any, number: int, name: str, image: Summary, cameras: dict[tuple[int, int], Any]
) -> None:
    if image.sphere_size not in cameras:
        camera = cameras[image.sphere_size] = colmap.camera(*image.sphere_size)
        camera.has_prior_focal_length = True
        camera.camera_id = database.write_camera(camera)
        rig = pycolmap.Rig(rig_id=camera.camera_id)
        rig.add_ref_sensor(camera.sensor_id)
        database.write_rig(rig, use_rig_id=True)
    camera_id = cameras[image.sphere_size].camera_id
    entry = pycolmap.Image(name=name, camera_id=camera_id, image_id=number)
    database.write_image(entry, use_image_id=True)
    frame = pycolmap.Frame(frame_id=number, rig_id=camera_id)
    frame.add_data_id(entry.data_id)
    database.write_frame(frame, use_frame_id=True)
    database.write_keypoints(number, colmap.pixels_of(image.keypoints, *image.sphere_size).astype(np.float32))


def write_database(
    path: Path, names: Sequence[str], images: Sequence[Summary], links: Iterable[tuple[int, int, Link]]
) -> int:
    """Image i gets the id i + 1. Returns how many pairs are verified."""
    verified, cameras = 0, dict[tuple[int, int], Any]()
    with atomic(path) as scratch, pycolmap.Database.open(scratch) as database:
        for number, (name, image) in enumerate(zip(names, images, strict=True), 1):
            _add_image(database, number, name, image, cameras)
        for a, b, link in links:
            database.write_matches(a + 1, b + 1, link.matches)
            database.write_two_view_geometry(a + 1, b + 1, _geometry(link))
            verified += link.motion is not None
    return verified


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    before, pycolmap.logging.minloglevel = pycolmap.logging.minloglevel, int(pycolmap.logging.FATAL)
    try:
        yield
    finally:
        pycolmap.logging.minloglevel = before


def _incremental(database: Path, scratch: str, images: Sequence[Summary]) -> dict[int, Any]:
    """COLMAP's limits are in pixels, and its defaults assume keypoints found at the picture's full size."""
    pixels = REPROJECTION_DEGREES * max(image.sphere_size[0] for image in images) / 360
    options = pycolmap.IncrementalPipelineOptions(
        min_model_size=2,
        extract_colors=False,
        random_seed=0,
        num_threads=usable_cores(),
        ba_global_frames_ratio=1.4,
        ba_global_points_ratio=1.4,
        ba_global_max_refinements=2,
        ba_local_function_tolerance=1e-4,
        ba_global_function_tolerance=1e-5,
    )
    mapper, triangulation = options.mapper, options.triangulation
    mapper.init_max_error = mapper.filter_max_reproj_error = pixels
    triangulation.merge_max_reproj_error = triangulation.complete_max_reproj_error = pixels
    mapper.abs_pose_max_error = 2 * pixels
    mapper.init_min_num_inliers, mapper.abs_pose_min_num_inliers, mapper.init_min_tri_angle = 50, 15, 6
    mapper.init_max_forward_motion = 1.0  # a sphere has no forward
    triangulation.ignore_two_view_tracks = len(images) > 12
    placed = itertools.count(1)
    with Bar("Mapping", len(images)) as bar:

        def advance() -> None:
            bar.update(min(next(placed), len(images)))

        return dict(
            pycolmap.incremental_mapping(database, scratch, scratch, options, next_image_callback=advance)
        )


def map_database(database: Path, images: Sequence[Summary]) -> list[Any]:
    """The models, largest first, with their points coloured."""
    with tempfile.TemporaryDirectory() as scratch, _quietly():
        models = _incremental(database, scratch, images).values()
    for point in (point for model in models for point in model.points3D.values()):
        seen = [images[item.image_id - 1].colours[item.point2D_idx] for item in point.track.elements]
        point.color = np.mean(seen, 0).astype(np.uint8)
    return sorted(models, key=lambda model: -model.num_reg_images())
