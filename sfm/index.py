"""index.npz: what is needed to find a new picture in a result, without opening its models."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sccm.base.files import write_bytes
from sccm.geometry.sphere import Array, quick_look, unit
from sccm.sfm.models import observed_points
from sccm.sfm.reconstruction import Reconstruction

FILE, VERSION = "index.npz", 1
LEAST_POINTS, MOST_POINTS = 150, 1500


def _points(group: Reconstruction, view: int) -> Array:
    """In the camera's frame. A view that was joined through a door has few of its own, and takes its layout's."""
    pose = group.poses[view]
    points = observed_points(group.model, view, MOST_POINTS) @ pose.rotation.T + pose.translation
    if len(points) < LEAST_POINTS and group.layouts and group.camera_height:
        rays, layout = group.images.features[view].keypoints[:MOST_POINTS], group.layouts[view]
        points = np.vstack(
            [
                points,
                rays * quick_look(layout.depth, unit(rays @ layout.level.T))[:, None] * group.camera_height,
            ]
        )
    return np.asarray(points, np.float32)


def write_index(path: Path, groups: Sequence[Reconstruction]) -> None:
    """Its views are in the order of poses.json."""
    views = [(group, view) for group in groups for view in group.poses]
    parts = {f"points{number}": _points(*view) for number, view in enumerate(views)}
    parts["sectors"] = np.array(
        [group.images.features[view].sector_descriptors for group, view in views], np.float16
    )
    np.savez(file := io.BytesIO(), version=VERSION, **parts)  # type: ignore[arg-type]
    write_bytes(path, file.getvalue())
