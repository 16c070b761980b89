"""How often a pose is right, doubted, or wrong without a warning; and whether its confidence says so."""

import itertools
from typing import Any

from sccm.runtime.matching.confidence import DOUBTFUL, RIGHT_DEGREES
from sccm.trainer.evaluation.tally import share

OVERLAPS = (0, 0.03, 0.1, 0.3, 0.6, 1)
CONFIDENCES = (0, 0.3, 0.5, 0.7, 0.9, 1)
Row = dict[str, Any]


def outcome(row: Row) -> str:
    if row["refused"]:
        return "refused"
    if row["pose_confidence"] is not None and row["pose_confidence"] < DOUBTFUL:
        return "doubted"
    return "right" if row["pose"] < RIGHT_DEGREES else "wrong"


def _bands(rows: list[Row], key: str, edges: tuple[float, ...]) -> list[tuple[Row, list[Row]]]:
    """The rows in each band that has any. The last band includes its upper edge."""
    known = [row for row in rows if row[key] is not None]
    bands = (
        (
            {"from": low, "to": high},
            [row for row in known if low <= row[key] and (row[key] < high or high == edges[-1])],
        )
        for low, high in itertools.pairwise(edges)
    )
    return [(band | {"pairs": len(inside)}, inside) for band, inside in bands if inside]


def by_overlap(rows: list[Row]) -> list[Row]:
    return [
        band
        | {
            name: share(sum(outcome(row) == name for row in inside), len(inside))
            for name in ("right", "doubted", "refused", "wrong")
        }
        for band, inside in _bands(rows, "overlap", OVERLAPS)
    ]


def calibration(rows: list[Row]) -> list[Row]:
    return [
        band
        | {
            "mean_confidence": share(sum(row["pose_confidence"] for row in inside), len(inside)),
            "within_5_degrees": share(sum(row["pose"] < RIGHT_DEGREES for row in inside), len(inside)),
        }
        for band, inside in _bands(rows, "pose_confidence", CONFIDENCES)
    ]
