"""Rendering scenes into a dataset folder: seeded, parallel and resumable."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from sccm.base.errors import InputError
from sccm.base.files import atomic, read_stamped
from sccm.base.machine import usable_cores
from sccm.base.progress import say, track
from sccm.geometry.rigid import Pose
from sccm.trainer import scenes
from sccm.trainer.floor_plan import FloorPlan
from sccm.trainer.render import assets, buildings, cameras, indoor, outdoor, vehicles
from sccm.trainer.render.homes.shoot import shoot_home
from sccm.trainer.render.library import Library
from sccm.trainer.render.scene import Scene
from sccm.trainer.render.tracer import Tracer

SPLITS = ("train", "val", "test")
OUTDOOR_SHARE, WIDE_OUTDOOR_SHARE = 0.42, 0.62
WIDE_STEPS = (2.5, 1.8)  # what a wide scene multiplies the least and the greatest step by
CLOSE_STEPS = (0.15, 0.2)
WALK_STEP = 1.5
DRIVE_METRES = 7  # of street for each view
KINDS = ("any", "close", "buildings", *buildings.BUILDERS, "drive", "home", "detailed_home")


@dataclass(frozen=True)
class Recipe:
    seed: int = 0
    rows: int = 512
    views: int = 6
    assets: Path | None = None
    walk: bool = False  # views in order along a street or through a building, instead of scattered
    wide: bool = False  # views about twice as far apart, and more often outdoors
    kind: str = "any"

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"The kind must be one of {', '.join(KINDS)}.")
        if self.kind != "any" and (
            self.wide or (self.walk and self.kind in ("close", "drive", "home", "detailed_home"))
        ):
            raise InputError(f"The kind {self.kind} places its own cameras. Leave out --walk and --wide.")

    def noted(self) -> dict[str, object]:
        noted = vars(self) | {"assets": self.assets is not None}
        for key in ("wide", "kind"):
            if noted[key] == getattr(Recipe, key):
                del noted[key]  # stored scenes may lack the key
        return noted


@functools.cache
def _library(folder: Path | None) -> Library:
    return Library(folder)


def stage(recipe: Recipe, split: str, index: int) -> tuple[Tracer, list[Pose]]:
    """A scene and its cameras. Splits draw from separate random streams, so they share no scene."""
    return stage_with_plan(recipe, split, index)[:2]


def stage_with_plan(recipe: Recipe, split: str, index: int) -> tuple[Tracer, list[Pose], FloorPlan | None]:
    rng = np.random.default_rng([recipe.seed, SPLITS.index(split), index])
    while True:
        scene = Scene(rng, _library(recipe.assets))
        if recipe.kind in ("home", "detailed_home"):
            # A house is more often too cramped to shoot than a flat is, so each try keeps to its storeys.
            if home := shoot_home(scene, recipe.kind == "detailed_home", index % 2):
                return home
            continue
        if recipe.walk and recipe.kind == "any":
            outdoor.build(scene, recipe.views * WALK_STEP)
            tracer = Tracer(scene)
            return tracer, cameras.walk(rng, recipe.views, WALK_STEP, tracer.can_stand), None
        if recipe.kind == "drive":
            outdoor.build(scene, DRIVE_METRES * recipe.views)
            tracer = Tracer(scene)
            poses = cameras.drive(rng, recipe.views, tracer.can_stand)
        elif recipe.kind in ("any", "close"):
            is_outdoors = scene.chance(WIDE_OUTDOOR_SHARE if recipe.wide else OUTDOOR_SHARE)
            roaming = outdoor.build(scene) if is_outdoors else indoor.build(scene)
            if recipe.wide or recipe.kind == "close":
                steps = np.multiply(roaming.step, WIDE_STEPS if recipe.wide else CLOSE_STEPS)
                roaming = replace(roaming, step=tuple(steps))
            tracer = Tracer(scene)
            poses = cameras.roam(rng, roaming, recipe.views, tracer.can_stand)
        else:
            in_turn = buildings.MIX[index % len(buildings.MIX)]
            areas = buildings.build(scene, in_turn if recipe.kind == "buildings" else recipe.kind)
            tracer = Tracer(scene)
            poses = (cameras.stroll if recipe.walk else cameras.tripods)(
                rng, areas, recipe.views, tracer.can_stand
            )
        if len(poses) == recipe.views:
            return tracer, poses, None


def render_scene(recipe: Recipe, root: Path, split: str, index: int) -> None:
    tracer, poses, plan = stage_with_plan(recipe, split, index)
    rng = np.random.default_rng([recipe.seed, SPLITS.index(split), index, 1])
    vehicle = vehicles.build(rng, _library(recipe.assets), recipe.rows) if recipe.kind == "drive" else None
    with atomic(scene_folder(recipe, root, split, index)) as folder:
        folder.mkdir()
        views, depths = [], []
        for number, pose in enumerate(poses):
            picture, depth = tracer.photograph(pose, recipe.rows)
            if vehicle:
                picture, depth = vehicle.carrying(rng, picture, depth)
            name = f"{number:03}"
            Image.fromarray(picture).save(folder / f"{name}.jpg", quality=93)
            np.save(folder / f"{name}.npy", depth.astype(np.float16))
            views.append(scenes.describe_view(f"{name}.jpg", f"{name}.npy", pose))
            depths.append(scenes.thumbnail(depth))
        near = [(a, b) for a in range(len(poses)) for b in range(a + 1, min(a + 8, len(poses)))]
        truth = {"floor_plan": plan.stored()} if plan else {}
        pairs = scenes.measure_pairs(depths, poses, plan.links if plan else near)
        scenes.write_manifest(folder, views, pairs, recipe=recipe.noted(), **truth)


def scene_folder(recipe: Recipe, root: Path, split: str, index: int) -> Path:
    return root / split / f"{recipe.seed}-{index:05}"


def _recipe_of(manifest: Path) -> object:
    return read_stamped(manifest, "scene", scenes.VERSION).get("recipe")


def render_split(recipe: Recipe, root: Path, split: str, indices: range, workers: int = 1) -> None:
    """Render those of the numbered scenes that are not in `root/split` yet."""
    if split not in SPLITS:
        raise InputError(f"The split must be one of {', '.join(SPLITS)}.")
    folders = {index: scene_folder(recipe, root, split, index) for index in indices}
    missing = [index for index, folder in folders.items() if not folder.exists()]
    for folder in filter(Path.exists, folders.values()):
        if (made_with := _recipe_of(folder / scenes.MANIFEST)) != recipe.noted():
            raise InputError(
                f"{folder} was made with other settings ({made_with}). Choose another folder or seed."
            )
    render, label = functools.partial(render_scene, recipe, root, split), f"Rendering {split}"
    if workers == 1 or len(missing) < 2:
        list(track(map(render, missing), label, len(missing)))
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), cv2.setNumThreads, (1,))
    try:
        list(track(pool.map(render, missing), label, len(missing)))
    finally:
        pool.shutdown(cancel_futures=True)


def gathered_assets() -> Path | None:
    if any(assets.default_folder().glob("[!.]*")):
        return assets.default_folder()
    say("Rendering with procedural shapes and textures only. 'sccm data assets' gathers better ones.")
    return None


def render_for_training(
    root: Path, count: int, rank: int, processes: int, kind: str = "any", rows: int = Recipe.rows
) -> Recipe | None:
    """This process's share of `count` training scenes and of a few for validation.

    A folder that holds the user's own scenes is left alone, and gives no recipe.
    """
    manifests = (
        path for levels in ("", "[!.]*/", "*/[!.]*/") for path in root.glob(levels + scenes.MANIFEST)
    )
    if any(_recipe_of(path) is None for path in manifests):
        return None
    recipe = Recipe(rows=rows, assets=gathered_assets(), kind=kind)
    workers = max(1, usable_cores() // processes)
    for split, scenes_wanted in (("val", min(40, -(-count // 10))), ("train", count)):
        render_split(recipe, root, split, range(rank, scenes_wanted, processes), workers)
    return recipe
