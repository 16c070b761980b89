"""The paired bootstrap of supplement D: pairs are resampled, the same ones for both runs."""

from typing import Any

import numpy as np

from sccm.base.errors import InputError
from sccm.base.files import stamp
from sccm.base.tables import markdown
from sccm.geometry.sphere import Array


def _ratios(report: dict[str, Any]) -> tuple[list[str], Array, Array]:
    """Each measure's name, and its numerator and denominator for each pair."""
    rows = report["by_pair"]
    sums = np.array([[*row["sums"].values(), max(0, 1 - row["pose"] / 5)] for row in rows], float)
    counts = np.array([[row["pixels"]] * len(row["sums"]) + [1] for row in rows], float)
    return [*rows[0]["sums"], "pose_auc5"], sums, counts


def compare(baseline: dict[str, Any], other: dict[str, Any], resamples: int = 10_000) -> dict[str, Any]:
    if [row["pair"] for row in baseline["by_pair"]] != [row["pair"] for row in other["by_pair"]]:
        raise InputError(
            "The two runs scored different pairs. Evaluate both on one folder with the same options."
        )
    (names, *first), (_, *second) = _ratios(baseline), _ratios(other)
    count, rng = len(baseline["by_pair"]), np.random.default_rng(0)

    def values(weights: Array) -> Array:
        return np.array(
            [weights @ sums / np.maximum(weights @ counts, 1) for sums, counts in (first, second)]
        )

    draws = (np.bincount(rng.integers(count, size=count), minlength=count) for _ in range(resamples))
    differences = np.array([np.diff(values(weights), axis=0)[0] for weights in draws])
    measures = {}
    for name, (before, after), drawn in zip(
        names, values(np.ones(count)).T.tolist(), differences.T, strict=True
    ):
        low, high = np.quantile(drawn, [0.025, 0.975]).tolist()
        wins = float((drawn < 0 if name == "mae" else drawn > 0).mean())
        measures[name] = {
            "baseline": before,
            "other": after,
            "difference": after - before,
            "low": low,
            "high": high,
            "wins": wins,
        }
    return stamp("comparison", 1) | {"pairs": count, "resamples": resamples, "measures": measures}


def table(comparison: dict[str, Any]) -> str:
    return markdown(f"{comparison['pairs']} pairs, 95 % interval", comparison["measures"])
