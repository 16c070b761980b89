"""Coloured point clouds: from two views (section 5.4), and as PLY."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from sccm.base.errors import InputError
from sccm.base.files import atomic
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


def _vertex(normals: bool) -> np.dtype[np.void]:
    return np.dtype([("point", "<f4", 3), *[("normal", "<f4", 3)] * normals, ("colour", "u1", 3)])


def _header(count: int, normals: bool) -> bytes:
    """Of one length whatever the count, so that it can be written over at the end."""
    axes = ["x", "y", "z", *["nx", "ny", "nz"] * normals]
    properties = [f"float {axis}" for axis in axes] + [f"uchar {band}" for band in ("red", "green", "blue")]
    lines = ["ply", "format binary_little_endian 1.0", "comment sccm".ljust(32 - len(str(count)), ".")]
    lines += [f"element vertex {count}", *(f"property {entry}" for entry in properties), "end_header", ""]
    return "\n".join(lines).encode()


def write_ply_parts(path: Path, parts: Iterable[tuple[Array, Array]], normals: bool = False) -> None:
    """Points and their colours, a part at a time. The normals, for readers that insist on them, are zero."""
    with atomic(path) as scratch, scratch.open("wb") as file:
        file.write(_header(count := 0, normals))
        for points, colours in parts:
            vertices = np.zeros(len(points), _vertex(normals))
            vertices["point"], vertices["colour"] = points, colours
            file.write(vertices.tobytes())
            count += len(points)
        file.seek(0)
        file.write(_header(count, normals))


def write_ply(path: Path, points: Array, colours: Array, normals: bool = False) -> None:
    write_ply_parts(path, [(points, colours)], normals)


def read_ply(path: Path, most: int) -> tuple[Array, Array]:
    """An even share of a cloud that was written here without normals."""
    vertex, start = _vertex(False), len(_header(0, False))
    step = max(1, -(-(path.stat().st_size - start) // (vertex.itemsize * most)))
    with path.open("rb") as file:
        file.seek(start)
        chunks = iter(lambda: file.read(vertex.itemsize * step * 10_000), b"")
        kept = np.concatenate(
            [np.zeros(0, vertex), *(np.frombuffer(part, vertex)[::step].copy() for part in chunks)]
        )
    return kept["point"], kept["colour"]
