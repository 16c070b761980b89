"""Single matches: carried by the warp, searched for along their lines, then sharpened on the uploads' own pixels."""

import numpy as np

from sccm.geometry.patches import sharpen
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array
from sccm.geometry.stereo import rematched_points
from sccm.geometry.warp import Warp
from sccm.runtime.matching.sampling import Matches
from sccm.runtime.matching.views import View
from sccm.runtime.parallel import map_for


def carried(a: View, b: View, warp: Warp, rays_a: Array) -> Matches:
    if not len(rays_a):
        return Matches(rays_a, rays_a, np.zeros(0, np.float32))
    rays_b, certainty = warp.at(rays_a)
    return Matches(
        rays_a, rays_b, certainty.clip(0, 1) * (a.panorama.covers(rays_a) & b.panorama.covers(rays_b))
    )


def _moved(b: View, matches: Matches, rays_b: Array, certainty: Array) -> Matches:
    """A match without certainty stays, and so does one that would move under a mask."""
    moves = (matches.confidence > 0) & b.panorama.covers(rays_b)
    return Matches(
        matches.rays_a,
        np.where(moves[:, None], rays_b, matches.rays_b),
        np.where(moves, certainty, matches.confidence),
    )


def searched(a: View, b: View, motion: Motion | None, matches: Matches) -> Matches:
    if not (motion and a.backend.spec.align_rows and matches.confidence.any()) or motion.translation is None:
        return matches
    rays_b, certainty = rematched_points((a.line_grey, b.line_grey), *matches, motion, map_for(a.backend))
    return _moved(b, matches, rays_b, certainty)


def polished(a: View, b: View, warp: Warp, matches: Matches) -> Matches:
    if not matches.confidence.any():
        return matches
    count = max(len(a.greys), len(b.greys))
    levels = [
        (a.greys[min(level, len(a.greys) - 1)], b.greys[min(level, len(b.greys) - 1)])
        for level in range(count)
    ]
    rays_b = sharpen(levels, warp, matches.rays_a, matches.rays_b, map_for(a.backend))
    return _moved(b, matches, rays_b, matches.confidence)
