"""Finding a photograph's focal length and which way up it is, by matching it as each in turn."""

from dataclasses import dataclass, replace

import numpy as np

from sccm.geometry.sphere import Array
from sccm.geometry.warp import Warp
from sccm.runtime.matching.coarse_pass import MIN_COVERAGE, run_coarse_pass, support_of
from sccm.runtime.matching.correspondence import find_correspondence
from sccm.runtime.matching.effort import Effort
from sccm.runtime.matching.focal_fit import FocalFit, fit_focal
from sccm.runtime.matching.outcome import Correspondence
from sccm.runtime.matching.polishing import polished
from sccm.runtime.matching.sampling import sample_matches
from sccm.runtime.matching.views import View
from sccm.runtime.options import Options
from sccm.runtime.reading.photograph import OTHER_DOWNS, log_prior, with_focal
from sccm.runtime.timing import Stopwatch

GUESSES = (1.0, 0.6, 1.7)  # times the likeliest focal length
LEAST_MATCHES, ERROR_DEGREES = 40, 0.25
DRAWN, MOST_FITTED = 600, 300
ENOUGH_SUPPORT = 0.1  # of the photograph. With less, other focal lengths and turns are tried.
MOST_RETRIES = 2
QUICK = Effort(planes=False, rivals=1, tiles_for_pose=1, tiles_for_rest=0, tiles_magnified=0, least_score=0)


def free_sides(a: View, b: View) -> tuple[bool, bool]:
    """Whose focal length is estimated. Two photographs share one factor, unless only one has a tag."""
    lenses = [view.panorama.pinhole for view in (a, b)]
    doubts = [0 if not lens or lens.is_known else 1 if lens.tagged else 2 for lens in lenses]
    return doubts[0] == max(doubts) > 0, doubts[1] == max(doubts) > 0


def refocused(view: View, factor: float) -> View:
    assert view.panorama.pinhole is not None
    return View(view.backend, with_focal(view.panorama, factor * view.panorama.pinhole.focal))


def rays_at(view: View, rays: Array, factors: Array | float) -> Array:
    """Where a photograph's rays lie if its focal length is so many times as long."""
    lens = view.panorama.pinhole
    assert lens is not None
    return lens.rays_of(lens.flat_of(rays) / factors)


@dataclass(frozen=True)
class Trial:
    """A pair as it was matched at one focal length, and the focal length and pose that its matches then give."""

    views: tuple[View, View]
    found: Correspondence
    fit: FocalFit | None = None
    rays: tuple[Array, Array] = (np.zeros((0, 3)), np.zeros((0, 3)))  # the matches of the fit
    certain: float = 0.0  # the share of the smaller picture that is matched
    sharp: float = 0.0  # the share of its matches that the pictures' own pixels bear out

    @property
    def support(self) -> float:
        return (
            self.certain * self.sharp * float(np.mean(self.fit.errors < ERROR_DEGREES)) if self.fit else 0.0
        )

    def refocused(self) -> tuple[View, View]:
        factor = self.fit.factor if self.fit else 1.0
        a, b = (
            refocused(view, factor) if is_free and factor != 1 else view
            for view, is_free in zip(self.views, free_sides(*self.views), strict=True)
        )
        return a, b


def _certain_share(warp: Warp, a: View, b: View) -> float:
    return min(
        1.0, support_of(warp, a, b) * MIN_COVERAGE / max(min(a.coverage, b.coverage, MIN_COVERAGE), 1e-4)
    )


def fitted_trial(a: View, b: View, found: Correspondence) -> Trial:
    drawn = sample_matches(found.warp, DRAWN, 0, sharpness=3, preference=a.cornerness)
    if len(drawn.rays_a) < LEAST_MATCHES:
        return Trial((a, b), found)
    rays_b = polished(a, b, found.warp, drawn).rays_b
    is_sharp = (rays_b != drawn.rays_b).any(1)
    kept = np.flatnonzero(is_sharp | (is_sharp.sum() < LEAST_MATCHES))[:MOST_FITTED]
    rays, free = (drawn.rays_a[kept].astype(float), rays_b[kept].astype(float)), free_sides(a, b)
    # Errors are measured in a panorama, if there is one.
    order = slice(None, None, 1 if a.panorama.pinhole else -1)

    def at(factors: Array) -> tuple[Array, Array, Array]:
        first, second = [
            rays_at(view, side, factors[:, None, None]) if is_free else np.tile(side, (len(factors), 1, 1))
            for view, side, is_free in zip((a, b), rays, free, strict=True)
        ][order]
        return first, second, factors ** bool(free[1] and a.panorama.pinhole)

    lens = (a if free[0] else b).panorama.pinhole
    size = (a if free[0] else b).panorama.size
    prior = (lambda factors: log_prior(lens, size, factors * lens.focal)) if lens and any(free) else None
    if a.panorama.pinhole:
        fit = fit_focal(at, prior, found.motion)
    elif fit := fit_focal(at, prior, found.motion and found.motion.inverse()):
        fit = replace(fit, motion=fit.motion.inverse())
    return Trial((a, b), found, fit, rays, _certain_share(found.warp, a, b), float(is_sharp.mean()))


def _tried(a: View, b: View, seed: int) -> Trial:
    options = Options(seed=seed, dense=False)
    return fitted_trial(a, b, find_correspondence(a, b, options, Stopwatch(), False, effort=QUICK))


def coarse_support(a: View, b: View) -> float:
    coarse_pass = run_coarse_pass(a, b, (a.level, b.level), Stopwatch(), align=False)
    return _certain_share(coarse_pass.coarse, a, b)


def best_trial(a: View, b: View, seed: int = 0) -> Trial:
    """A must be a photograph. If little of it is matched, it may be a wide or a long lens's, or lie on its side."""
    best = _tried(a, b, seed)
    if best.support >= ENOUGH_SUPPORT or a.is_blank or b.is_blank:
        return best
    free = free_sides(a, b)
    others = [(View(a.backend, replace(a.panorama, down=down)), b) for down in OTHER_DOWNS] + [
        (refocused(a, guess) if free[0] else a, refocused(b, guess) if free[1] else b)
        for guess in GUESSES[1:] * any(free)
    ]
    supports = [coarse_support(*views) for views in others]
    for at in np.argsort(supports)[::-1][:MOST_RETRIES]:
        if best.support < ENOUGH_SUPPORT and supports[at] > best.support:
            best = max(best, _tried(others[at][0], others[at][1], seed), key=lambda trial: trial.support)
    return best


def with_estimated_focals(a: View, b: View, seed: int = 0) -> tuple[View, View]:
    """Two photographs that both lack one are taken to be of one camera."""
    if not any(free_sides(a, b)):
        return a, b
    return (
        best_trial(a, b, seed).refocused() if a.panorama.pinhole else best_trial(b, a, seed).refocused()[::-1]
    )
