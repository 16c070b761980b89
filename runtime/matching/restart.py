"""A second start for the aligner, where a warp is in doubt: a few matches on a wall say where the rest of it goes."""

from sccm.base.spec import START_STRIDE
from sccm.geometry.planes import planar_warp
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, resize
from sccm.geometry.warp import Warp
from sccm.runtime.matching import stages
from sccm.runtime.matching.coarse_pass import masked
from sccm.runtime.matching.views import View
from sccm.runtime.timing import Stopwatch

RESTART_DOUBT = 0.25  # with less of what is wanted uncertain, planes are not tried


def restarted(a: View, b: View, warp: Warp, motion: Motion, wanted: Array, watch: Stopwatch) -> Warp:
    """`wanted` is a small map of shares."""
    rows = a.backend.spec.rows
    with watch("search"):
        is_doubted = (wanted * (1 - resize(warp.certainty, len(wanted)))).sum() >= RESTART_DOUBT
        if not (start := is_doubted and planar_warp(warp, motion, rows=rows // START_STRIDE)):
            return warp
    with watch("align"):
        found = stages.refine(a.backend, a.pixels(rows), b.pixels(rows), start, rows)
        return warp.or_else(masked(found, a, b), motion)
