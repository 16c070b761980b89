"""Perspective faces with a COLMAP model and transforms.json, for programs that know no spherical camera."""

import itertools
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from sccm.base.files import atomic, stamp, write_json
from sccm.base.progress import track
from sccm.geometry import colmap, cube
from sccm.geometry.colmap import pycolmap
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, to_rays
from sccm.runtime.collection.crew import Crew
from sccm.runtime.products.faces import Ledger, keep_only, stems_of, write_picture
from sccm.runtime.products.site import Site
from sccm.runtime.writing.pointcloud import write_ply

MOST_ROWS = 8192
LEAST_VALID = 0.1
Z_UP = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])  # from our world to nerfstudio's
TO_OPENGL = np.diag([1.0, -1, -1])


class Face(NamedTuple):
    view: int
    side: int  # its number in `cube.FACES`
    name: str
    size: int
    pose: Pose


def _cut(site: Site, view: int, stem: str, folder: Path) -> list[Face]:
    panorama, size = (
        site.shelf.panorama(view),
        cube.full_size(min(site.shelf.images[view].sphere_size[1], MOST_ROWS)),
    )
    valid = np.ones((2, 4), np.uint8) if panorama.valid is None else panorama.valid.view(np.uint8)
    faces, ledger, turns = [], Ledger(site, "faces"), list(cube.FACES.values())
    for side, (name, turn) in enumerate(cube.FACES.items()):
        mask = cube.cut(valid * np.uint8(255), turn, min(size, 512), cv2.INTER_LINEAR)
        if (mask > 127).mean() >= LEAST_VALID:
            faces.append(Face(view, side, f"{stem}_{name}.jpg", size, site.poses[view].turned(turn)))
            whole = cv2.compare(cv2.resize(mask, (size, size)), 250, cv2.CMP_GT)
            write_picture(folder / "masks" / f"{faces[-1].name}.png", whole)
    files = [folder / "images" / face.name for face in faces]
    if files and not ledger.is_fresh(view, np.eye(3), files):
        pixels = site.original(view, MOST_ROWS).pixels
        for face, file in zip(faces, files, strict=True):
            write_picture(file, cube.cut(pixels, turns[face.side], size))
        ledger.note(view, np.eye(3), files)
    return faces


def _model(site: Site, faces: list[Face]) -> Any:
    model, tracks = pycolmap.Reconstruction(), dict[int, list[Any]]()
    cameras = {size: number for number, size in enumerate(dict.fromkeys(face.size for face in faces), 1)}
    for size, number in cameras.items():
        camera = pycolmap.Camera(
            model="PINHOLE", width=size, height=size, params=[size / 2] * 4, camera_id=number
        )
        model.add_camera_with_trivial_rig(camera)
    for view, numbered in itertools.groupby(enumerate(faces, 1), lambda entry: entry[1].view):
        seen = site.model.image(view + 1).get_observation_points2D()
        points = np.array([point.point3D_id for point in seen], int)
        pixels = np.reshape([point.xy for point in seen], (-1, 2))
        sides, places = cube.project(to_rays(2 * pixels / site.shelf.images[view].sphere_size - 1))
        for number, face in numbered:
            image = pycolmap.Image(
                face.name, places[sides == face.side] * face.size, cameras[face.size], number
            )
            model.add_image_with_trivial_frame(image, colmap.rigid_of(face.pose))
            for at, point in enumerate(points[sides == face.side].tolist()):
                tracks.setdefault(point, []).append(pycolmap.TrackElement(number, at))
    for number, elements in tracks.items():
        if len(elements) > 1:
            point = site.model.point3D(number)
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


def write_pinhole(site: Site, points: Array, colours: Array, crew: Crew) -> None:
    """The points are where splats or meshes start from."""
    folder, stems = site.shelf.store.claim("pinhole"), stems_of(site)
    cut = crew.map(lambda view: _cut(site, view, stems[view], folder), site.poses)
    faces = [face for found in track(cut, "Cutting faces", len(stems)) for face in found]
    keep_only(folder / "images", [folder / "images" / face.name for face in faces])
    keep_only(folder / "masks", [folder / "masks" / f"{face.name}.png" for face in faces])
    with atomic(folder / "sparse") as scratch:
        (scratch / "0").mkdir(parents=True)
        _model(site, faces).write(scratch / "0")
        write_ply(
            scratch / "0/points3D.ply", points, colours, normals=True
        )  # which 3DGS prefers to the model's
        shutil.rmtree(folder / "sparse", ignore_errors=True)
    write_ply(folder / "points.ply", points @ Z_UP.T, colours)
    about = {
        "camera_model": "OPENCV",
        "ply_file_path": "points.ply",
        "applied_transform": np.c_[Z_UP, [0] * 3].tolist(),
    }
    write_json(
        folder / "transforms.json", stamp("transforms", 1) | about | {"frames": list(map(_frame, faces))}
    )
