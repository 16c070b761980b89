"""The paired bootstrap of supplement D: pairs are resampled, the same ones for every run."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sccm.base.errors import InputError
from sccm.base.files import stamp
from sccm.base.tables import markdown
from sccm.geometry.sphere import Array
from sccm.trainer.evaluation.tally import median_of

Report = dict[str, Any]
LOWER_IS_BETTER = ("mae", "median")
LEAST_SCENES = 10


def check_same_pairs(reports: Sequence[Report]) -> None:
    if len({tuple(row["pair"] for row in report["by_pair"]) for report in reports}) > 1:
        raise InputError("The runs scored different pairs. Evaluate all on one folder with the same options.")


def _measures(report: Report, with_median: bool) -> Callable[[Array], Array]:
    """A run's measures, given how often each pair counts."""
    rows = report["by_pair"]
    sums = np.array([[*row["sums"].values(), max(0, 1 - row["pose"] / 5)] for row in rows], float)
    counts = np.array([[row["pixels"]] * len(row["sums"]) + [1] for row in rows], float)
    histograms = np.array([row["histogram"] for row in rows] if with_median else [], float)
    return lambda weights: np.r_[
        weights @ sums / np.maximum(weights @ counts, 1),
        [median_of(weights @ histograms)] if with_median else [],
    ]


def _contrast(reports: Sequence[Report], shares: Sequence[float], resamples: int) -> dict[str, Any]:
    """The last run against a sum of the others."""
    check_same_pairs(reports)
    with_median = all("histogram" in report["by_pair"][0] for report in reports)
    *others, last = (_measures(report, with_median) for report in reports)
    names = [*reports[0]["by_pair"][0]["sums"], "pose_auc5", *["median"] * with_median]
    count, rng = len(reports[0]["by_pair"]), np.random.default_rng(0)

    def values(weights: Array) -> Array:
        return np.array([np.dot(shares, [measure(weights) for measure in others]), last(weights)])

    draws = (np.bincount(rng.integers(count, size=count), minlength=count) for _ in range(resamples))
    differences = np.array([np.diff(values(weights), axis=0)[0] for weights in draws])
    measures = {}
    for name, (before, after), drawn in zip(
        names, values(np.ones(count)).T.tolist(), differences.T, strict=True
    ):
        low, high = np.quantile(drawn, [0.025, 0.975]).tolist()
        wins = float((drawn < 0 if name in LOWER_IS_BETTER else drawn > 0).mean())
        measures[name] = {
            "baseline": before,
            "other": after,
            "difference": after - before,
            "low": low,
            "high": high,
            "wins": wins,
        }
    return stamp("comparison", 1) | {"pairs": count, "resamples": resamples, "measures": measures}


def compare(baseline: Report, other: Report, resamples: int = 10_000) -> dict[str, Any]:
    return _contrast([baseline, other], [1], resamples)


def interaction(cells: Sequence[Report], resamples: int = 10_000) -> dict[str, Any]:
    """Of runs with neither change, one, the other and both (supplement M). The baseline is what adding up predicts."""
    return _contrast(cells, [-1, 1, 1], resamples)


def table(comparison: dict[str, Any]) -> str:
    return markdown(f"{comparison['pairs']} pairs, 95 % interval", comparison["measures"])


def warning(report: Report) -> str | None:
    if (scenes := len({row["pair"].partition("/")[0] for row in report["by_pair"]})) >= LEAST_SCENES:
        return None
    return (
        f"Warning: these pairs come from only {scenes} scene{'s' * (scenes > 1)}. Pairs of one scene succeed and fail "
        f"together, so the intervals are too narrow to speak for other scenes. Evaluate on {LEAST_SCENES} or more."
    )
