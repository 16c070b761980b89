"""Standing a group upright and scaling it, without layouts."""

import numpy as np

from sccm.base.spec import Backend
from sccm.geometry import rigid
from sccm.geometry.inverse_depth import height_of
from sccm.products.depth import stereo
from sccm.products.depth.maps import DepthMaps
from sccm.sfm.adjusting.alignment import centred
from sccm.sfm.adjusting.gravity import agreed_down
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.workers import WorkerPool

FLOOR_VIEWS = 7


def upright(reconstruction: Reconstruction) -> Reconstruction:
    """With y down, the cameras around the origin, and the usual edge of length 1."""
    downs = [
        reconstruction.images.features[view].down @ pose.rotation
        for view, pose in reconstruction.poses.items()
    ]
    return centred(reconstruction.moved(1.0, rigid.levelling(agreed_down(np.array(downs))), np.zeros(3)))


def by_camera_height(
    reconstruction: Reconstruction, metres: float, backend: Backend, pool: WorkerPool
) -> Reconstruction | None:
    """With the floor under the cameras at y = 0 on average. None if no floor is seen."""
    views = sorted(reconstruction.poses)
    views = sorted({views[at] for at in np.linspace(0, len(views) - 1, FLOOR_VIEWS).round().astype(int)})
    depths = DepthMaps(reconstruction, stereo.match_neighbours(reconstruction, views, backend, pool))
    heights = []
    for view in views:
        own = depths.own(view)
        heights.append(
            height_of(own.inverse_depth * (own.trust > 0.3), reconstruction.poses[view].rotation[:, 1])
        )
    if not any(heights):
        return None
    scale = metres / float(np.median([height for height in heights if height]))
    return reconstruction.moved(scale, np.eye(3), np.array([0, -metres, 0]), scale="camera_height")
