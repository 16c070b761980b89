"""The pose of a warp, from matches where certainty is high and A has corners. Those on plain walls share their errors."""

from sccm.geometry.pose import Motion, estimate_motion, refine_motion
from sccm.geometry.sphere import resize
from sccm.geometry.warp import Warp
from sccm.runtime.matching.evidence import worth_of
from sccm.runtime.matching.polishing import polished
from sccm.runtime.matching.sampling import Matches, sample_matches
from sccm.runtime.matching.views import View
from sccm.runtime.options import INLIER_DEGREES, Quality

POSE_MATCHES, POLISHED_MATCHES, ROUGH_MATCHES = 2000, 1200, 600
LEAST_POLISHED = 150
POLISHED_DEGREES = (0.4, 0.3, 0.2, 0.15, 0.1, 0.1)


def _drawn(a: View, warp: Warp, count: int, seed: int) -> tuple[Matches, float]:
    """The matches, and how many independent ones they are worth."""
    matches = sample_matches(warp, count, seed, sharpness=4, preference=a.cornerness)
    return matches, worth_of((resize(warp.certainty, 32) ** 2).mean())


def rough_pose(a: View, warp: Warp, start: Motion | None) -> Motion | None:
    (rays_a, rays_b, _), worth = _drawn(a, warp, ROUGH_MATCHES, 0)
    return estimate_motion(rays_a, rays_b, INLIER_DEGREES["standard"], start=start, worth=worth)


def final_pose(
    a: View, b: View, warp: Warp, start: Motion | None, quality: Quality, seed: int
) -> Motion | None:
    """A guided warp echoes the error of the pose that guided it. Matches polished on the pixels do not."""
    matches, worth = _drawn(a, warp, POSE_MATCHES if quality == "fast" else POLISHED_MATCHES, seed)
    motion = estimate_motion(
        matches.rays_a, matches.rays_b, INLIER_DEGREES[quality], seed, start=start, worth=worth
    )
    if quality == "fast" or motion is None or motion.translation is None:
        return motion
    rays_b = polished(a, b, warp, matches).rays_b
    if (found := (rays_b != matches.rays_b).any(1)).sum() < LEAST_POLISHED:
        return motion
    return refine_motion(
        motion, matches.rays_a[found].astype(float), rays_b[found].astype(float), POLISHED_DEGREES, worth
    )
