"""Reconstructing posed scenes, and scoring the result against their truth."""

import json
import time
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from sccm.base.files import write_bytes
from sccm.base.machine import peak_megabytes
from sccm.base.progress import say
from sccm.geometry import rigid
from sccm.geometry.depth import FAR
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, dot, length, to_uv, unit
from sccm.products.geojson import GEOJSON
from sccm.products.jpeg_tags import with_tags
from sccm.reconstruction import reconstruct
from sccm.runtime.reading.decoding import opened
from sccm.runtime.reading.gps import Fix
from sccm.runtime.reading.panorama import Placement
from sccm.sfm.adjusting.alignment import to_degrees, to_metres
from sccm.sfm.reading.image_files import natural
from sccm.trainer.scenes import PosedScene, View, read_scenes

OFF_METRES = 0.25
ORIGIN, ALTITUDE = (48.85, 2.35), 35.0  # of a scene's own origin, once it has fixes
NOISE = (3.0, 5.0, 3.0)  # metres east, down and north
FAR_SHARE, FAR_METRES = 0.05, (30, 300)
_TO_MAP = rigid.yaw(35) @ np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])  # a rendered scene has z up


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


def with_fixes(scene: PosedScene, folder: Path) -> None:
    """Copies its pictures, with noisy GPS fixes of which some are far off."""
    rng, count = np.random.default_rng(0), len(scene.views)
    places = np.array([_TO_MAP @ view.pose.centre for view in scene.views]) + rng.normal(0, NOISE, (count, 3))
    far = rng.choice(count, round(FAR_SHARE * count), replace=False)
    places[far] += unit(rng.normal(0, [1, 0.3, 1], (len(far), 3))) * rng.uniform(*FAR_METRES, (len(far), 1))
    for view, degrees, down in zip(scene.views, to_degrees(places, ORIGIN), places[:, 1], strict=True):
        fix = Fix(degrees[0], degrees[1], ALTITUDE - down)
        with opened(view.image, view.image.name) as picture:
            tagged = with_tags(view.image.read_bytes(), fix, None, None, picture.size, Placement())
        write_bytes(folder / view.image.name, tagged)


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


def _map_scores(views: dict[str, View], out: Path) -> dict[str, float]:
    """Of the positions as they are delivered, with no alignment to the truth."""
    features = json.loads((out / GEOJSON).read_text())["features"]
    features.sort(key=lambda feature: natural(feature["properties"]["name"]))
    about = [feature["properties"] for feature in features]
    found = to_metres(np.array([feature["geometry"]["coordinates"][::-1] for feature in features]), ORIGIN)
    found[:, 1] = [ALTITUDE - each["altitude"] for each in about]
    poses = [views[each["name"]].pose for each in about]
    true = np.array([_TO_MAP @ pose.centre for pose in poses])
    headings = 180 * to_uv(np.array([_TO_MAP @ pose.rotation[2] for pose in poses]))[:, 0]
    turns = np.abs(([each["heading"] for each in about] - headings + 180) % 360 - 180)
    steps = np.abs(length(np.diff(found, axis=0)) / length(np.diff(true, axis=0)) - 1)
    return {
        "median m on the map": float(np.median(length(found - true))),
        "worst m": float(length(found - true).max()),
        "median heading error": float(np.median(turns)),
        "median step error": float(np.median(steps)),
        "steps within 2 %": float((steps < 0.02).mean()),
    }


def _score(scene: PosedScene, out: Path, dense: bool, gps: bool) -> dict[str, Any]:
    pictures = out.with_name(f"{out.name}-pictures") if gps else scene.folder
    if gps:
        with_fixes(scene, pictures)
    views, start = {view.image.name: view for view in scene.views}, time.process_time()
    height = float(np.median([view.pose.centre[2] for view in scene.views])) if dense else None
    report = reconstruct(pictures, out, dense=dense, camera_height=height)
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
    if gps and any(report.origins):
        row |= _map_scores(views, out)
    return row | (_depth_scores(views, out, fits[0][1]) if dense and fits else {}) | cost


def measure(folder: Path, out: Path, dense: bool, gps: bool = False) -> dict[str, dict[str, Any]]:
    """With `dense`, the floor must be at z = 0, as it is in rendered buildings."""
    rows = {}
    for scene in read_scenes(folder):
        say(f"Reconstructing {scene.folder.name}")
        rows[scene.folder.name] = _score(scene, out / scene.folder.name, dense, gps)
    return rows
