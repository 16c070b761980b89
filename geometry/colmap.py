"""The only module that imports pycolmap."""

import zlib  # noqa: F401  # loaded after pycolmap, it makes Pillow abort when saving a PNG
from typing import Any

import numpy as np

from sccm.base.signals import handlers_kept
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, to_uv

with handlers_kept():
    import pycolmap

__all__ = ["camera", "cloud_of", "pixels_of", "poses_of", "pycolmap", "rigid_of"]


def camera(width: int, height: int) -> Any:
    return pycolmap.Camera(model="EQUIRECTANGULAR", width=width, height=height, params=[width, height])


def rigid_of(pose: Pose) -> Any:
    return pycolmap.Rigid3d(pycolmap.Rotation3d(pose.rotation), pose.translation)


def poses_of(model: Any) -> dict[int, Pose]:
    """By view, which is one less than the image's id."""
    found = {number - 1: model.image(number).cam_from_world() for number in sorted(model.reg_image_ids())}
    return {view: Pose(pose.rotation.matrix(), np.array(pose.translation)) for view, pose in found.items()}


def cloud_of(model: Any) -> tuple[Array, Array]:
    points = model.points3D.values()
    places, colours = ([getattr(point, part) for point in points] for part in ("xyz", "color"))
    return np.reshape(places, (-1, 3)), np.reshape(colours, (-1, 3)).astype(np.uint8)


def pixels_of(rays: Array, width: int, height: int) -> Array:
    return np.asarray((to_uv(rays.astype(float)) + 1) * [width / 2, height / 2])
