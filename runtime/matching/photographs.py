"""A pair with an ordinary photograph in it: its dense match, its pose with its focal length, and how far to trust them."""

import math
from dataclasses import replace

import numpy as np

from sccm.base.fitted import Evidence
from sccm.geometry.pose import Motion, degrees_apart
from sccm.geometry.sphere import ray_grid
from sccm.geometry.warp import Warp
from sccm.runtime.calls import fitted
from sccm.runtime.matching.coarse_pass import masked
from sccm.runtime.matching.confidence import DOUBTFUL, HOPELESS, RIGHT_DEGREES
from sccm.runtime.matching.correspondence import find_correspondence
from sccm.runtime.matching.effort import FULL
from sccm.runtime.matching.focal import (
    ERROR_DEGREES,
    QUICK,
    Trial,
    best_trial,
    fitted_trial,
    free_sides,
    rays_at,
)
from sccm.runtime.matching.outcome import Correspondence
from sccm.runtime.matching.refining import full_rows, searched_along_lines
from sccm.runtime.matching.search import best_of, first_hypothesis, guided_passes
from sccm.runtime.matching.views import View
from sccm.runtime.options import Options
from sccm.runtime.reading.photograph import log_prior
from sccm.runtime.timing import Stopwatch

SETTLED_FOCAL = 0.08  # if the focal length moves by more than this share, the pair is matched once more
_EFFORT = replace(FULL, wide_baseline=False, line_search=False, least_score=0)


def _log(value: float, floor: float) -> float:
    return math.log(value + floor)


def _apart(one: Motion, other: Motion | None) -> float:
    return _log(min(degrees_apart(one, other), 30) if other else 30, 1)


def weigh_photograph(trial: Trial, earlier: Motion | None) -> Evidence:
    """`earlier` is the pose that the pair's first matches gave."""
    fit, photograph = trial.fit, trial.views[0 if trial.views[0].panorama.pinhole else 1].panorama
    lens = photograph.pinhole
    assert fit and lens
    agrees, is_step = fit.errors < ERROR_DEGREES, fit.motion.translation is not None
    extents = [np.linalg.eigvalsh(np.cov(rays.T, aweights=agrees + 1e-6))[1] ** 0.5 for rays in trial.rays]
    chance = min(max(trial.found.confidence or 0, 0.01), 0.99)
    surprise = (
        0 if lens.is_known else -log_prior(lens, photograph.size, np.array([fit.factor * lens.focal]))[0]
    )
    evidence = {
        "as_panoramas": math.log(chance / (1 - chance)),
        "certain": _log(trial.certain, 0.02),
        "sharp": _log(trial.sharp, 0.05),
        "dissent": _log(1 - agrees.mean(), 0.05),
        "noise": math.log(fit.noise),
        "extent": _log(min(extents), 0.01),
        "spread": _log(fit.spread, 0.5) * is_step,
        "rival": math.asinh(fit.rival) * is_step,
        "is_rotation": not is_step,
        "parallax_of_step": _log(min(fit.parallax, 5), 0.1) * is_step,
        "parallax_of_rotation": _log(fit.parallax, 0.02) * (not is_step),
        "unusual_lens": min(surprise, 6),
        "from_earlier": _apart(fit.motion, earlier),
        "from_search": _apart(fit.motion, trial.found.motion),
    }
    return {name: float(value) for name, value in evidence.items()}


def _at_its_focal(trial: Trial, views: tuple[View, View]) -> Warp:
    """The trial's warp, between the refocused views."""
    (a, b), warp, factor = trial.views, trial.found.warp, trial.fit.factor if trial.fit else 1.0
    (frees_a, frees_b), rays, certainty = free_sides(a, b), warp.rays, warp.certainty
    if frees_a:
        rays, certainty = warp.at(rays_at(a, ray_grid(*certainty.shape), 1 / factor))
    return masked(Warp(rays_at(b, rays, factor) if frees_b else rays, certainty.clip(0, 1)), *views)


def match_photographs(
    a: View, b: View, options: Options, watch: Stopwatch
) -> tuple[View, View, Correspondence]:
    """The two at their focal lengths, and what `find_correspondence` gives for panoramas."""
    seed, rows = int(options.seed) % 2**63, full_rows(a.backend.spec, options.quality)
    with watch("search"):
        first = best_trial(a, b, seed) if a.panorama.pinhole else best_trial(b, a, seed)
        earlier = first.fit.motion if first.fit else None
        earlier = earlier.inverse() if earlier and not a.panorama.pinhole else earlier
        a, b = first.refocused() if a.panorama.pinhole else first.refocused()[::-1]
    # So narrow a view needs the guided passes, whatever the quality.
    searching, effort = Options(seed=seed, dense=False), _EFFORT if options.quality == "standard" else QUICK

    def tried(a: View, b: View) -> Trial:
        found = find_correspondence(a, b, searching, watch, False, None, effort)
        with watch("pose"):
            return fitted_trial(a, b, found)

    trial = tried(a, b)
    if trial.fit and abs(math.log(trial.fit.factor)) > SETTLED_FOCAL:
        again = tried(*trial.refocused())
        earlier, trial = (trial.fit.motion, again) if again.support > trial.support / 2 else (earlier, trial)
    (a, b), found = trial.views, trial.found
    if not (fit := trial.fit):
        found = replace(found, confidence=min(found.confidence or 0, HOPELESS), weighed=(), to_polish=None)
        return a, b, found if found.motion and found.score >= FULL.least_score else found.refused(rows)
    evidence = weigh_photograph(trial, earlier)
    confidence = fitted(a.backend.spec, "photographs")(evidence)
    if is_open := fit.motion.translation is not None and fit.spread > RIGHT_DEGREES:
        confidence = min(confidence, 0.9 * DOUBTFUL)
    score, weighed = max(found.score, confidence), ((fit.motion, evidence),)
    if score < FULL.least_score:
        return a, b, replace(found, weighed=weighed).refused(rows)
    warp = _at_its_focal(trial, views := trial.refocused())
    if options.dense and options.quality == "standard":
        warp = searched_along_lines(*views, warp, fit.motion, watch)
    coarse = found.coarse
    if options.symmetric:  # the way back is made from coarse passes, which must be of these focal lengths
        coarse = (
            best_of(guided_passes(*views, fit.motion, watch), fit.motion)
            if a.backend.spec.guided
            else first_hypothesis(*views, "fast", watch, False, FULL)
        )
    return *views, Correspondence(
        warp, fit.motion, score, coarse, confidence, None, weighed, is_direction_open=is_open
    )
