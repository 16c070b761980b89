"""The models as COLMAP folders, poses, a point cloud and a plan."""

import shutil
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import Image

from sccm.base.files import atomic, stamp, write_json
from sccm.geometry import rigid
from sccm.geometry.colmap import cloud_of, pycolmap
from sccm.geometry.sphere import Array, unit
from sccm.runtime.writing.pointcloud import write_ply
from sccm.runtime.writing.report import BACKGROUND

PLAN_SIZE = 1400


def _registered(model: Any) -> list[Any]:
    return [model.image(number) for number in sorted(model.reg_image_ids())]


def _stand_upright(model: Any) -> None:
    """Turn the world so that y is the cameras' mean down."""
    down = unit(np.mean([image.cam_from_world().rotation.matrix()[1] for image in _registered(model)], 0))
    model.transform(pycolmap.Sim3d(1.0, pycolmap.Rotation3d(rigid.levelling(down)), np.zeros(3)))


def draw_plan(points: Array, colours: Array, cameras: Array, path: Path) -> None:
    """From above: x to the right, z up the page."""
    low, high = cameras.min(0), cameras.max(0)
    if len(points):
        low = np.minimum(low, np.quantile(points, 0.03, 0))
        high = np.maximum(high, np.quantile(points, 0.97, 0))
    scale = 0.9 * PLAN_SIZE / max((high - low)[::2].max(), 1e-9)

    def on_page(places: Array) -> list[list[int]]:
        page = (places - (low + high) / 2)[:, ::2] * [scale, -scale] + PLAN_SIZE / 2
        return list(page.clip(-10, PLAN_SIZE + 10).astype(int).tolist())

    plan = np.full((PLAN_SIZE, PLAN_SIZE, 3), BACKGROUND, np.uint8)
    for place, colour in zip(on_page(points), (60 + 0.76 * colours).tolist(), strict=True):
        cv2.circle(plan, place, 1, colour, -1, cv2.LINE_AA)
    for place in on_page(cameras):
        cv2.circle(plan, place, 7, BACKGROUND, -1, cv2.LINE_AA)
        cv2.circle(plan, place, 5, (255, 120, 60), -1, cv2.LINE_AA)
    with atomic(path) as scratch:
        Image.fromarray(plan).save(scratch)


def write_models(models: list[Any], out: Path) -> list[list[str]]:
    """As `write_groups`, for the models of `map_database`: stood upright, and with a plain plan."""
    for model in models:
        _stand_upright(model)
    groups = write_groups(models, out)
    if models:
        centres = np.array([image.projection_center() for image in _registered(models[0])])
        draw_plan(*cloud_of(models[0]), centres, out / "plan.png")
    return groups


def write_groups(models: list[Any], out: Path) -> list[list[str]]:
    """Replace the last run's outputs. The cloud shows the largest group. Returns each group's names."""
    groups = []
    with atomic(out / "sparse") as scratch:
        scratch.mkdir()
        for number, model in enumerate(models):
            (scratch / str(number)).mkdir()
            model.write(scratch / str(number))
            groups.append({image.name: _describe(image) for image in _registered(model)})
        shutil.rmtree(out / "sparse", ignore_errors=True)
    write_json(out / "poses.json", stamp("poses", 1) | {"groups": groups})
    if models:
        write_ply(out / "points.ply", *cloud_of(models[0]))
    else:
        for stale in ("points.ply", "plan.png"):
            (out / stale).unlink(missing_ok=True)
    return [list(group) for group in groups]


def _describe(image: Any) -> dict[str, Any]:
    pose = image.cam_from_world()
    parts = {
        "rotation": pose.rotation.matrix(),
        "translation": pose.translation,
        "centre": image.projection_center(),
    }
    return {name: values.tolist() for name, values in parts.items()}
