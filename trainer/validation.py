"""A quick score during training: one plain pass over fixed pairs of scenes never trained on."""

import numpy as np

from sccm.base.spec import Backend
from sccm.geometry.depth import FAR, depth_along, reproject
from sccm.geometry.sphere import Array, degrees_between, look, ray_grid, resize
from sccm.runtime.matching import stages
from sccm.trainer.pairs import read_shot
from sccm.trainer.scenes import PosedScene

THRESHOLDS = (0.35, 1, 3)
NAMES = tuple(f"pck{threshold}" for threshold in THRESHOLDS)


def validate(backend: Backend, pairs: list[tuple[PosedScene, int, int]]) -> tuple[Array, list[Array]]:
    """Covisible cells within each threshold and then in all; and pictures of the first two pairs."""
    counts, pictures, spec = np.zeros(len(THRESHOLDS) + 1), list[Array](), backend.spec
    for scene, *views in pairs:
        a, b = (read_shot(scene.views[view], spec.picture_rows) for view in views)
        warp = stages.single_pass(backend, a.image, b.image, full_size=False)
        rays = ray_grid(warp.rows, 2 * warp.rows)
        depth = depth_along(a.depth, rays)
        truth, covisible = reproject(rays, depth, b.depth, b.pose.relative_to(a.pose))
        errors = degrees_between(warp.rays, truth)[covisible & (depth < FAR)]
        counts += [*((errors < threshold).sum() for threshold in THRESHOLDS), errors.size]
        if len(pictures) < 2:
            certainty = np.repeat(warp.certainty[..., None] * 255, 3, -1).astype(np.uint8)
            pictures.append(np.concatenate([resize(a.image, warp.rows), look(b.image, warp.rays), certainty]))
    return counts, pictures
