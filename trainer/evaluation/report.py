"""An evaluation as a table for people, and as JSON and plots on disk."""

from pathlib import Path
from typing import Any

import numpy as np

from sccm.base.errors import InputError, require
from sccm.base.files import atomic, read_stamped, write_json
from sccm.base.tables import markdown
from sccm.trainer.evaluation.bootstrap import check_same_pairs
from sccm.trainer.evaluation.tally import mean_cloud, pose_auc

VERSION = 1
REPORT = "report.json"


def _bands(rows: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    return {
        f"{row['from']} to {row['to']}" if "to" in row else f"from {row['from']}": {
            name: value for name, value in row.items() if name not in ("from", "to")
        }
        for row in rows
    }


def table(results: dict[str, Any]) -> str:
    quality = results["protocol"]["quality"]
    tables = {
        f"{len(results['by_pair'])} pairs": {
            results.get("scored", "pixels"): results["pixels"],
            "area-weighted": results["area_weighted"],
        },
        "Pose": {quality: results["pose"]},
        **{
            title: {quality: cloud}
            for title, key in (
                ("Reconstruction", "reconstruction"),
                ("Reconstruction, ungated", "reconstruction_ungated"),
            )
            if (cloud := results.get(key)) and cloud["pairs"]
        },
        "Latitude": _bands(results["by_latitude"]),
        "Longitude": _bands(results["by_longitude"]),
        "Certainty": _bands(results["calibration"]),
        "Overlap": _bands(results.get("by_overlap", [])),
        "Pose confidence": _bands(results.get("pose_calibration", [])),
        "Stage": results["by_stage"],
        "Tilt": results["by_tilt"],
        "Unrelated": {quality: results["unrelated"]} if "unrelated" in results else {},
    }
    measured = (
        (title, rows)
        for title, rows in tables.items()
        if any(value is not None for row in rows.values() for value in row.values())
    )
    return "\n\n".join(markdown(title, rows) for title, rows in measured)


def common_table(runs: dict[str, dict[str, Any]]) -> str:
    """Table 3: every run on the pairs that all of them reconstruct."""
    check_same_pairs(list(runs.values()))
    if old := [name for name, run in runs.items() if "reconstruction" not in run["by_pair"][0]]:
        raise InputError(f"{old[0]} does not hold each pair's reconstruction. Evaluate it again.")
    columns = zip(*(run["by_pair"] for run in runs.values()), strict=True)
    shared = [rows for rows in columns if all(row["reconstruction"] for row in rows)]
    if not shared:
        raise InputError("No pair has enough certain matches in every run. Leave out the weakest run.")
    table = {
        name: pose_auc(np.array([row["pose"] for row in rows]))
        | mean_cloud([row["reconstruction"] for row in rows])
        for name, rows in zip(runs, zip(*shared, strict=True), strict=True)
    }
    return markdown("Common pairs", table)


def write(results: dict[str, Any], folder: Path) -> None:
    write_json(folder / REPORT, results)
    figure = require("matplotlib.figure", "train").Figure((12, 3.6), layout="constrained")
    curves = {
        f"Absolute {name} (degrees)": [
            ((row["from"] + row["to"]) / 2, row["pck1"]) for row in results[f"by_{name}"]
        ]
        for name in ("latitude", "longitude")
    }
    curves["Certainty"] = [(row["from"] + 0.05, row["within_1_degree"]) for row in results["calibration"]]
    if results["by_tilt"]:
        tilted = {0.0: results["pixels"]} | {float(lean): row for lean, row in results["by_tilt"].items()}
        curves["Added tilt (degrees)"] = [(lean, tilted[lean]["pck1"]) for lean in sorted(tilted)]
    for axes, (label, points) in zip(figure.subplots(1, len(curves)), curves.items(), strict=True):
        axes.plot(*zip(*points, strict=True), marker="o")
        axes.set(xlabel=label, ylabel="Share within 1 degree", ylim=(0, 1))
        axes.grid(alpha=0.3)
    with atomic(folder / "plots.png") as scratch:
        figure.savefig(scratch)


def read(path: Path) -> dict[str, Any]:
    return read_stamped(path / REPORT if path.is_dir() else path, "evaluation", VERSION)
