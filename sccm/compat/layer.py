"""The warp of a scene that is equally far in every direction.

A coarse warp drags what is seen beside or through a near thing along with it. A layer at the background's
depth is a start that does not.
"""

import numpy as np

from sccm.compat.matching import triangulate
from sccm.geometry.planes import MIN_GAIN
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, ray_grid, unit
from sccm.geometry.warp import Warp

LAYER_CERTAINTY = 0.02  # tells the aligner that most of this start is wrong
FAR_QUANTILE = 0.15
SURE = 0.5


def layer_at(rays: Array, motion: Motion, inverse_depth: float) -> Warp:
    """For (H, W, 3) rays of A. Depth is in baselines."""
    targets = unit(rays @ motion.rotation.T + inverse_depth * np.asarray(motion.translation))
    return Warp(targets.astype(np.float32), np.full(rays.shape[:2], LAYER_CERTAINTY, np.float32))


def far_layer(warp: Warp, motion: Motion) -> Warp:
    """At the depth of the farther of a warp's certain matches, or at infinity if it has none."""
    rays = ray_grid(*warp.certainty.shape)
    inverse_depths, gain = triangulate(rays, warp.rays, motion)
    known = inverse_depths[(warp.certainty > SURE) & (gain > MIN_GAIN)].clip(0)
    return layer_at(rays, motion, float(np.quantile(known, FAR_QUANTILE)) if known.size else 0)
