"""Leaving out what is fixed to the camera: a vehicle, a rider, a tripod, a logo."""

import functools
from dataclasses import dataclass

import numpy as np

from sccm.geometry import rigid
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, degrees_between, ray_grid, rotate, turned
from sccm.geometry.triangulation import inverse_depth_of
from sccm.geometry.warp import Warp
from sccm.runtime.matching.coarse_pass import masked
from sccm.runtime.matching.static_regions import ROWS, StaticRegions, find_static_regions
from sccm.runtime.matching.views import View

SAME_TURN_DEGREES = 1.5
EXPLAINED_DEGREES = 0.6
FAR_CERTAINTY = 0.5
SHORT_STEP = 0.6  # camera heights. After a longer one, all that is near has moved.
VISIBLE_DEGREES = 3.0  # a smaller shift may pass for standing still
NEARER = np.array([0.4, 0.8, 1.3, 2])  # than the floor, which furniture is
LEAST_CELLS = 100


@dataclass(frozen=True)
class EgoCandidates:
    """What stands still in a pair. The search does without it, and the pose then says what was scenery."""

    a: View
    b: View
    still: StaticRegions

    @staticmethod
    def between(a: View, b: View) -> "EgoCandidates | None":
        still = find_static_regions((a.pixels(ROWS), b.pixels(ROWS)), (a.valid(ROWS), b.valid(ROWS)))
        return EgoCandidates(a, b, still) if still else None

    @property
    def cells(self) -> Array:
        return np.asarray(self.still.body | self.still.others)

    @functools.cached_property
    def views(self) -> tuple[View, View]:
        """Without all the candidates."""
        return self._without(self.cells)

    def _without(self, cells: Array) -> tuple[View, View]:
        in_b = rotate(cells.view(np.uint8), self.still.rotation, nearest=True).view(bool)
        return self.a.without(cells), self.b.without(in_b)

    def _body(self, warp: Warp, motion: Motion) -> Array:
        """After a short step indoors, the floor and what stands on it hardly move either."""
        if motion.translation is None or not self.still.body.any():
            return self.still.body
        small, rays = warp.thinned(ROWS // 2), ray_grid(ROWS // 2, ROWS)
        inverse_depth, sines = inverse_depth_of(rays, small.rays, motion)
        known = (
            (small.certainty > FAR_CERTAINTY)
            & (sines > 0.3)
            & (motion.errors(rays, small.rays) < 2 * EXPLAINED_DEGREES)
        )
        down = self.a.down.astype(np.float32)
        if (overhead := known & (rays @ down < -0.6)).sum() < LEAST_CELLS:
            return self.still.body
        # A ceiling is about as far as the floor, and so gives the step in camera heights. The sky does not.
        step = float(np.median(inverse_depth[overhead]))
        if not 0.5 * np.quantile(inverse_depth[known], 0.8) < step < SHORT_STEP:
            return self.still.body
        still = turned(rays, self.still.rotation.T)
        rays = rays - motion.ahead * (step * (rays @ down).clip(0))[..., None] * NEARER[:, None, None, None]
        untold = degrees_between(rays @ motion.rotation.T, still).min(0) < VISIBLE_DEGREES
        return self.still.body_without(untold.repeat(2, 0).repeat(2, 1))

    def _fixed(self, warp: Warp, motion: Motion | None) -> Array:
        """The cells that cannot be scenery, given how the scenery moved."""
        if motion is None:
            return self.cells
        body = self._body(warp, motion)
        if rigid.rotation_degrees(motion.rotation, self.still.rotation) < SAME_TURN_DEGREES:
            return body & (motion.translation is not None)
        # Parallax can undo a turn, and after a short step the floor shifts as if the camera had tilted.
        rays = ray_grid(ROWS, 2 * ROWS)
        explained = motion.errors(rays, turned(rays, self.still.rotation.T)) < EXPLAINED_DEGREES
        body, others = (
            part & ((part & explained).sum() < 0.8 * part.sum()) for part in (body, self.still.others)
        )
        return np.asarray(body | others)

    def resolved(self, warp: Warp, motion: Motion | None) -> tuple[Warp, tuple[View, View] | None]:
        """The search's warp with what was scenery after all put back, and the views without the rest, if any."""
        fixed = self._fixed(warp, motion)
        if np.array_equal(fixed, self.cells):
            return warp, self.views
        far = Warp.of_rotation(self.still.rotation, warp.rows, FAR_CERTAINTY)
        views = self._without(fixed) if fixed.any() else None
        return warp.where(self.cells & ~fixed, masked(far, *(views or (self.a, self.b)))), views
