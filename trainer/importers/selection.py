"""Each dataset's pairs and splits, and the check that its poses fit its depth."""

import bisect
import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from sccm.base.errors import InputError
from sccm.base.files import read_text
from sccm.base.progress import track
from sccm.geometry.depth import OVERLAP_TOLERANCE, depth_along, overlap, reproject
from sccm.geometry.rigid import Pose, rotation_degrees
from sccm.geometry.sphere import Array, length, ray_grid
from sccm.trainer.importers import layouts
from sccm.trainer.scenes import Pair

OVERLAP = (0.3, 0.8)
MIN_FIT = 0.3
SPLITS = ("train", "val", "test")


@dataclass(frozen=True)
class Rules:
    frames: Callable[[Path], Iterator[layouts.Frame]]
    split_shares: tuple[float, float, float]  # for scenes that no list names
    test_scenes: tuple[str, ...] = ()
    spacing: float = 0  # metres between kept frames
    baseline: tuple[float, float] = (0, np.inf)
    pairs_per_frame: float = np.inf
    tolerance: float = OVERLAP_TOLERANCE
    of_all_pixels: bool = False  # overlap is a share of these, not of those with depth
    # Scenes and their splits. If any are listed, no others are taken.
    listed_scenes: Mapping[str, str] = field(default_factory=dict)
    most_pairs: Mapping[str, int] = field(default_factory=dict)  # of one scene, by split
    most_overlap: float = OVERLAP[1]


_HOLO_SCENES = {"train": (3, 5, 6, 7, 8, 10, 12), "val": (13,), "test": (1, 4, 9, 19)}
# The authors' scripts, where they are published. That for Matterport3D is not, but their config has no upper bound.
DATASETS = {
    "matterport3d": Rules(layouts.matterport3d, (61, 11, 18), most_overlap=1),
    "stanford2d3d": Rules(layouts.stanford2d3d, (0, 0, 1), of_all_pixels=True),
    "holo360d": Rules(
        layouts.holo360d,
        (7, 1, 4),
        spacing=0.5,
        baseline=(2, 10),
        pairs_per_frame=16,
        tolerance=0.05,
        of_all_pixels=True,
        listed_scenes={
            f"Outdoor_{number:03}": split for split, numbers in _HOLO_SCENES.items() for number in numbers
        },
        most_pairs={"train": 3000, "val": 4000, "test": 2000},
    ),
}


def read_split_lists(folder: Path) -> dict[str, str]:
    listed: dict[str, str] = {}
    for split in SPLITS:
        path = folder / f"scenes_{split}.txt"
        for scene in read_text(path).split() if path.exists() else ():
            if listed.setdefault(scene, split) != split:
                raise InputError(f"{scene} is listed for both {listed[scene]} and {split} in {folder}.")
    if not listed:
        raise InputError(
            f"{folder} has no scenes_train.txt, scenes_val.txt or scenes_test.txt with names in it."
        )
    return listed


def split_of(frame: layouts.Frame, root: Path, rules: Rules) -> str:
    """By the scene's name alone, so that adding scenes never moves one."""
    if known := frame.split or rules.listed_scenes.get(frame.scene):
        return known
    if frame.scene in rules.test_scenes or "test" in frame.image.relative_to(root).parts:
        return "test"
    # Groups of views may be named BUILDING_NUMBER, and a building must not be in two splits.
    building = frame.scene.split("_")[0] if rules.frames is layouts.matterport3d else frame.scene
    draw = int.from_bytes(hashlib.sha256(building.encode()).digest()[:4]) / 2**32 * sum(rules.split_shares)
    return SPLITS[int(np.searchsorted(np.cumsum(rules.split_shares), draw, side="right"))]


def fit_of_each(depths: Sequence[Array], poses: Sequence[Pose]) -> Array:
    """For each frame, the most of its horizon that one of its three nearest frames confirms.

    Floors and ceilings are left out, since they fit at any heading.
    """
    rays, centres, fits = ray_grid(48, 96)[19:29], np.array([pose.centre for pose in poses]), []
    for depth, pose in zip(depths, poses, strict=True):
        own, distances = depth_along(depth, rays), length(centres - pose.centre)
        nearest = [other for other in np.argsort(distances) if distances[other] > 0][:3]
        seen = (
            reproject(rays, own, depths[i], poses[i].relative_to(pose), OVERLAP_TOLERANCE)[1] for i in nearest
        )
        fits.append(max((each.sum() for each in seen), default=0) / max((own > 0).sum(), 1))
    return np.array(fits)


def _stratified(pairs: list[Pair], poses: Sequence[Pose], most: int) -> list[Pair]:
    """Equally many of each band of baseline, turn and overlap, and the rest by chance. `pairs` are in random order."""
    bands = [
        (
            bisect.bisect((4, 7), length(poses[a].centre - poses[b].centre).item()),
            bisect.bisect((30, 90), rotation_degrees(poses[a].rotation, poses[b].rotation)),
            share >= 0.55,
        )
        for a, b, share in pairs
    ]
    quota, seen, is_spare = most // len(set(bands)), Counter[tuple[int, int, bool]](), []
    for band in bands:
        seen[band] += 1
        is_spare.append(seen[band] > quota)
    return [pairs[at] for at in np.argsort(is_spare, kind="stable")[:most]]


def select_pairs(
    depths: Sequence[Array],
    poses: Sequence[Pose],
    rules: Rules,
    split: str = "test",
    most_overlap: float | None = None,
) -> list[Pair]:
    centres = np.array([pose.centre for pose in poses])
    candidates = np.array(sorted(KDTree(centres).query_pairs(rules.baseline[1])), int).reshape(-1, 2)
    candidates = np.random.default_rng(0).permutation(candidates).tolist()
    pairs, used = list[Pair](), Counter[int]()
    for a, b in track(candidates, "Measuring overlap", len(candidates)):
        if (
            max(used[a], used[b]) >= rules.pairs_per_frame
            or length(centres[a] - centres[b]) < rules.baseline[0]
        ):
            continue
        motion = poses[b].relative_to(poses[a])
        share = round(
            overlap(depths[a], depths[b], motion, tolerance=rules.tolerance, of_all=rules.of_all_pixels), 4
        )
        if kept := OVERLAP[0] <= share <= (most_overlap or rules.most_overlap):
            pairs.append((a, b, share))
        if (
            kept or split != "test"
        ):  # outside the test scenes, the authors count a pair before they measure it
            used.update((a, b))
    most = rules.most_pairs.get(split, len(pairs))
    return sorted(_stratified(pairs, poses, most) if len(pairs) > most else pairs)
