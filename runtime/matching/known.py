"""The warps both ways between two views whose pose is known."""

from sccm.geometry.pose import Motion
from sccm.geometry.warp import Warp
from sccm.runtime.matching import search
from sccm.runtime.matching.coarse_pass import run_coarse_pass
from sccm.runtime.matching.effort import Effort
from sccm.runtime.matching.refining import merged, sharpened
from sccm.runtime.matching.views import View
from sccm.runtime.options import Quality
from sccm.runtime.timing import Stopwatch

FOR_DEPTH = Effort(tiles_magnified=0)


def both_ways(a: View, b: View, motion: Motion, quality: Quality) -> tuple[Warp, Warp]:
    watch = Stopwatch()
    if a.backend.spec.guided:
        passes = search.guided_passes(a, b, motion, watch)
        backwards = [coarse_pass.reversed() for coarse_pass in passes]
    else:
        passes, backwards = (
            [run_coarse_pass(one, other, (one.level, other.level), watch)] for one, other in ((a, b), (b, a))
        )
    there, back = merged(passes, motion, watch), merged(backwards, motion.inverse(), watch)
    if quality == "fast":
        return there, back
    return (
        sharpened(a, b, there, motion, watch, effort=FOR_DEPTH)[0],
        sharpened(b, a, back, motion.inverse(), watch, effort=FOR_DEPTH)[0],
    )
