"""The on-disk dataset: a folder a scene, of posed panoramas with depth or tie points (docs/training.md)."""

import functools
import itertools
import math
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
from sccm.trainer.ties import Ties

VERSION = 2
MANIFEST = "scene.json"
TIE_DEPTH_ROWS = 256
Pair = tuple[int, int, float]  # two views and their overlap, which is not a number if nothing tells it


def read_depth(path: Path, scale: float = 1.0) -> Array:
    """Radial metres as float32: 0 unknown, infinity the sky."""
    try:
        if path.suffix.lower() == ".npy":
            stored = np.load(path, allow_pickle=False)
        else:
            stored = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    except (OSError, ValueError, EOFError, cv2.error) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    if stored is None or stored.ndim != 2:
        raise InputError(f"{path} is not a depth map. Save a 2-D .npy or a one-channel 16-bit PNG.")
    metres = np.asarray(
        cv2.multiply(stored, scale, dtype=cv2.CV_32F) if stored.dtype == np.float16 else stored * scale,
        np.float32,
    )
    return np.asarray(np.fmax(metres, 0, out=metres))


@dataclass(frozen=True)
class View:
    image: Path
    depth: Path | None
    pose: Pose
    mask: Path | None = None
    depth_scale: float = 1.0  # metres a stored unit
    ties: Path | None = None

    def read_ties(self) -> Ties:
        return Ties.read(self.ties) if self.ties else Ties.none()

    def read_depth(self) -> Array:
        """Its depth map, or else the little that its tie points tell."""
        return (
            read_depth(self.depth, self.depth_scale) if self.depth else self.read_ties().depth(TIE_DEPTH_ROWS)
        )


@dataclass(frozen=True)
class PosedScene:
    folder: Path
    views: list[View]
    pairs: list[Pair]
    place: str | None = None  # scenes of one place may show the same things

    def is_unrelated_to(self, other: "PosedScene") -> bool:
        return self is not other and (self.place is None or self.place != other.place)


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


def overlaps(views: Sequence[View], candidates: Iterable[tuple[int, int]]) -> list[Pair]:
    """By depth where both views have it, and else by tie points."""
    depth_of = functools.cache(lambda at: thumbnail(views[at].read_depth()))
    ties_of = functools.cache(lambda at: views[at].read_ties())

    def share(a: int, b: int) -> float:
        if views[a].depth and views[b].depth:
            return overlap(depth_of(a), depth_of(b), views[b].pose.relative_to(views[a].pose))
        return ties_of(a).overlap(ties_of(b)) if views[a].ties or views[b].ties else math.nan

    return [(a, b, round(share(a, b), 4)) for a, b in candidates]


def describe_view(image: str, depth: str | None, pose: Pose, **more: Any) -> dict[str, Any]:
    motion = {"rotation": pose.rotation.tolist(), "translation": pose.translation.tolist()}
    return {"image": image, **({"depth": depth} if depth else {}), **motion, **more}


def write_manifest(folder: Path, views: list[dict[str, Any]], pairs: list[Pair], **more: Any) -> None:
    """A scene that has all its depth maps is of format 1, which earlier releases read too."""
    version = 1 if all("depth" in view for view in views) else VERSION
    listed = [(a, b, None if math.isnan(share) else share) for a, b, share in pairs]
    write_json(folder / MANIFEST, {**stamp("scene", version), **more, "views": views, "pairs": listed})


def read_view(folder: Path, entry: dict[str, Any]) -> View:
    pose = Pose(np.array(entry["rotation"], float), np.array(entry["translation"], float))
    if (
        not is_rotation(pose.rotation)
        or pose.translation.shape != (3,)
        or not np.isfinite(pose.translation).all()
    ):
        raise ValueError(
            f"{entry['image']} needs a 3x3 rotation of determinant 1 and 3 numbers of translation"
        )
    depth, mask, ties = (folder / entry[key] if entry.get(key) else None for key in ("depth", "mask", "ties"))
    view = View(folder / entry["image"], depth, pose, mask, float(entry.get("depth_scale", 1)), ties)
    for path in (view.image, depth, mask, ties):
        if path and not path.is_file():
            raise ValueError(f"{path} does not exist")
    return view


def read_scene(folder: Path) -> PosedScene:
    manifest = read_stamped(folder / MANIFEST, "scene", VERSION)
    try:
        views = [read_view(folder, entry) for entry in manifest["views"]]
        pairs = [
            (int(a), int(b), math.nan if share is None else float(share))
            for a, b, share in manifest.get("pairs", ())
        ]
        if any(not 0 <= index < len(views) for pair in pairs for index in pair[:2]):
            raise ValueError(f"a pair names a view outside 0 to {len(views) - 1}")
    except KeyError as error:
        raise InputError(f"{folder / MANIFEST} lacks the key {error}. See docs/training.md.") from error
    except (TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST}: {error}. See docs/training.md.") from error
    if "pairs" not in manifest:
        pairs = overlaps(views, itertools.combinations(range(len(views)), 2))
    return PosedScene(folder, views, pairs, manifest.get("place"))


def read_scenes(folder: Path) -> list[PosedScene]:
    """The scenes in `folder`, or the one that it is."""
    found = [folder / MANIFEST] if (folder / MANIFEST).exists() else sorted(folder.glob(f"[!.]*/{MANIFEST}"))
    if not found:
        raise InputError(f"{folder} holds no scene: expected {folder}/NAME/{MANIFEST}. See docs/training.md.")
    return [read_scene(path.parent) for path in found]


def is_within(share: float, overlap: tuple[float, float], or_unknown: bool = True) -> bool:
    return overlap[0] <= share <= overlap[1] or (or_unknown and math.isnan(share))


def pairs_within(
    scenes: list[PosedScene], overlap: tuple[float, float], or_unknown: bool = True
) -> list[tuple[PosedScene, int, int]]:
    low, high = overlap
    pairs = [
        (scene, a, b)
        for scene in scenes
        for a, b, share in scene.pairs
        if is_within(share, overlap, or_unknown)
    ]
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
    """Views of two different places, the same sample every time."""
    rng, pairs = np.random.default_rng(0), list[tuple[Spot, Spot]]()
    while len(pairs) < count and any(scenes[0].is_unrelated_to(scene) for scene in scenes):
        chosen = [scenes[index] for index in rng.choice(len(scenes), 2, replace=False)]
        if chosen[0].is_unrelated_to(chosen[1]):
            a, b = ((scene, int(rng.integers(len(scene.views)))) for scene in chosen)
            pairs.append((a, b))
    return pairs
