"""The depth maps as files, and as one thinned cloud that is written view by view."""

import io
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from sccm.base.files import write_bytes
from sccm.base.progress import track
from sccm.geometry import fusion
from sccm.geometry.nearness import inverted
from sccm.geometry.sphere import Array, quick_look, ray_grid, resize, turned
from sccm.runtime.collection.crew import Crew
from sccm.runtime.products.depths import Depths
from sccm.runtime.products.site import Site
from sccm.runtime.writing.pointcloud import write_ply_parts

EDGE = 0.08  # a change of distance over three cells
VOXEL = 0.01  # of the usual distance


def depth_path(site: Site, view: int) -> Path:
    return site.shelf.store.out / "depth" / f"{site.shelf.entries[view].name}.npy"


def read_nearness(site: Site, view: int) -> Array:
    return inverted(np.load(depth_path(site, view)))


def write_depths(site: Site, neighbours: dict[int, list[int]], crew: Crew) -> float:
    """Returns the usual distance to what the views see."""
    depths, folder = Depths(site, neighbours), site.shelf.store.claim("depth")

    def write(view: int) -> float:
        np.save(file := io.BytesIO(), depth := depths.of(view))
        write_bytes(depth_path(site, view), file.getvalue())
        return float(np.median(depth[depth > 0])) if depth.any() else 0

    distances = list(track(crew.map(write, site.poses), "Fusing depth", len(site.poses)))
    for stale in set(folder.rglob("*.npy")) - {depth_path(site, view) for view in site.poses}:
        stale.unlink()
    return float(np.median([distance for distance in distances if distance] or [1]))


def _own_points(site: Site, view: int, others: list[int], voxel: float) -> tuple[Array, Array]:
    """Those that no neighbour sees from nearer, one to a voxel."""
    nearness, pose = read_nearness(site, view), site.poses[view]
    # Matches blur across a depth edge, and would leave a streak of points in the air.
    window = np.ones((3, 3), np.uint8)
    farthest = cv2.erode(np.where(nearness > 0, nearness, nearness.max()), window)
    kept = (nearness > 0) & (cv2.dilate(nearness, window) < (1 + EDGE) * farthest)
    for other in others:
        rays, expected = fusion.seen_from(nearness, site.poses[other].relative_to(pose))
        known = quick_look(read_nearness(site, other), rays, nearest=True)
        kept &= (np.abs(known - expected) > fusion.AGREEMENT * expected) | (expected <= nearness)
    points = turned(ray_grid(*kept.shape)[kept] / nearness[kept, None], pose.rotation) + pose.centre
    cells = np.floor(points / voxel).astype(np.int64) @ [1 << 42, 1 << 21, 1]
    firsts = np.unique(cells, return_index=True)[1]
    return points[firsts], resize(site.shelf.panorama(view).pixels, len(kept))[kept][firsts]


def write_cloud(site: Site, neighbours: dict[int, list[int]], distance: float, crew: Crew) -> Path:
    path = site.shelf.store.claim("dense.ply")
    parts: Iterator[tuple[Array, Array]] = crew.map(
        lambda view: _own_points(site, view, neighbours[view], VOXEL * distance), site.poses
    )
    write_ply_parts(path, track(parts, "Writing the cloud", len(site.poses)))
    return path
