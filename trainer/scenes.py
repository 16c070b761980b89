"""The on-disk dataset: a folder a scene, of posed RGB-D panoramas (docs/training.md)."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from sccm.base.errors import InputError
from sccm.base.files import read_stamped, stamp, write_json
from sccm.geometry.depth import overlap
from sccm.geometry.rigid import Pose, is_rotation
from sccm.geometry.sphere import Array

VERSION = 1
MANIFEST = "scene.json"
Pair = tuple[int, int, float]  # two views and their overlap


@dataclass(frozen=True)
class View:
    image: Path
    depth: Path
    pose: Pose
    mask: Path | None = None
    depth_scale: float = 1.0  # metres a stored unit

    def read_depth(self) -> Array:
        """Radial metres as float32: 0 unknown, infinity the sky."""
        try:
            if self.depth.suffix.lower() == ".npy":
                stored = np.load(self.depth, allow_pickle=False)
            else:
                stored = cv2.imdecode(np.fromfile(self.depth, np.uint8), cv2.IMREAD_UNCHANGED)
        except (OSError, ValueError, EOFError, cv2.error) as error:
            raise InputError(f"{self.depth} cannot be read: {error}") from error
        if stored is None or stored.ndim != 2:
            raise InputError(f"{self.depth} is not a depth map. Save a 2-D .npy or a one-channel 16-bit PNG.")
        metres = np.asarray(
            cv2.multiply(stored, self.depth_scale, dtype=cv2.CV_32F)
            if stored.dtype == np.float16
            else stored * self.depth_scale,
            np.float32,
        )
        return np.asarray(np.fmax(metres, 0, out=metres))


@dataclass(frozen=True)
class PosedScene:
    folder: Path
    views: list[View]
    pairs: list[Pair]


Spot = tuple[PosedScene, int]  # one of a scene's views


def measure_pairs(
    depths: Sequence[Array], poses: Sequence[Pose], candidates: Iterable[tuple[int, int]] | None = None
) -> list[Pair]:
    if candidates is None:
        candidates = itertools.combinations(range(len(poses)), 2)
    return [
        (a, b, round(overlap(depths[a], depths[b], poses[b].relative_to(poses[a])), 4)) for a, b in candidates
    ]


def thumbnail(depth: Array, rows: int = 256) -> Array:
    """Enough of a depth map to measure overlap with."""
    return np.asarray(cv2.resize(depth, (2 * rows, rows), interpolation=cv2.INTER_NEAREST_EXACT))


def describe_view(image: str, depth: str, pose: Pose, **more: Any) -> dict[str, Any]:
    motion = {"rotation": pose.rotation.tolist(), "translation": pose.translation.tolist()}
    return {"image": image, "depth": depth, **motion, **more}


def write_manifest(folder: Path, views: list[dict[str, Any]], pairs: list[Pair], **more: Any) -> None:
    write_json(folder / MANIFEST, {**stamp("scene", VERSION), **more, "views": views, "pairs": pairs})


def _read_view(folder: Path, entry: dict[str, Any]) -> View:
    pose = Pose(np.array(entry["rotation"], float), np.array(entry["translation"], float))
    if (
        not is_rotation(pose.rotation)
        or pose.translation.shape != (3,)
        or not np.isfinite(pose.translation).all()
    ):
        raise ValueError(
            f"{entry['image']} needs a 3x3 rotation of determinant 1 and 3 numbers of translation"
        )
    mask = folder / entry["mask"] if entry.get("mask") else None
    view = View(
        folder / entry["image"], folder / entry["depth"], pose, mask, float(entry.get("depth_scale", 1))
    )
    for path in (view.image, view.depth, view.mask):
        if path and not path.is_file():
            raise ValueError(f"{path} does not exist")
    return view


def read_scene(folder: Path) -> PosedScene:
    manifest = read_stamped(folder / MANIFEST, "scene", VERSION)
    try:
        views = [_read_view(folder, entry) for entry in manifest["views"]]
        pairs = [(int(a), int(b), float(share)) for a, b, share in manifest.get("pairs", ())]
        if any(not 0 <= index < len(views) for pair in pairs for index in pair[:2]):
            raise ValueError(f"a pair names a view outside 0 to {len(views) - 1}")
    except KeyError as error:
        raise InputError(f"{folder / MANIFEST} lacks the key {error}. See docs/training.md.") from error
    except (TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST}: {error}. See docs/training.md.") from error
    if "pairs" not in manifest:
        pairs = measure_pairs([thumbnail(view.read_depth()) for view in views], [view.pose for view in views])
    return PosedScene(folder, views, pairs)


def read_scenes(folder: Path) -> list[PosedScene]:
    """The scenes in `folder`, or the one that it is."""
    found = [folder / MANIFEST] if (folder / MANIFEST).exists() else sorted(folder.glob(f"[!.]*/{MANIFEST}"))
    if not found:
        raise InputError(f"{folder} holds no scene: expected {folder}/NAME/{MANIFEST}. See docs/training.md.")
    return [read_scene(path.parent) for path in found]


def pairs_within(scenes: list[PosedScene], overlap: tuple[float, float]) -> list[tuple[PosedScene, int, int]]:
    low, high = overlap
    pairs = [(scene, a, b) for scene in scenes for a, b, share in scene.pairs if low <= share <= high]
    if not pairs:
        raise InputError(
            f"No pair in {scenes[0].folder.parent} overlaps by {low} to {high}. Widen the range, and check that "
            "poses go from world to camera (x right, y down, z forward) in the unit of the depth."
        )
    return pairs


def choose_pairs(
    scenes: list[PosedScene], overlap: tuple[float, float], count: int | None
) -> list[tuple[PosedScene, int, int]]:
    """The same sample every time; all the pairs if `count` is None."""
    pairs = pairs_within(scenes, overlap)
    return [pairs[index] for index in sorted(np.random.default_rng(0).permutation(len(pairs))[:count])]


def unrelated_pairs(scenes: list[PosedScene], count: int) -> list[tuple[Spot, Spot]]:
    """Views of two different scenes, the same sample every time."""
    rng, pairs = np.random.default_rng(0), []
    for _ in range(count):
        chosen = (scenes[index] for index in rng.choice(len(scenes), 2, replace=False))
        a, b = ((scene, int(rng.integers(len(scene.views)))) for scene in chosen)
        pairs.append((a, b))
    return pairs
