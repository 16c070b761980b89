"""Where each public dataset keeps its frames, and what its numbers mean."""

import functools
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from sccm.base.errors import require
from sccm.base.files import read_text
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array

_FROM_OPENGL = np.diag([1.0, -1, -1])
_FROM_HOLO = np.array([[0.0, 1, 0], [0, 0, -1], [-1, 0, 0]])
_DPT_TAG = 202021.25
_PANOGRF_SET = re.compile(r"png_render_(train|val|test)_(\d+)x\d+_(.+)")


@dataclass(frozen=True)
class Frame:
    """Depth and pose are read on demand, so that one broken file spoils one frame."""

    scene: str
    name: str
    image: Path
    depth: Callable[[], Array]  # radial metres
    poses: Callable[[], list[Pose]]  # more than one where sources disagree on the convention
    mask: Path | None = None  # where its depth counts
    split: str | None = None  # if its folder says
    most_overlap: float | None = None  # if not the dataset's usual


def _numbers(path: Path) -> Array:
    return np.array(read_text(path).replace(",", " ").split(), float)


def _png_depth(path: Path, units_per_metre: float) -> Array:
    stored = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    if stored is None or stored.dtype != np.uint16:
        raise ValueError(f"{path.name} is not a 16-bit PNG")
    return np.where(stored == 65535, 0, stored / np.float32(units_per_metre))


def _dpt_depth(path: Path) -> Array:
    raw = path.read_bytes()
    if len(raw) < 12 or np.frombuffer(raw, "<f4", 1)[0] != _DPT_TAG:
        raise ValueError(f"{path.name} is not a .dpt depth map")
    width, height = np.frombuffer(raw, "<i4", 2, 4)
    return np.frombuffer(raw, "<f4", offset=12).reshape(height, width)


def _exr_depth(path: Path) -> Array:
    with require("OpenEXR", "train").File(str(path)) as file:
        pixels = np.asarray(next(iter(file.channels().values())).pixels, np.float32)
    return pixels if pixels.ndim == 2 else pixels[..., 0]


def _opengl(to_world: Array, centre: Array) -> list[Pose]:
    return [Pose.at(centre.reshape(3), _FROM_OPENGL @ to_world.reshape(3, 3).T)]


def _monodepth_pose(path: Path) -> list[Pose]:
    values = _numbers(path)
    return _opengl(Rotation.from_quat(values[3:]).as_matrix(), values[:3])


def _matrix_pose(path: Path) -> list[Pose]:
    matrix = _numbers(path).reshape(4, 4)
    return _opengl(matrix[:3, :3], matrix[:3, 3])


def _two_file_pose(folder: Path) -> list[Pose]:
    return _opengl(_numbers(folder / "rot.txt"), _numbers(folder / "tran.txt"))


def _panogrf(root: Path) -> Iterator[Frame]:
    """Each set numbers its scenes afresh, and may come in several sizes, of which the smallest is taken."""
    found = dict[tuple[str, str], tuple[int, Frame]]()
    for image in sorted(root.resolve().rglob("rgb.png")):
        view, width = image.parent, 0
        depth = functools.partial(_png_depth, view / "depth.png", 1000)
        poses = functools.partial(_two_file_pose, view)
        frame = Frame(view.parent.name, view.name, image, depth, poses)
        if named := _PANOGRF_SET.fullmatch(view.parent.parent.name):
            scene, width = f"{named[1]}_{named[3]}_{frame.scene}", int(named[2])
            frame = replace(frame, scene=scene, split=named[1])
        if width <= found.get((frame.scene, frame.name), (width,))[0]:
            found[frame.scene, frame.name] = width, frame
    return (frame for _, frame in found.values())


def matterport3d(root: Path) -> Iterator[Frame]:
    """In the forms of 360MonoDepth, PanoVGGT and PanoGRF."""
    bind = functools.partial
    for image in sorted(root.rglob("*_rgb.png")):
        name = image.name.removesuffix("_rgb.png")
        depth, pose = (image.with_name(name + end) for end in ("_depth.dpt", "_pose.txt"))
        yield Frame(image.parent.name, name, image, bind(_dpt_depth, depth), bind(_monodepth_pose, pose))
    for poses in sorted(root.rglob("pano_poses")):
        scan = poses.parent
        colours = scan / ("pano_skybox_color" if (scan / "pano_skybox_color").is_dir() else "pano_color")
        for image in sorted(colours.glob("[!.]*.*")):
            depth, pose = scan / "pano_depth" / f"{image.stem}.png", poses / f"{image.stem}.txt"
            yield Frame(scan.name, image.stem, image, bind(_png_depth, depth, 4000), bind(_matrix_pose, pose))
    yield from _panogrf(root)


def _stanford_pose(path: Path) -> list[Pose]:
    matrix = np.array(json.loads(read_text(path))["camera_rt_matrix"], float).reshape(3, 4)
    return [Pose(matrix[:, :3], matrix[:, 3])]


def stanford2d3d(root: Path) -> Iterator[Frame]:
    for image in sorted(root.rglob("pano/rgb/*_rgb.png")):
        name, pano = image.name.removesuffix("_rgb.png"), image.parent.parent
        depth = functools.partial(_png_depth, pano / "depth" / f"{name}_depth.png", 512)
        poses = functools.partial(_stanford_pose, pano / "pose" / f"{name}_pose.json")
        yield Frame(pano.resolve().parent.name, name, image, depth, poses)


@functools.lru_cache(maxsize=1)
def _holo_table(path: Path) -> dict[str, list[str]]:
    rows = (line.split() for line in read_text(path).splitlines())
    return {row[0].removesuffix(".jpg"): row[1:] for row in rows if row}


def _holo_poses(folder: Path, name: str) -> list[Pose]:
    table = folder / "pose.txt"
    values = np.array(_holo_table(table)[name], float) if table.exists() else _numbers(folder / f"{name}.txt")
    rotation = values[3:].reshape(3, 3)
    return [Pose.at(values[:3], _FROM_HOLO @ reading) for reading in (rotation, rotation.T)]


def holo360d(root: Path) -> Iterator[Frame]:
    for image in sorted(root.rglob("rgb/[!.]*.jpg")):
        scene, name = image.parent.parent, image.stem
        kind = "mesh_depth" if (scene / "depth/mesh_depth").is_dir() else "pointcloud_depth"
        depth = functools.partial(_exr_depth, scene / "depth" / kind / f"{name}.exr")
        mask = scene / "mask" / image.name
        poses = functools.partial(_holo_poses, scene / "poses", name)
        yield Frame(scene.resolve().name, name, image, depth, poses, mask if mask.exists() else None)
