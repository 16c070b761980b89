"""The pose of a warp, from matches where certainty is high and A has corners. Those on plain walls share their errors."""

from typing import NamedTuple

from sccm.geometry.pose import Motion, estimate_motion, refine_motion
from sccm.geometry.sphere import Array, resize
from sccm.geometry.warp import Warp
from sccm.runtime.matching.evidence import worth_of
from sccm.runtime.matching.sampling import Matches, sample_matches
from sccm.runtime.matching.views import View
from sccm.runtime.options import INLIER_DEGREES, Quality

POSE_MATCHES, POLISHED_MATCHES, ROUGH_MATCHES = 2000, 1200, 600
LEAST_POLISHED = 150
POLISHED_DEGREES = (0.4, 0.3, 0.2, 0.15, 0.1, 0.1)


class PoseMatches(NamedTuple):
    matches: Matches
    worth: float  # how many independent ones they count for


def _drawn(a: View, warp: Warp, count: int, seed: int) -> PoseMatches:
    matches = sample_matches(warp, count, seed, sharpness=4, preference=a.cornerness)
    return PoseMatches(matches, worth_of((resize(warp.certainty, 32) ** 2).mean()))


def rough_pose(a: View, warp: Warp, start: Motion | None) -> Motion | None:
    (rays_a, rays_b, _), worth = _drawn(a, warp, ROUGH_MATCHES, 0)
    return estimate_motion(rays_a, rays_b, INLIER_DEGREES["standard"], start=start, worth=worth)


def fit_pose(
    a: View, warp: Warp, start: Motion | None, quality: Quality, seed: int
) -> tuple[Motion | None, PoseMatches | None]:
    """The pose, and its matches if they are worth polishing."""
    drawn = _drawn(a, warp, POSE_MATCHES if quality == "fast" else POLISHED_MATCHES, seed)
    motion = estimate_motion(
        drawn.matches.rays_a,
        drawn.matches.rays_b,
        INLIER_DEGREES[quality],
        seed,
        start=start,
        worth=drawn.worth,
    )
    return motion, None if quality == "fast" or motion is None or motion.translation is None else drawn


def polished_pose(motion: Motion, drawn: PoseMatches, rays_b: Array) -> Motion:
    """A guided warp echoes the error of the pose that guided it. Matches polished on the pixels do not."""
    if (found := (rays_b != drawn.matches.rays_b).any(1)).sum() < LEAST_POLISHED:
        return motion
    rays_a = drawn.matches.rays_a[found].astype(float)
    return refine_motion(motion, rays_a, rays_b[found].astype(float), POLISHED_DEGREES, drawn.worth)
