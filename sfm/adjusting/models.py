"""Building, joining, caching and writing COLMAP models. An image's id is one more than its view."""

import io
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sccm.base.errors import SccmError
from sccm.base.files import needing_space
from sccm.geometry import colmap
from sccm.geometry.colmap import pycolmap
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array
from sccm.sfm.reading.features import Features

CUT_SHORT = "could not be written whole, as happens when the disk is full. Free some space, and run again."


def model_of_poses(poses: dict[int, Pose], names: Sequence[str], features: Sequence[Features]) -> Any:
    """With no points yet, and with the ids that the database has."""
    model, sizes = pycolmap.Reconstruction(), list(dict.fromkeys(image.sphere_size for image in features))
    for view, pose in poses.items():
        size = features[view].sphere_size
        camera = colmap.camera(*size)
        camera.camera_id = sizes.index(size) + 1
        if not model.exists_camera(camera.camera_id):
            model.add_camera_with_trivial_rig(camera)
        image = pycolmap.Image(
            names[view], colmap.pixels_of(features[view].keypoints, *size), camera.camera_id, view + 1
        )
        model.add_image_with_trivial_frame(image, colmap.rigid_of(pose))
    return model


def absorb(model: Any, other: Any) -> None:
    """Adds the images and points of another model that is in the same world."""
    for number in sorted(other.reg_image_ids()):
        image = other.image(number)
        if not model.exists_camera(image.camera_id):
            model.add_camera_with_trivial_rig(other.camera(image.camera_id))
        pixels = np.reshape([point.xy for point in image.points2D], (-1, 2))
        model.add_image_with_trivial_frame(
            pycolmap.Image(image.name, pixels, image.camera_id, number), image.cam_from_world()
        )
    for point in other.points3D.values():
        model.point3D(model.add_point3D(point.xyz, point.track, point.color)).error = point.error


def observed_points(model: Any, view: int, most: int = 1000) -> Array:
    """(N, 3) triangulated points that a view sees, in the world."""
    seen = model.image(view + 1).get_observation_points2D()
    return np.reshape(
        [model.point3D(point.point3D_id).xyz for point in seen[:: 1 + len(seen) // most]], (-1, 3)
    )


def _least_bytes(model: Any) -> dict[str, int]:
    """By COLMAP's binary format."""
    images = (73 + len(image.name.encode()) + 24 * image.num_points2D() for image in model.images.values())
    return {
        "cameras.bin": 8 + 24 * model.num_cameras(),
        "rigs.bin": 8 + 16 * model.num_rigs(),
        "frames.bin": 8 + 84 * model.num_frames(),
        "images.bin": 8 + sum(images),
        "points3D.bin": 8 + 51 * model.num_points3D() + 8 * model.compute_num_observations(),
    }


def write_model(model: Any, folder: Path) -> None:
    """pycolmap does not tell when a write fails, and may crash on reading a cut file, so the sizes are checked."""
    folder.mkdir(parents=True, exist_ok=True)
    model.write(folder)
    for name, size in _least_bytes(model).items():
        if not (folder / name).is_file() or (folder / name).stat().st_size < size:
            raise SccmError(f"The COLMAP model's {name} {CUT_SHORT}")


def pack_model(model: Any) -> bytes:
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        write_model(model, Path(folder))
        for path in sorted(Path(folder).iterdir()):
            archive.write(path, path.name)
    return file.getvalue()


def unpack_model(packed: bytes) -> Any:
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(io.BytesIO(packed)) as archive:
        with needing_space(Path(folder)):
            archive.extractall(folder)
        return pycolmap.Reconstruction(folder)
