"""Error statistics in constant memory."""

from typing import Any

import numpy as np

from sccm.geometry.sphere import Array, cell_centres, row_areas

THRESHOLDS = (0.35, 0.5, 1, 3, 5)
QUANTILES = {"median": 0.5, "p75": 0.75, "p90": 0.9, "p95": 0.95, "p99": 0.99}
BINS_PER_DEGREE = 100
LATITUDE_BAND, LONGITUDE_BAND = 15, 30
CERTAINTY_BINS = 10
F_SCORE_METRES = (0.05, 0.1, 0.2)
PAIR_EDGES = np.geomspace(0.005, 180, 81)  # of each pair's own histogram, for the median's bootstrap
POSE_DEGREES = (1, 5, 10, 20)


def share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


class Histogram:
    """Weighted angular errors. Quantiles are exact to a bin, everything else exactly."""

    def __init__(self) -> None:
        self._weights, self._sum = np.zeros(180 * BINS_PER_DEGREE + 1), 0.0

    def add(self, degrees: Array, weights: Array | None = None) -> None:
        bins = (degrees.astype(float) * BINS_PER_DEGREE).astype(int).clip(0, len(self._weights) - 1)
        self._weights += np.bincount(bins, weights, len(self._weights))
        self._sum += float((degrees if weights is None else degrees * weights).sum(dtype=float))

    def summary(self) -> dict[str, float | None]:
        below = np.cumsum(self._weights)
        total = below[-1]
        values = {
            f"pck{limit}": share(below[round(limit * BINS_PER_DEGREE) - 1], total) for limit in THRESHOLDS
        }
        values["mae"] = share(self._sum, total)
        for name, quantile in QUANTILES.items():
            values[name] = (
                float(np.searchsorted(below, quantile * total) + 0.5) / BINS_PER_DEGREE if total else None
            )
        return values


class Bands:
    """PCK at 1 degree and MAE, by absolute latitude or longitude in A."""

    def __init__(self, limit: int, step: int) -> None:
        self._limit, self._step, self._sums = limit, step, np.zeros((3, limit // step))

    def add(self, degrees: Array, valid: Array, axis: int) -> None:
        """`axis` is the one that the bands do not divide."""
        band = (np.abs(cell_centres(valid.shape[1 - axis])) * self._limit // self._step).astype(int)
        for sums, values in zip(self._sums, (valid, valid & (degrees < 1), valid * degrees), strict=True):
            sums += np.bincount(band, values.sum(axis, dtype=float), len(sums))

    def summary(self) -> list[dict[str, Any]]:
        return [
            {
                "from": index * self._step,
                "to": (index + 1) * self._step,
                "pck1": share(hits, count),
                "mae": share(total, count),
            }
            for index, (count, hits, total) in enumerate(self._sums.T)
        ]


class DenseTally:
    """Pixels pooled over all pairs, as in the paper."""

    def __init__(self) -> None:
        self.plain, self.by_area = Histogram(), Histogram()
        self._latitude, self._longitude = Bands(90, LATITUDE_BAND), Bands(180, LONGITUDE_BAND)
        self._calibration = np.zeros((2, CERTAINTY_BINS))

    def add(self, degrees: Array, covisible: Array, certainty: Array, has_depth: Array) -> None:
        """All are (H, W). Calibration counts occluded pixels too: being sure of one is no excuse."""
        self.plain.add(degrees[covisible])
        self.by_area.add(
            degrees[covisible], np.broadcast_to(row_areas(len(degrees))[:, None], degrees.shape)[covisible]
        )
        self._latitude.add(degrees, covisible, 1)
        self._longitude.add(degrees, covisible, 0)
        bins = (certainty[has_depth] * CERTAINTY_BINS).astype(int).clip(0, CERTAINTY_BINS - 1)
        self._calibration += [
            np.bincount(bins, weights, CERTAINTY_BINS) for weights in (None, degrees[has_depth] < 1)
        ]

    def summary(self) -> dict[str, Any]:
        pixels = self._calibration[0].sum()
        return {
            "pixels": self.plain.summary(),
            "area_weighted": self.by_area.summary(),
            "by_latitude": self._latitude.summary(),
            "by_longitude": self._longitude.summary(),
            "calibration": [
                {
                    "from": index / CERTAINTY_BINS,
                    "share_of_pixels": share(count, pixels),
                    "within_1_degree": share(hits, count),
                }
                for index, (count, hits) in enumerate(self._calibration.T)
            ],
        }


def pair_histogram(degrees: Array) -> list[int]:
    return list(np.histogram(degrees.clip(PAIR_EDGES[0], PAIR_EDGES[-1]), PAIR_EDGES)[0].tolist())


def median_of(histogram: Array) -> float:
    below = np.r_[0, np.cumsum(histogram)]
    return float(np.exp(np.interp(below[-1] / 2, below, np.log(PAIR_EDGES))))


def mean_cloud(clouds: list[dict[str, float] | None]) -> dict[str, float]:
    """Each measure's mean over the pairs that have a reconstruction."""
    found = [cloud for cloud in clouds if cloud]
    names = found[0] if found else ()
    return {name: float(np.mean([cloud[name] for cloud in found])) for name in names} | {"pairs": len(found)}


def pose_auc(errors: Array) -> dict[str, float]:
    """The area under the recall curve up to each limit, as a share."""
    return {f"auc{limit}": float((1 - errors / limit).clip(0).mean()) for limit in POSE_DEGREES}
