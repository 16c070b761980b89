"""A quick score during training: one plain pass over fixed pairs of scenes never trained on."""

import numpy as np

from sccm.base.spec import Backend
from sccm.geometry.pose import Motion
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, look, ray_grid, resize, unit
from sccm.geometry.warp import Warp
from sccm.runtime.matching import stages
from sccm.runtime.reading.panorama import Panorama
from sccm.runtime.reading.reader import read_panorama
from sccm.trainer.evaluation.truth import Truth
from sccm.trainer.scenes import PosedScene

THRESHOLDS = (0.35, 1, 3)
NAMES = tuple(f"pck{threshold}" for threshold in THRESHOLDS)


def _on_epipolar_lines(warp: Warp, a: Panorama, pose: Pose) -> Array:
    """The shares of A's cells within each threshold of their lines, and 1.

    Tie points are what the starting model found, so on their own they would hide what it has learned since.
    """
    rays = ray_grid(warp.rows, 2 * warp.rows)
    errors = Motion(pose.rotation, unit(pose.translation)).errors(rays, warp.rays)[a.covers(rays)]
    return np.array([*((errors < threshold).sum() / max(errors.size, 1) for threshold in THRESHOLDS), 1])


def validate(backend: Backend, pairs: list[tuple[PosedScene, int, int]]) -> tuple[Array, list[Array]]:
    """Covisible cells, or tie points, within each threshold and then in all; and pictures of the first two pairs."""
    counts, pictures, spec = np.zeros(len(THRESHOLDS) + 1), list[Array](), backend.spec
    for scene, *views in pairs:
        first, second = (scene.views[view] for view in views)
        a, b = (
            read_panorama(view.image, view.mask, rows=spec.picture_rows, full_sphere=True)
            for view in (first, second)
        )
        warp = stages.single_pass(backend, a.pixels, b.pixels, full_size=False)
        truth = Truth.of(first, second, a, b, warp.rows)
        errors = truth.errors(warp)[truth.covisible]
        counts += [*((errors < threshold).sum() for threshold in THRESHOLDS), errors.size]
        if truth.depth is None:
            counts += errors.size * _on_epipolar_lines(warp, a, second.pose.relative_to(first.pose))
        if len(pictures) < 2:
            certainty = np.repeat(warp.certainty[..., None] * 255, 3, -1).astype(np.uint8)
            pictures.append(
                np.concatenate([resize(a.pixels, warp.rows), look(b.pixels, warp.rays), certainty])
            )
    return counts, pictures
