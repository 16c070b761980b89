"""Perspective faces with a COLMAP model and transforms.json, for programs that know no spherical camera."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from sccm.base.files import stamp, write_bytes, write_json
from sccm.geometry import colmap, cube
from sccm.geometry.colmap import pycolmap
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, resize, to_rays
from sccm.products.faces import FaceCache, keep_only, stems_of, write_picture
from sccm.runtime.writing.pointcloud import write_ply
from sccm.sfm.adjusting.models import write_model
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.workers import WorkerPool

MOST_ROWS = 8192
FACTORS = (1, 2, 4)  # by which copies are smaller, for nerfstudio and gsplat
LEAST_VALID = 0.1
Z_UP = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])  # from our world to nerfstudio's
TO_OPENGL = np.diag([1.0, -1, -1])


class Face(NamedTuple):
    view: int
    side: int  # its number in `cube.FACES`
    name: str
    size: int
    pose: Pose


def _painted_over(pixels: Array, valid: Array) -> Array:
    """With what is masked replaced by the colours around it, since most trainers read no masks."""
    small = resize(pixels, 128)
    known = cv2.erode(resize(valid * np.uint8(255), 128), np.ones((3, 3), np.uint8))
    smooth = resize(
        cv2.blur(cv2.inpaint(small, (known < 255).view(np.uint8), 3, cv2.INPAINT_TELEA), (5, 5)), len(pixels)
    )
    return np.asarray(
        cv2.copyTo(pixels, (resize(valid * np.uint8(255), len(pixels)) == 255).view(np.uint8), smooth)
    )


def _sized(folder: Path, kind: str, name: str) -> dict[int, Path]:
    return {factor: folder / (kind if factor == 1 else f"{kind}_{factor}") / name for factor in FACTORS}


def _write_masks(folder: Path, face: Face, mask: Array) -> None:
    """Under the names that COLMAP, nerfstudio and Brush, and OpenMVS look for."""
    stem = face.name.removesuffix(".jpg")
    for factor in FACTORS:
        encoded = cv2.imencode(
            ".png", cv2.compare(cv2.resize(mask, (face.size // factor,) * 2), 250, cv2.CMP_GT)
        )[1]
        for name in (f"{face.name}.png", f"{stem}.png", *[f"{stem}.mask.png"] * (factor == 1)):
            write_bytes(_sized(folder, "masks", name)[factor], encoded.tobytes())


def _cut(reconstruction: Reconstruction, view: int, stem: str, folder: Path) -> list[Face]:
    panorama = reconstruction.images.panorama(view)
    size = cube.full_size(min(reconstruction.images.features[view].sphere_size[1], MOST_ROWS))
    valid = np.ones((2, 4), np.uint8) if panorama.valid is None else panorama.valid.view(np.uint8)
    faces, cache, turns = [], FaceCache(reconstruction, "srgb_faces"), list(cube.FACES.values())
    for side, (name, turn) in enumerate(cube.FACES.items()):
        mask = cube.cut(valid * np.uint8(255), turn, min(size, 512), cv2.INTER_LINEAR)
        if (mask > 127).mean() >= LEAST_VALID:
            faces.append(
                Face(view, side, f"{stem}_{name}.jpg", size, reconstruction.poses[view].turned(turn))
            )
            _write_masks(folder, faces[-1], mask)
    files = [file for face in faces for file in _sized(folder, "images", face.name).values()]
    if files and not cache.is_fresh(view, np.eye(3), files):
        pixels = reconstruction.original(view, MOST_ROWS).pixels
        pixels = pixels if panorama.valid is None else _painted_over(pixels, valid)
        for face in faces:
            whole = cube.cut(pixels, turns[face.side], size)
            for factor, file in _sized(folder, "images", face.name).items():
                write_picture(file, resize(whole, size // factor, size // factor))
        cache.note(view, np.eye(3), files)
    return faces


def _model(reconstruction: Reconstruction, faces: list[Face]) -> Any:
    model, tracks = pycolmap.Reconstruction(), dict[int, list[Any]]()
    cameras = {size: number for number, size in enumerate(dict.fromkeys(face.size for face in faces), 1)}
    for size, number in cameras.items():
        camera = pycolmap.Camera(
            model="PINHOLE", width=size, height=size, params=[size / 2] * 4, camera_id=number
        )
        model.add_camera_with_trivial_rig(camera)
    for view, numbered in itertools.groupby(enumerate(faces, 1), lambda row: row[1].view):
        seen = reconstruction.model.image(view + 1).get_observation_points2D()
        points = np.array([point.point3D_id for point in seen], int)
        pixels = np.reshape([point.xy for point in seen], (-1, 2))
        sides, places = cube.project(
            to_rays(2 * pixels / reconstruction.images.features[view].sphere_size - 1)
        )
        for number, face in numbered:
            image = pycolmap.Image(
                face.name, places[sides == face.side] * face.size, cameras[face.size], number
            )
            model.add_image_with_trivial_frame(image, colmap.rigid_of(face.pose))
            for at, point in enumerate(points[sides == face.side].tolist()):
                tracks.setdefault(point, []).append(pycolmap.TrackElement(number, at))
    for number, elements in tracks.items():
        if len(elements) > 1:
            point = reconstruction.model.point3D(number)
            model.add_point3D(point.xyz, pycolmap.Track(elements), point.color)
    model.update_point_3d_errors()
    return model


def _frame(face: Face) -> dict[str, Any]:
    matrix = np.eye(4)
    matrix[:3] = Z_UP @ np.c_[face.pose.rotation.T @ TO_OPENGL, face.pose.centre]
    return {
        "file_path": f"images/{face.name}",
        "mask_path": f"masks/{face.name}.png",
        **dict.fromkeys(("fl_x", "fl_y", "cx", "cy"), face.size / 2),
        **dict.fromkeys(("w", "h"), face.size),
        "transform_matrix": matrix.tolist(),
    }


def write_pinhole(reconstruction: Reconstruction, points: Array, colours: Array, pool: WorkerPool) -> None:
    """The points are where splats or meshes start from."""
    folder, stems = reconstruction.images.workspace.out / "pinhole", stems_of(reconstruction)
    cut = pool.map(lambda view: _cut(reconstruction, view, stems[view], folder), reconstruction.poses)
    faces = [face for found in pool.track(cut, "Cutting faces", len(reconstruction.poses)) for face in found]
    for factor, inside in _sized(folder, "images", "").items():
        keep_only(inside, [_sized(folder, "images", face.name)[factor] for face in faces])
    model = _model(reconstruction, faces)
    for place in ("sparse/0", "sparse"):  # OpenMVS looks only in the second
        write_model(model, folder / place)
    # 3DGS prefers these points to the model's.
    write_ply(folder / "sparse/0/points3D.ply", points, colours, normals=True)
    write_ply(folder / "points.ply", points @ Z_UP.T, colours)
    about = {
        "camera_model": "OPENCV",
        "ply_file_path": "points.ply",
        "applied_transform": np.c_[Z_UP, [0] * 3].tolist(),
        "orientation_override": "none",  # nerfstudio would take "up" from the cameras, of which some look at the sky
    }
    write_json(
        folder / "transforms.json", stamp("transforms", 1) | about | {"frames": list(map(_frame, faces))}
    )
