"""From a coarse warp to the final one: the aligner runs from several starts, and each region keeps the surest."""

import numpy as np

from sccm.geometry.floor import find_floor
from sccm.geometry.layer import far_layer
from sccm.geometry.planes import planar_warp
from sccm.geometry.pose import Motion, estimate_motion
from sccm.geometry.sphere import Array, look
from sccm.geometry.warp import Warp
from sccm.geometry.window import Window
from sccm.runtime.matching import search, stages
from sccm.runtime.matching.sampling import sample_matches
from sccm.runtime.matching.views import View
from sccm.runtime.options import INLIER_DEGREES, Quality
from sccm.runtime.timing import Stopwatch

PLANE_MATCHES = 600
HOLD_DEGREES = 1.5
LAYER_LEAD = 0.15  # where neither is sure, a layer is the worse guess


class _Refiner:
    def __init__(self, a: View, b: View, watch: Stopwatch) -> None:
        self.a, self.b, self.watch = a, b, watch
        self.low, self.high = a.backend.spec.align_rows

    @property
    def down(self) -> Array:
        return np.array([0, 1, 0]) if self.a.level is None else np.asarray(self.a.level[1])

    def aligned(self, start: Warp, rows: int, full_size: bool = False, guide: Motion | None = None) -> Warp:
        a, b = self.a, self.b
        with self.watch("align"):
            found = stages.align(a.backend, a.pixels(rows), b.pixels(rows), start, rows, full_size, guide)
            return search.masked(found, a, b)

    def aligned_ahead(self, starts: list[Warp], motion: Motion, around: Warp) -> Warp:
        """The part of A that faces B, aligned on a magnified picture. The rest is `around`'s.

        What lies ahead is larger in B, so a small error in A is a large one there.
        """
        a, b, rows = self.a, self.b, self.high
        with self.watch("align"):
            window = Window.towards(motion.ahead, self.down)
            picture = look(a.pixels(rows), window.rays(rows))
            cells, sharp = (
                window.rays(rows // stride) for stride in (stages.START_STRIDE, stages.SHARP_START_STRIDE)
            )
            best, *others = (
                stages.align(
                    a.backend, picture, b.pixels(rows), Warp(*start.at(sharp)), rows, False, motion, cells
                )
                for start in starts
            )
            for other in others:
                best = best.or_else(other)
            return search.masked(window.pasted(best, around), a, b)

    def with_background(self, warp: Warp, motion: Motion) -> Warp:
        """Mends far things that a nearer one dragged along."""
        with self.watch("search"):
            layer = far_layer(warp.resized(self.low // 4), motion)
        found = self.aligned(layer, self.high, True, motion)
        with self.watch("align"):
            return warp.or_else(found, lead=LAYER_LEAD)

    def motion_of(self, warp: Warp, quality: Quality) -> Motion | None:
        """None unless there is a baseline."""
        with self.watch("search"):
            rays_a, rays_b, _ = sample_matches(
                warp, PLANE_MATCHES, 0, sharpness=4, preference=self.a.cornerness
            )
            motion = estimate_motion(rays_a, rays_b, INLIER_DEGREES[quality])
            return motion if motion and motion.translation is not None else None

    def floor(self, motion: Motion) -> Array | None:
        a, b = self.a, self.b
        with self.watch("search"):
            pictures = a.pixels(self.high), b.pixels(self.high)
            return find_floor(pictures, (a.panorama.valid, b.panorama.valid), motion, self.down)

    def planes(self, warp: Warp, motion: Motion, floor: Array | None) -> Warp | None:
        with self.watch("search"):
            return planar_warp(warp, motion, floor, self.low // 2)

    def held(self, warp: Warp, motion: Motion) -> Warp:
        """Only starts are held to the epipolar lines, so the aligner can still follow what moved."""
        with self.watch("align"):
            return warp.resized(min(warp.rows, self.low)).held_to(motion, HOLD_DEGREES)

    def with_parallax(self, warp: Warp, rough: Motion) -> Warp:
        near = search.near_field(self.a, self.b, warp, rough, self.watch)
        warp = self.aligned(warp, self.low)
        if near:
            warp = warp.or_else(self.aligned(near, self.low))
        if not (motion := self.motion_of(warp, "fast")):
            return self.aligned(warp, self.high, True)
        floor = self.floor(motion) if near else None
        if planar := self.planes(warp, motion, floor):
            warp = warp.or_else(self.aligned(planar, self.low), motion)
        warp = self.aligned(self.held(warp, motion), self.high, True)
        motion = self.motion_of(warp, "standard") or motion
        # Only from here on are passes guided: a guided warp echoes the motion's error, which would then stay.
        if near:
            warp = self.with_background(warp, motion)
        starts = [self.held(warp, motion)]
        if near and (planar := self.planes(warp, motion, floor)):
            starts.append(planar)
        return self.aligned_ahead(starts, motion, warp)


def refine(a: View, b: View, warp: Warp, motion: Motion | None, quality: Quality, watch: Stopwatch) -> Warp:
    """`motion` is the search's rough pose, if there was a search."""
    if not a.backend.spec.align_rows:
        return warp
    refiner = _Refiner(a, b, watch)
    if quality == "fast":
        return refiner.aligned(warp, refiner.low, True)
    if motion and motion.translation is not None:
        return refiner.with_parallax(warp, motion)
    if motion:  # a better start than a guess, where there is nothing to see
        warp = Warp(Warp.of_rotation(motion.rotation, warp.rows).rays, warp.certainty)
    return refiner.aligned(refiner.aligned(warp, refiner.low), refiner.high, True)
