"""Coloured point clouds: from two views (section 5.4), and as PLY."""

from pathlib import Path

import numpy as np

from sccm.base.errors import InputError
from sccm.base.files import write_bytes
from sccm.geometry.pose import Motion
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, look, ray_grid, to_rays
from sccm.geometry.triangulation import triangulate
from sccm.runtime.reading.panorama import Panorama
from sccm.runtime.writing.result import MatchResult

MIN_CERTAINTY = 0.5
MAX_ERROR_DEGREES = 0.4
MIN_PARALLAX_DEGREES = 1.0


def two_view_cloud(a: Panorama, result: MatchResult) -> tuple[Array, Array]:
    """(N, 3) points in A's frame, with the baseline as the unit of length, and their colours."""
    if result.rotation is None or result.translation is None:
        raise InputError(
            f"There is no point cloud: the pair is {result.status}, and depth needs two viewpoints of one place."
        )
    if result.warp is None or result.certainty is None:
        raise InputError("A point cloud needs the dense warp. Match with dense=True.")
    certain = result.certainty > MIN_CERTAINTY
    rays_a, rays_b = ray_grid(*certain.shape)[certain], to_rays(result.warp[certain])
    points, sound = triangulate(
        rays_a, rays_b, Pose(result.rotation, result.translation), MIN_PARALLAX_DEGREES
    )
    sound &= Motion(result.rotation, result.translation).errors(rays_a, rays_b) < MAX_ERROR_DEGREES
    return points[sound], look(a.pixels, rays_a[sound])


def write_ply(path: Path, points: Array, colours: Array) -> None:
    vertices = np.zeros(len(points), [("point", "<f4", 3), ("colour", "u1", 3)])
    vertices["point"], vertices["colour"] = points, colours
    properties = [f"float {axis}" for axis in "xyz"] + [f"uchar {band}" for band in ("red", "green", "blue")]
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    lines += [f"property {entry}" for entry in properties] + ["end_header", ""]
    write_bytes(path, "\n".join(lines).encode() + vertices.tobytes())
