"""A depth map for each view: from its own pairs and its neighbours' maps, kept where no other view sees past it."""

import functools

import cv2
import numpy as np

from sccm.geometry import fusion
from sccm.geometry.fusion import Depth
from sccm.geometry.inverse_depth import inverted
from sccm.geometry.sphere import Array, length, quick_look, ray_grid
from sccm.products.depth import stereo
from sccm.sfm.reconstruction import Reconstruction

KEPT_MAPS = 24
CARRIED, SOUND = 0.5, 0.4  # the least trust
CARRIED_WORTH = 0.6
UNLIKE = 0.12  # of log colour


def _colours(reconstruction: Reconstruction, view: int) -> tuple[Array, Array]:
    panorama = reconstruction.images.panorama(view)
    small = cv2.resize(panorama.pixels, (2 * stereo.ROWS, stereo.ROWS), interpolation=cv2.INTER_AREA)
    return np.log(small + np.float32(24)), panorama.covers(ray_grid(*small.shape[:2]))


class DepthMaps:
    """Holds a few views' maps at a time. Threads may share it."""

    def __init__(self, reconstruction: Reconstruction, neighbours: dict[int, list[int]]) -> None:
        self._site, self._neighbours = reconstruction, neighbours
        self.own = functools.lru_cache(KEPT_MAPS)(self._own)
        self._colours = functools.lru_cache(KEPT_MAPS)(functools.partial(_colours, reconstruction))

    def _own(self, view: int) -> Depth:
        reconstruction, nothing = self._site, np.zeros((stereo.ROWS, 2 * stereo.ROWS), np.float32)
        maps = [
            fusion.measured(
                *stereo.read_warps(reconstruction, view, other),
                stereo.motion_between(reconstruction, view, other),
                float(length(reconstruction.poses[other].centre - reconstruction.poses[view].centre)),
            )
            for other in self._neighbours[view]
        ]
        return fusion.consensus(maps) if maps else Depth(nothing, nothing, nothing)

    def _looks_alike(self, inverse_depth: Array, view: int, other: int) -> Array:
        """Whether the other picture has this one's colours at each cell's point, exposure aside."""
        rays = fusion.seen_from(inverse_depth, self._site.poses[other].relative_to(self._site.poses[view]))[0]
        difference = self._colours(view)[0] - quick_look(self._colours(other)[0], rays)
        if (known := inverse_depth[::4, ::4] > 0).any():
            difference -= np.median(difference[::4, ::4][known], 0)
        return np.asarray(cv2.blur(np.abs(difference).mean(-1), (5, 5)) < UNLIKE)

    def _denied(self, inverse_depth: Array, view: int, others: list[int]) -> Array:
        poses = self._site.poses
        return np.asarray(
            sum(
                fusion.denial(inverse_depth, self.own(other), poses[other].relative_to(poses[view]))
                for other in others
            )
        )

    def of(self, view: int) -> Array:
        """The distance along each ray, or zero."""
        poses, others, maps = self._site.poses, self._neighbours[view], [self.own(view)]
        for other in others:
            there = fusion.carried(self.own(other), poses[view].relative_to(poses[other]), CARRIED)
            worth = CARRIED_WORTH * self._looks_alike(there.inverse_depth, view, other).astype(np.float32)
            maps.append(there._replace(trust=there.trust.clip(0, 1.5) * worth))
        fused = fusion.consensus(maps)
        sound = (fused.trust > SOUND) & (
            self._denied(fused.inverse_depth, view, others) < (1 + 2 * fused.trust) / 3
        )
        inverse_depth = fused.inverse_depth * sound * self._colours(view)[1]
        return inverted(inverse_depth)
