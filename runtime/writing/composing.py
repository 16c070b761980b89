"""Putting a match into the terms of the uploads."""

from typing import Any

import numpy as np

from sccm.geometry.sphere import quick_uv
from sccm.geometry.warp import Warp
from sccm.runtime.matching.correspondence import Correspondence
from sccm.runtime.matching.sampling import Matches
from sccm.runtime.options import INLIER_DEGREES, Options
from sccm.runtime.reading.panorama import Panorama
from sccm.runtime.timing import Stopwatch
from sccm.runtime.verdicts import OPEN_SEAM
from sccm.runtime.writing.result import MatchResult


def compose(
    a: Panorama,
    b: Panorama,
    found: Correspondence,
    backward: Warp | None,
    matches: Matches,
    points: Matches | None,
    options: Options,
    watch: Stopwatch,
) -> MatchResult:
    rays_a, rays_b, certainty = matches
    more: dict[str, Any] = {
        "inliers": np.zeros(0, bool),
        "pose_confidence": found.confidence,
        "warnings": (*found.warnings, *[OPEN_SEAM] * (a.has_open_seam or b.has_open_seam)),
        "fov_a": a.fov,
        "fov_b": b.fov,
    }
    if motion := found.motion:
        inliers = motion.errors(rays_a, rays_b) < INLIER_DEGREES[options.quality]
        more |= {"inliers": inliers, "rotation": motion.rotation, "translation": motion.translation}
    if options.dense:
        more |= {"warp": quick_uv(found.warp.rays), "certainty": found.warp.certainty}
    if backward:
        more |= {"warp_ba": quick_uv(backward.rays), "certainty_ba": backward.certainty}
    if points:
        more |= {"points_b": b.to_pixels(points.rays_b), "points_certainty": points.confidence}
    pixels = a.to_pixels(rays_a), b.to_pixels(rays_b)
    return MatchResult(
        found.status, found.score, rays_a, rays_b, *pixels, certainty, **more, timings=watch.seconds
    )
