"""A panorama with what has been computed from it, so that nothing is computed twice."""

import functools

import cv2
import numpy as np

from sccm.base.spec import Backend
from sccm.geometry import rigid
from sccm.geometry.corners import cornerness
from sccm.geometry.sphere import Array, resize, row_areas
from sccm.geometry.verticals import find_down
from sccm.runtime.matching import stages
from sccm.runtime.reading.panorama import Panorama

MIN_LEAN_DEGREES = 6  # a smaller lean is not worth the blur of resampling


class View:
    def __init__(self, backend: Backend, panorama: Panorama) -> None:
        self.backend, self.panorama = backend, panorama
        self._features: dict[bool, stages.Features] = {}
        self._sizes: dict[int, Array] = {}

    def pixels(self, rows: int) -> Array:
        if rows not in self._sizes:
            self._sizes[rows] = resize(self.panorama.pixels, rows)
        return self._sizes[rows]

    @functools.cached_property
    def level(self) -> Array | None:
        """The rotation that stands it upright, by its tags or else its edges; None if it needs none."""
        down = self.panorama.down
        if down is None:
            down = find_down(self.pixels(self.backend.spec.rows), self.panorama.valid)
        return (
            None if down is None or down[1] > np.cos(np.radians(MIN_LEAN_DEGREES)) else rigid.levelling(down)
        )

    @functools.cached_property
    def is_blank(self) -> bool:
        grey = cv2.cvtColor(resize(self.pixels(self.backend.spec.rows), 128), cv2.COLOR_RGB2GRAY)
        curvature = np.abs(cv2.Laplacian(grey, cv2.CV_32F))
        if self.panorama.valid is not None:
            curvature *= cv2.erode(resize(self.panorama.valid.view(np.uint8), 128), np.ones((5, 5), np.uint8))
        return bool((curvature > 4).mean() < 0.002)

    @functools.cached_property
    def cornerness(self) -> Array:
        """0 to 1: how well the picture pins each cell in both directions."""
        return cornerness(self.pixels(self.backend.spec.rows))

    @functools.cached_property
    def coverage(self) -> float:
        """The share of the sphere that is neither masked nor cropped away."""
        valid = self.panorama.valid
        return (
            1.0 if valid is None else float(np.average(valid[:, ::8].mean(1), weights=row_areas(len(valid))))
        )

    def features(self, turn: Array | None) -> stages.Features:
        """Encoded after `turn`. The two that other pairs will ask for again are kept."""
        if turn is None or turn is self.__dict__.get("level"):
            if (key := turn is None) not in self._features:
                self._features[key] = self._encode(turn)
            return self._features[key]
        return self._encode(turn)

    def _encode(self, turn: Array | None) -> stages.Features:
        pixels = self.pixels(self.backend.spec.rows) if turn is None else self.panorama.pixels
        return stages.encode(self.backend, pixels, turn)
