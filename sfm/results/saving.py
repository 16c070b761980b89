"""Writing a result as a project: its models, poses, view graph and project.json."""

import dataclasses
from pathlib import Path
from typing import Any

from sccm.base.files import stamp, write_json
from sccm.geometry.colmap import cloud_of
from sccm.geometry.rigid import Pose
from sccm.runtime.writing.pointcloud import write_ply
from sccm.sfm import view_graph
from sccm.sfm.adjusting.models import write_model
from sccm.sfm.pipeline import Result
from sccm.sfm.results import index, project


def describe_pose(pose: Pose) -> dict[str, Any]:
    return {name: getattr(pose, name).tolist() for name in ("rotation", "translation", "centre")}


def save_project(result: Result, out: Path, has_poses: bool, remembered: dict[str, Any]) -> None:
    """`remembered` is what the next run needs to know of this one."""
    images, groups = result.images, result.groups
    for number, group in enumerate(groups):
        write_model(group.model, out / "sparse" / str(number))
    if groups:
        write_ply(out / "points.ply", *cloud_of(groups[0].model))
        index.write_index(out / index.FILE, groups)
    if has_poses:
        poses = [
            {images.files[view].name: describe_pose(pose) for view, pose in group.poses.items()}
            for group in groups
        ]
        write_json(out / "poses.json", stamp("poses", 1) | {"groups": poses})
    result.graph.write(out / view_graph.FILE)
    pictures = {
        file.name: {
            "sha256": file.sha256,
            "key": key,
            "size": features.size,
            "placement": dataclasses.astuple(features.placement),
        }
        for file, key, features in zip(images.files, images.keys, images.features, strict=True)
    }
    worlds = [
        {"scale": group.scale, "origin": group.origin, "camera_height": group.camera_height}
        for group in groups
    ]
    about = {"camera_metres": result.camera_metres, "groups": worlds, "pictures": pictures}
    write_json(out / project.FILE, stamp("project", project.VERSION) | remembered | about)
