"""What speaks for a pose and what against it, as numbers. Support alone cannot tell: a look-alike has the most."""

import math
from collections.abc import Sequence

import numpy as np

from sccm.base.fitted import Evidence
from sccm.geometry.pose import Motion, looseness
from sccm.geometry.sphere import length, ray_grid, turned
from sccm.geometry.warp import Warp
from sccm.runtime.matching.coarse_pass import CoarsePass, support_of
from sccm.runtime.matching.weighted_matches import AGREE_DEGREES, DISAGREE_DEGREES, WeightedMatches
from sccm.runtime.options import INLIER_DEGREES

__all__ = ["NOTHING", "Evidence", "weigh", "worth_of"]

TIGHT_DEGREES = 0.25
NOTHING = 0.002  # a share of the corners that chance matches reach


def worth_of(share: float) -> float:
    """How many independent matches a share of a picture's corners counts for."""
    return 10 + 1000 * float(share)


def _log(value: float, floor: float = NOTHING) -> float:
    return math.log(value + floor)


def _against(motion: Motion, matches: list[WeightedMatches]) -> tuple[int, Evidence]:
    """Which set of matches agrees most; and what all the passes found that a rival pose would have to explain."""
    regions = ray_grid(6, 12).reshape(-1, 3)
    maps = []
    for part in matches:
        degrees, region = motion.errors(part.rays_a, part.rays_b), (part.rays_a @ regions.T).argmax(1)
        sides = degrees < AGREE_DEGREES, degrees > DISAGREE_DEGREES
        maps.append([np.bincount(region, part.weights * side, len(regions)) for side in sides])
    agreeing, dissenting = np.swapaxes(maps, 0, 1)
    explained, rival = agreeing.max(0), dissenting.sum(1).max()
    lost = (dissenting.max(0) - explained).clip(0).sum()
    return int(agreeing.sum(1).argmax()), {
        "support_of_all_looks": _log(explained.sum()),
        "support_unguided": _log(agreeing[0].sum()),
        "rival": rival / (rival + agreeing.sum(1).max() + NOTHING),
        "regions_of_rivals": lost / (lost + explained.sum() + NOTHING),
    }


def _in_favour(motion: Motion, matches: WeightedMatches) -> Evidence:
    weights = matches.agreeing(motion)
    support = weights.sum() + 1e-9
    purity = support / (matches.weights.sum() + 1e-6)
    parallax = np.degrees(length(turned(matches.rays_a, motion.rotation.T) - matches.rays_b))
    least, usual, most = (
        np.quantile(parallax, [0.15, 0.5, 0.9], weights=weights, method="inverted_cdf")
        if weights.any()
        else (0, 0, 0)
    )
    loose = (
        looseness(motion, matches.rays_a, matches.rays_b, AGREE_DEGREES, worth_of(support))
        if weights.any()
        else 30
    )
    return {
        "support": _log(support),
        "purity": purity,
        "dissent": _log(max(1 - purity, 0), 0.02),
        "tightness": matches.agreeing(motion, TIGHT_DEGREES).sum() / support,
        "one_sidedness": float(
            max(length(weights @ matches.rays_a), length(weights @ matches.rays_b)) / support
        ),
        "unlikeness": weights @ matches.unlikeness / support,
        "least_parallax": _log(least, 0.5),
        "usual_parallax": _log(usual, 0.5),
        "most_parallax": _log(most, 0.5),
        "looseness": _log(min(loose, 30), 0.05),
        "is_rotation": motion.translation is None,
    }


def weigh(motion: Motion, passes: Sequence[CoarsePass], final: Warp | None = None) -> Evidence:
    """From the passes run so far, and from the `final` warp once there is one. It runs no network."""
    matches = [(coarse_pass, part) for coarse_pass in passes for part in coarse_pass.aligned_matches()]
    best, against = _against(motion, [part for _, part in matches])
    (coarse_pass, supporting), (a, b) = matches[best], passes[0].views
    unmatched = coarse_pass.drawn[1]
    fitting, certain = (
        support_of(final, a, b, given, INLIER_DEGREES["standard"]) if final else 0 for given in (motion, None)
    )
    rest = {
        "unmatched": unmatched.unmatched,
        "unmatched_and_unlike": _log(unmatched.unlike, 0.02),
        "unmatched_though_promised": unmatched.despite_coarse
        / (unmatched.despite_coarse + supporting.weights.sum() + NOTHING),
        "coarse_support": _log(support_of(coarse_pass.coarse, a, b, motion, DISAGREE_DEGREES)),
        "symmetry": min(a.half_turn_likeness, b.half_turn_likeness),
        "was_guided": any(coarse_pass.guided for coarse_pass in passes),
        "is_final": final is not None,
        "final_purity": fitting / (certain + NOTHING),
        "final_support": _log(fitting) - _log(0),
    }
    return {name: float(value) for name, value in (_in_favour(motion, supporting) | against | rest).items()}
