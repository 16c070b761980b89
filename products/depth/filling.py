"""Completing a matched depth map with the layout network's, scaled to it."""

import numpy as np

from sccm.geometry.layout import FARTHEST
from sccm.geometry.sphere import Array, quick_look, ray_grid, resize, turned
from sccm.geometry.warp import blurred
from sccm.sfm.adjusting.groups import height_by_layout
from sccm.sfm.reconstruction import Reconstruction

LEAST_MATCHED = 500  # cells, to give the scale
SPREADS = (5.0, 1.2)  # of the corrections, in cells of a map with 64 rows
UNDER_THE_FLOOR = 0.1  # camera heights


def _estimated(group: Reconstruction, view: int, rows: int) -> tuple[Array, Array]:
    """The network's depth in camera heights, and the downward part of each ray."""
    layout = group.layouts[view]
    rays = turned(ray_grid(rows, 2 * rows), layout.level.T)
    return np.exp(quick_look(np.ascontiguousarray(layout.log_depth[..., 0]), rays)), rays[..., 1]


def above_the_floor(group: Reconstruction, view: int, depth: Array) -> Array:
    """Without the reflections in a shiny floor, which match as if they lay under it. A stair that leads down stays."""
    if not (group.layouts and group.camera_height and group.layouts[view].is_indoors):
        return depth
    estimate, down = _estimated(group, view, len(depth))
    height = max(group.camera_height, height_by_layout(group, view, group.layouts[view]) or 0)
    is_floor = estimate * down < 1 + UNDER_THE_FLOOR
    return np.asarray(depth * ~(is_floor & (depth * down > (1 + UNDER_THE_FLOOR) * height)))


def filled(group: Reconstruction, view: int, depth: Array) -> Array:
    """Matched cells keep their depth. The sky stays zero."""
    estimate, known = _estimated(group, view, len(depth))[0], depth > 0
    misses = np.log(np.where(known, depth, estimate) / estimate)
    height = height_by_layout(group, view, group.layouts[view]) or group.camera_height or 1.0
    mended = np.full(
        depth.shape, np.median(misses[known]) if known.sum() > LEAST_MATCHED else np.log(height), np.float32
    )
    for spread in SPREADS:
        # A cell that is far off shows another surface, and says nothing of its neighbours.
        weights = known / (1 + ((misses - mended) / 0.2) ** 4)
        sums, counts = (
            blurred(resize(part.astype(np.float32), 64), spread)
            for part in (weights * (misses - mended), weights)
        )
        mended += resize(sums / (counts + 0.03), len(depth))
    is_sky = (estimate > 0.7 * FARTHEST) & (not group.layouts[view].is_indoors)
    return np.where(known, depth, estimate * np.exp(mended) * ~is_sky).astype(np.float32)
