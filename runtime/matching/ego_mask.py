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
from sccm.runtime.matching.static_regions import ROWS, StaticRegions, connected_patches, find_static_regions
from sccm.runtime.matching.views import View

SAME_TURN_DEGREES = 1.5
EXPLAINED_DEGREES = 1.2
FAR_CERTAINTY = 0.5
SHORT_STEP = 0.6  # camera heights. After a longer one, all that is near has moved.
VEHICLE_STEP = 0.25  # outdoors. It comes out short where a vehicle hides most of the ground.
VISIBLE_DEGREES = 3.0  # a smaller shift may pass for standing still
NEARER = np.geomspace(0.8, 4, 7)  # than the floor, which furniture is
LEAST_CELLS = 100
RIDER_DEGREES = 35  # under the horizon. What rises from above this is a rider, if the step was long.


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

    def _step(self, warp: Warp, motion: Motion) -> tuple[float, bool]:
        """Its length in camera heights, or one if nothing tells it; and whether it was taken under a ceiling."""
        small, rays = warp.thinned(ROWS // 2), ray_grid(ROWS // 2, ROWS)
        inverse_depth, sines = inverse_depth_of(rays, small.rays, motion)
        known = (
            (small.certainty > FAR_CERTAINTY)
            & (sines > 0.3)
            & (motion.errors(rays, small.rays) < EXPLAINED_DEGREES)
        )
        downward, steps = rays @ self.a.down.astype(np.float32), []
        # What shows no parallax down there is more of the vehicle.
        if (ground := known & (downward > 0.2) & (inverse_depth > 0.02 * downward)).sum() >= LEAST_CELLS:
            steps.append(float(np.quantile(inverse_depth[ground] / downward[ground], 0.6)))
        # A ceiling is about as far as the floor, or twice as far. The sky is not.
        if (overhead := known & (downward < -0.6)).sum() >= LEAST_CELLS and (
            ceiling := float(np.median(inverse_depth[overhead]))
        ) > 0.5 * np.quantile(inverse_depth[known], 0.8):
            return min([*steps, 0.6 * ceiling]), True
        return min(steps, default=1.0), False

    def _body(self, warp: Warp, motion: Motion, explained: Array) -> Array:
        """Scenery hardly moves either if it is far, or lies along the step, or if the step is short."""
        if motion.translation is None or not self.still.body.any():
            return self.still.body
        (step, is_indoors), rays = self._step(warp, motion), ray_grid(ROWS // 2, ROWS)
        if step > VEHICLE_STEP and not is_indoors:
            return self.still.body
        downward = rays @ self.a.down.astype(np.float32)
        moved = rays - motion.ahead * (step * downward.clip(0))[..., None] * NEARER[:, None, None, None]
        untold = (
            degrees_between(moved @ motion.rotation.T, turned(rays, self.still.rotation.T)).min(0)
            < VISIBLE_DEGREES
        )
        untold |= explained[::2, ::2] & (downward < 0.25)  # at any distance
        # A vehicle's sides run along its way too, but it takes longer steps.
        body = self.still.body_without(
            untold.repeat(2, 0).repeat(2, 1), motion.ahead if step < SHORT_STEP else None
        )
        is_rider = body[round(ROWS * (0.5 + RIDER_DEGREES / 180))] & (step > SHORT_STEP)
        return np.asarray(body | (self.still.body & is_rider))

    def _fixed(self, warp: Warp, motion: Motion | None) -> Array:
        """The cells that cannot be scenery, given how the scenery moved."""
        if motion is None:
            return self.cells
        # Parallax can undo a turn, and after a short step the floor shifts as if the camera had tilted.
        rays = ray_grid(ROWS, 2 * ROWS)
        errors = motion.errors(rays, turned(rays, self.still.rotation.T))
        body = self._body(warp, motion, explained := errors < EXPLAINED_DEGREES)
        if rigid.rotation_degrees(motion.rotation, self.still.rotation) < SAME_TURN_DEGREES:
            return body & (motion.translation is not None)
        body = body & ((body & (errors < EXPLAINED_DEGREES / 2)).sum() < 0.8 * body.sum())
        others = [patch for patch in connected_patches(self.still.others) if explained[patch].mean() < 0.5]
        return np.asarray(np.any([body, *others], 0))

    def resolved(self, warp: Warp, motion: Motion | None) -> tuple[Warp, tuple[View, View] | None]:
        """The search's warp with what was scenery after all put back, and the views without the rest, if any."""
        fixed = self._fixed(warp, motion)
        if np.array_equal(fixed, self.cells):
            return warp, self.views
        far = Warp.of_rotation(self.still.rotation, warp.rows, FAR_CERTAINTY)
        views = self._without(fixed) if fixed.any() else None
        return warp.where(self.cells & ~fixed, masked(far, *(views or (self.a, self.b)))), views
