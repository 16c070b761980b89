"""The COLMAP database."""

import contextlib
import sqlite3
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sccm.base.errors import SccmError
from sccm.base.files import atomic
from sccm.geometry import colmap
from sccm.geometry.colmap import pycolmap
from sccm.sfm.adjusting.models import CUT_SHORT
from sccm.sfm.pairing.pair_matching import TwoViewGeometry
from sccm.sfm.reading.features import Features


def _geometry(geometry: TwoViewGeometry) -> Any:
    stored, kinds = pycolmap.TwoViewGeometry(), pycolmap.TwoViewGeometryConfiguration
    if geometry.motion is not None:
        moved = geometry.motion.translation is not None
        translation = geometry.motion.translation if moved else np.zeros(3)
        stored.cam2_from_cam1 = pycolmap.Rigid3d(pycolmap.Rotation3d(geometry.motion.rotation), translation)
        stored.config = kinds.CALIBRATED if moved else kinds.PANORAMIC
        stored.inlier_matches = geometry.matches[geometry.inliers]
        if moved:
            stored.E = pycolmap.essential_matrix_from_pose(stored.cam2_from_cam1)
    return stored


def _add_image(
    database: Any, number: int, name: str, image: Features, cameras: dict[tuple[int, int], Any]
) -> None:
    if image.sphere_size not in cameras:
        camera = cameras[image.sphere_size] = colmap.camera(*image.sphere_size)
        camera.has_prior_focal_length = True
        camera.camera_id = database.write_camera(camera)
        rig = pycolmap.Rig(rig_id=camera.camera_id)
        rig.add_ref_sensor(camera.sensor_id)
        database.write_rig(rig, use_rig_id=True)
    camera_id = cameras[image.sphere_size].camera_id
    row = pycolmap.Image(name=name, camera_id=camera_id, image_id=number)
    database.write_image(row, use_image_id=True)
    frame = pycolmap.Frame(frame_id=number, rig_id=camera_id)
    frame.add_data_id(row.data_id)
    database.write_frame(frame, use_frame_id=True)
    database.write_keypoints(number, colmap.pixels_of(image.keypoints, *image.sphere_size).astype(np.float32))


def _counts(path: Path) -> list[int]:
    """Of the file itself, without any journal that could not be written back into it."""
    with contextlib.closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as database:
        return [
            database.execute(f"SELECT COUNT(*) FROM {table}").fetchone()[0]
            for table in ("keypoints", "two_view_geometries")
        ]


def write_database(
    path: Path,
    names: Sequence[str],
    features: Sequence[Features],
    geometries: Iterable[tuple[int, int, TwoViewGeometry]],
) -> int:
    """Image i gets the id i + 1. Returns how many pairs are verified."""
    verified, pairs, cameras = 0, 0, dict[tuple[int, int], Any]()
    with atomic(path) as scratch:
        try:
            with pycolmap.Database.open(scratch) as database:
                for number, (name, image) in enumerate(zip(names, features, strict=True), 1):
                    _add_image(database, number, name, image, cameras)
                for a, b, geometry in geometries:
                    database.write_matches(a + 1, b + 1, geometry.matches)
                    database.write_two_view_geometry(a + 1, b + 1, _geometry(geometry))
                    verified, pairs = verified + (geometry.motion is not None), pairs + 1
            is_whole = _counts(scratch) == [len(names), pairs]
        except (RuntimeError, sqlite3.Error):
            is_whole = False
        if not is_whole:
            raise SccmError(f"The COLMAP database {CUT_SHORT}")
    return verified
