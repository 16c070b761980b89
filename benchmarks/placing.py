"""Reconstructing posed scenes, and scoring the result against their truth."""

import json
import time
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from sccm.base.machine import peak_megabytes
from sccm.base.progress import say
from sccm.geometry.depth import FAR
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, dot, length
from sccm.reconstruction import reconstruct
from sccm.trainer.scenes import PosedScene, View, read_scenes

OFF_METRES = 0.25


def fit_to_truth(found: list[Pose], true: list[Pose]) -> tuple[Array, float]:
    """Each view's metres from its true place, and the scale, under the similarity that most of them agree with."""
    ours, theirs = (np.array([pose.centre for pose in poses]) for poses in (found, true))
    turns = np.array([right.rotation.T @ pose.rotation for pose, right in zip(found, true, strict=True)])

    def misses(weights: Array) -> tuple[Array, float]:
        x, y = (part - np.average(part, 0, weights) for part in (ours, theirs))
        x = Rotation.from_matrix(turns).mean(weights).apply(x)
        scale = abs(weights @ dot(x, y) / (weights @ dot(x, x) + 1e-12))
        return length(scale * x - y), float(scale)

    pairs = (
        np.bincount(np.random.default_rng(seed).choice(len(ours), 2, False), None, len(ours))
        for seed in range(200)
    )
    metres, scale = min(map(misses, pairs), key=lambda fit: float(fit[0].clip(0, 2 * OFF_METRES).sum()))
    for _ in range(10):
        metres, scale = misses(1 / (1 + (metres / OFF_METRES) ** 2) ** 2)
    return metres, scale


def _depth_scores(views: dict[str, View], out: Path, scale: float) -> dict[str, float]:
    """Over all the scene's views, so one that is not in the largest group counts as having no depth."""
    errors, wanted = [], 0
    for name, view in views.items():
        path = out / "depth" / f"{name}.npy"
        found = np.load(path) * scale if path.exists() else np.zeros((256, 512))
        true = cv2.resize(view.read_depth(), found.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
        wanted += int((known := (true > 0) & (true < FAR)).sum())
        errors.append(np.abs(found[known & (found > 0)] / true[known & (found > 0)] - 1))
    every = np.concatenate(errors)
    return {
        "with depth": len(every) / wanted,
        "median error": float(np.median(every)),
        "within 10 %": float((every < 0.1).mean()),
    }


def _score(scene: PosedScene, out: Path, dense: bool) -> dict[str, Any]:
    views, start = {view.image.name: view for view in scene.views}, time.process_time()
    height = float(np.median([view.pose.centre[2] for view in scene.views])) if dense else None
    report = reconstruct(scene.folder, out, dense=dense, camera_height=height)
    cost = {"CPU s an image": (time.process_time() - start) / len(views), "peak MB": round(peak_megabytes())}
    fits = [
        fit_to_truth(
            [Pose(np.array(pose["rotation"]), np.array(pose["translation"])) for pose in group.values()],
            [views[name].pose for name in group],
        )
        for group in json.loads((out / "poses.json").read_text())["groups"]
    ]
    metres = np.concatenate([[], *(fit[0] for fit in fits)])
    row: dict[str, Any] = {"views": len(views), "placed": len(metres), "groups": len(fits)}
    row |= {
        "over 25 cm off": int((metres > OFF_METRES).sum()),
        "overruled pairs": len(report.overruled_pairs),
    }
    if fits:
        row["median cm"] = 100 * float(np.median(metres))
    if fits and report.scales[0] != "none":
        row["length error"] = 1 / fits[0][1] - 1
    return row | (_depth_scores(views, out, fits[0][1]) if dense and fits else {}) | cost


def measure(folder: Path, out: Path, dense: bool) -> dict[str, dict[str, Any]]:
    """With `dense`, the floor must be at z = 0, as it is in rendered buildings."""
    rows = {}
    for scene in read_scenes(folder):
        say(f"Reconstructing {scene.folder.name}")
        rows[scene.folder.name] = _score(scene, out / scene.folder.name, dense)
    return rows
