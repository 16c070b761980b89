"""The depth maps as files, and as one thinned cloud that is written view by view."""

import io
from collections.abc import Callable, Iterator
from pathlib import Path

import cv2
import numpy as np

from sccm.base.files import sha256, write_bytes
from sccm.geometry import fusion
from sccm.geometry.inverse_depth import inverted
from sccm.geometry.sphere import Array, length, quick_look, ray_grid, resize, turned
from sccm.products.depth.filling import above_the_floor, filled
from sccm.products.depth.maps import DepthMaps
from sccm.runtime.writing.pointcloud import write_ply_parts
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.results.project import FILLED, depth_name
from sccm.sfm.workers import WorkerPool
from sccm.sfm.workspace import digest

EDGE = 0.08  # a change of distance over three cells
SAME_STEP = 0.002  # as a share of its length
VOXEL = 0.01  # of the usual distance


def depth_path(reconstruction: Reconstruction, view: int, suffix: str = ".npy") -> Path:
    return reconstruction.images.workspace.out / depth_name(reconstruction.images.files[view].name, suffix)


def read_inverse_depth(reconstruction: Reconstruction, view: int) -> Array:
    return inverted(np.load(depth_path(reconstruction, view)))


def read_filled(reconstruction: Reconstruction, view: int) -> Array:
    """The matched depth alone, for a model without a layout network."""
    if not (path := depth_path(reconstruction, view, FILLED)).exists():
        return np.asarray(np.load(depth_path(reconstruction, view)))
    with np.load(path) as stored:
        return np.asarray(stored["depth"])


def _kept_depth(
    reconstruction: Reconstruction, view: int, others: list[int], fuse: Callable[[int], Array]
) -> Array:
    """The last run's map, if it was fused from the same views and they have hardly moved."""
    images, poses, path = reconstruction.images, reconstruction.poses, depth_path(reconstruction, view)
    cache = images.workspace.of("fused")
    key = digest(images.files[view].name, [images.keys[each] for each in (view, *others)])
    steps = np.reshape([poses[other].relative_to(poses[view]).centre for other in others], (-1, 3))
    if path.exists() and cache.has(key):
        with np.load(io.BytesIO(cache.read(key))) as noted:
            if (
                noted["sha256"] == sha256(path)
                and (length(noted["steps"] - steps) < SAME_STEP * length(steps)).all()
            ):
                return np.asarray(np.load(path))
    np.save(file := io.BytesIO(), depth := above_the_floor(reconstruction, view, fuse(view)))
    write_bytes(path, file.getvalue())
    np.savez(file := io.BytesIO(), steps=steps, sha256=sha256(path))
    cache.write(file.getvalue(), key)
    return depth


def write_depths(reconstruction: Reconstruction, neighbours: dict[int, list[int]], pool: WorkerPool) -> float:
    """Returns the usual distance to what the views see."""
    maps = DepthMaps(reconstruction, neighbours)

    def write(view: int) -> float:
        depth = _kept_depth(reconstruction, view, neighbours[view], maps.of)
        if reconstruction.layouts:
            np.savez(file := io.BytesIO(), depth=filled(reconstruction, view, depth), matched=depth > 0)
            write_bytes(depth_path(reconstruction, view, FILLED), file.getvalue())
        return float(np.median(depth[depth > 0])) if depth.any() else 0

    distances = list(
        pool.track(pool.map(write, reconstruction.poses), "Fusing depth", len(reconstruction.poses))
    )
    return float(np.median([distance for distance in distances if distance] or [1]))


def _own_points(
    reconstruction: Reconstruction, view: int, others: list[int], voxel: float
) -> tuple[Array, Array]:
    """Those that no neighbour sees from nearer, one to a voxel."""
    inverse_depth, pose = read_inverse_depth(reconstruction, view), reconstruction.poses[view]
    # Matches blur across a depth edge, and would leave a streak of points in the air.
    window = np.ones((3, 3), np.uint8)
    farthest = cv2.erode(np.where(inverse_depth > 0, inverse_depth, inverse_depth.max()), window)
    kept = (inverse_depth > 0) & (cv2.dilate(inverse_depth, window) < (1 + EDGE) * farthest)
    for other in others:
        rays, expected = fusion.seen_from(inverse_depth, reconstruction.poses[other].relative_to(pose))
        known = quick_look(read_inverse_depth(reconstruction, other), rays, nearest=True)
        kept &= (np.abs(known - expected) > fusion.AGREEMENT * expected) | (expected <= inverse_depth)
    points = turned(ray_grid(*kept.shape)[kept] / inverse_depth[kept, None], pose.rotation) + pose.centre
    cells = np.floor(points / voxel).astype(np.int64) @ [1 << 42, 1 << 21, 1]
    firsts = np.unique(cells, return_index=True)[1]
    return points[firsts], resize(reconstruction.images.panorama(view).pixels, len(kept))[kept][firsts]


def write_cloud(
    reconstruction: Reconstruction, neighbours: dict[int, list[int]], distance: float, pool: WorkerPool
) -> Path:
    path = reconstruction.images.workspace.out / "dense.ply"
    parts: Iterator[tuple[Array, Array]] = pool.map(
        lambda view: _own_points(reconstruction, view, neighbours[view], VOXEL * distance),
        reconstruction.poses,
    )
    write_ply_parts(path, pool.track(parts, "Writing the cloud", len(reconstruction.poses)))
    return path
