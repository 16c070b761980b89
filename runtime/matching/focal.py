"""Estimating a photograph's focal length: the one at which its matches fit a pose best."""

import numpy as np

from sccm.geometry.pose import Motion, estimate_motion
from sccm.geometry.sphere import Array, unit
from sccm.runtime.matching.correspondence import correspond
from sccm.runtime.matching.effort import Effort
from sccm.runtime.matching.polishing import polished
from sccm.runtime.matching.sampling import sample_matches
from sccm.runtime.matching.views import View
from sccm.runtime.options import Options
from sccm.runtime.reading.photograph import with_focal
from sccm.runtime.timing import Stopwatch

GUESSES = (1.0, 0.6, 1.7)  # times the usual focal length
TRIED = np.exp(np.linspace(-0.55, 0.55, 23))
LEAST_MATCHES, ERROR_DEGREES = 40, 0.25
_EFFORT = Effort(
    planes=False, rivals=1, tiles_for_pose=1, tiles_for_rest=0, tiles_magnified=0, least_score=0.02
)


def _misfit(rays: Array, others: Array, factor: float, both: bool) -> float:
    """In the photograph's own pixels, or a longer lens would always fit better."""
    ours, theirs = unit(rays * [1, 1, factor]), unit(others * [1, 1, factor]) if both else others
    motion: Motion | None = estimate_motion(ours, theirs, 2 * ERROR_DEGREES / factor)
    errors = (
        motion.errors(ours, theirs) * factor ** (1 if both else 0.5) if motion else np.full(len(rays), 90)
    )
    return float(np.log1p((errors.clip(0, 3) / ERROR_DEGREES) ** 2).mean())


def _refocused(view: View, factor: float) -> View:
    lens = view.panorama.pinhole
    return (
        View(view.backend, with_focal(view.panorama, factor * lens.focal))
        if lens and not lens.is_known and factor != 1
        else view
    )


def with_estimated_focals(a: View, b: View, seed: int = 0) -> tuple[View, View]:
    """Two photographs that both lack one are taken to be of one camera."""
    unknown = [bool(view.panorama.pinhole and not view.panorama.pinhole.is_known) for view in (a, b)]
    if not any(unknown):
        return a, b
    for guess in GUESSES:
        first, second = (_refocused(view, guess) for view in ((a, b) if unknown[0] else (b, a)))
        found = correspond(first, second, Options(seed=seed, dense=False), Stopwatch(), False, effort=_EFFORT)
        matches = sample_matches(found.warp, 400, 0, sharpness=3, preference=first.cornerness)
        if found.motion and len(matches.rays_a) > LEAST_MATCHES:
            rays, others, _ = polished(first, second, found.warp, matches)
            factor = min(
                TRIED,
                key=lambda factor: (
                    _misfit(rays, others, factor, all(unknown)) + 0.2 * np.log(guess * factor) ** 2
                ),
            )
            return _refocused(a, float(guess * factor)), _refocused(b, float(guess * factor))
    return a, b
