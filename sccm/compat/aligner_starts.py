"""Truth, and the aligner's windows and starts, for one pair at a time in NumPy."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from sccm.compat.layer import layer_at
from sccm.compat.matching import triangulate
from sccm.geometry import rigid, sphere
from sccm.geometry.corners import cornerness
from sccm.geometry.depth import FAR, depth_along, reproject
from sccm.geometry.planes import planar_warp
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, look, ray_grid
from sccm.geometry.warp import Warp
from sccm.runtime.host.guide import sight_lines
from sccm.trainer.augment import Shot
from sccm.trainer.batches import Example
from sccm.trainer.config import AugmentConfig
from sccm.trainer.objectives.windows import GUIDED_SHARE, POSE_ERROR_SHARES, POSE_ERRORS

Lens = Callable[[Array], Array]  # from the rays of A as shown to those of A as stored


def targets(rays: Array, a: Shot, b: Shot) -> Array:
    """(..., 6) for A's rays: the ray in B, and whether it is covisible, has a depth, and is known at all."""
    depth = depth_along(a.depth, rays)
    seen, covisible = reproject(rays, depth, b.depth, b.pose.relative_to(a.pose))
    known = (depth < 0) | ((depth > 0) & (look(b.depth, seen, nearest=True) != 0))
    return np.concatenate([seen, np.stack([covisible, depth > 0, known], -1)], -1, dtype=np.float32)


def _estimated_motion(rng: Generator, a: Shot, b: Shot, level: int) -> Motion | None:
    pose = b.pose.relative_to(a.pose)
    if rng.random() > GUIDED_SHARE or sphere.length(pose.translation) < 1e-6:
        return None
    error = rng.choice(POSE_ERRORS[level], p=POSE_ERROR_SHARES)
    slip = rigid.about(rng.normal(size=3), rng.normal(0, error))
    direction = sphere.unit(pose.translation) + rng.normal(0, np.radians(error), 3)
    return Motion(slip @ pose.rotation, sphere.unit(direction))


def _corner_weights(window: Array) -> Array:
    """At half the window's size. Matches are drawn at corners, which thin things and depth edges are full of."""
    return np.asarray(0.5 + 3 * cornerness(sphere.resize(window, len(window) // 2), least=1e-5))


def _layered_start(rng: Generator, cells: Array, a: Shot, b: Shot, motion: Motion) -> Array:
    """Rays and certainty of a layer at one of the farther depths of these cells, or of the whole picture."""
    depths = depth_along(a.depth, cells) if rng.random() < 0.6 else a.depth[::8, ::8]
    depths = depths[(depths > 0) & (depths < FAR)]
    baseline = sphere.length(b.pose.relative_to(a.pose).translation)
    depth = np.quantile(depths, rng.uniform(0.6, 1)) if depths.size else FAR
    layer = layer_at(cells, motion, baseline / depth * np.exp(rng.normal(0, 0.15)))
    return np.dstack([layer.rays, layer.certainty])


def choose_windows(
    rng: Generator,
    levels_a: tuple[Array, Array],
    levels_b: tuple[Array, Array],
    a: Shot,
    b: Shot,
    lens: Lens = np.asarray,
    layered: float = 0,
) -> Example:
    """Two windows of the same size in pixels. `corner` is in stride-8 cells of the level before.

    For a `layered` share, `layer` is the second window's start, with a rim of one cell. Otherwise it is zeros.
    """
    rows = len(levels_a[0])
    cells = rows // 16  # down a window
    first = np.array([round(np.clip(rng.normal(0.5, 0.3), 0, 1) * cells), rng.integers(2 * cells + 1)])
    second = rng.integers([cells // 2 + 1, cells + 1])
    example = {"corner0": first, "corner1": second}
    for level, (top, left) in enumerate((8 * first, 16 * (first + second))):
        height = rows << level
        window = np.s_[top : top + rows // 2, left : left + rows]
        rays = ray_grid(height // 2, height)[top // 2 : top // 2 + rows // 4, left // 2 : (left + rows) // 2]
        example[f"window{level}"] = np.ascontiguousarray(levels_a[level][window])
        example[f"source{level}"] = levels_b[level]
        example[f"fine_truth{level}"] = targets(lens(rays), a, b)
        example[f"interest{level}"] = _corner_weights(example[f"window{level}"])
        centres = ray_grid(height // 8, height // 4)[top // 8 :, left // 8 :][:cells, : 2 * cells]
        motion = _estimated_motion(rng, a, b, level)
        at_infinity, epipole = sight_lines(lens(centres), motion)
        example[f"at_infinity{level}"], example[f"epipole{level}"] = at_infinity.astype(np.float32), epipole
    padded = np.pad(ray_grid(height // 4, height // 2), ((1, 1), (1, 1), (0, 0)), "edge")
    around = padded[top // 4 :, left // 4 :][: 2 * cells + 2, : 4 * cells + 2]
    if motion and layered and rng.random() < layered:
        return example | {"layer": _layered_start(rng, lens(around), a, b, motion)}
    return example | {"layer": np.zeros((*around.shape[:2], 4), np.float32)}


def _misplaced(rng: Generator, matches: Array, motion: Motion) -> Array:
    """The matches of a scene whose planes are still planes, but at other depths and slants."""
    rays, spread = ray_grid(*matches.shape[:2]), rng.choice([0.1, 0.4])
    inverse_depth = triangulate(rays, matches, motion)[0]
    slant = rng.normal(0, spread * np.median(inverse_depth.clip(0)) / 2, 3)
    moved = (inverse_depth * np.exp(rng.normal(0, spread)) + rays @ slant).clip(0)
    return sphere.unit(rays @ motion.rotation.T + moved[..., None] * motion.translation)


def planar_start(
    rng: Generator, a: Shot, b: Shot, rows: int, share: float, misplaced: float = 0, lens: Lens = np.asarray
) -> Array:
    """For a share of pairs, rays and certainty of planes fitted to slightly wrong matches. Otherwise zeros.

    Unless some are `misplaced`, the aligner learns to trust planes without looking.
    """
    pose, planar = b.pose.relative_to(a.pose), None
    if rng.random() < share and sphere.length(pose.translation) > 1e-6:
        motion = Motion(pose.rotation, sphere.unit(pose.translation))
        truth = targets(ray_grid(rows, 2 * rows), a, b)
        rays = _misplaced(rng, truth[..., :3], motion) if rng.random() < misplaced else truth[..., :3]
        slip = rigid.about(rng.normal(size=3), rng.normal(0, 0.2))
        rays = sphere.unit(rays @ slip.T + rng.normal(0, np.radians(0.3), (rows, 2 * rows, 3)))
        found = Warp(rays.astype(np.float32), truth[..., 3] * rng.random((rows, 2 * rows), np.float32))
        planar = planar_warp(found, Motion(slip @ motion.rotation, slip @ motion.translation))
    if planar is None:
        return np.zeros((rows, 2 * rows, 4), np.float32)
    return np.dstack(planar.at(lens(ray_grid(rows, 2 * rows)))).astype(np.float32)


def choose_starts(
    rng: Generator, levels_a: tuple[Array, Array], lens: Lens, a: Shot, b: Shot, shares: AugmentConfig
) -> Example:
    """A pair's windows and their planar starts, stacked. They share B's pictures."""
    rows = len(levels_a[0])
    levels_b = sphere.resize(b.image, rows), b.image
    windows = [
        {"planar": planar_start(rng, a, b, rows // 8, shares.planar, shares.misplaced, lens)}
        | choose_windows(rng, levels_a, levels_b, a, b, lens, shares.layered)
        for _ in range(1 + shares.extra_windows)
    ]
    return {
        name: first if name.startswith("source") else np.stack([window[name] for window in windows])
        for name, first in windows[0].items()
    }
