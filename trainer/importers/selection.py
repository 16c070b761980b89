"""Each dataset's pairs and splits, and the check that its poses fit its depth."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from sccm.base.errors import InputError
from sccm.base.files import read_text
from sccm.base.progress import track
from sccm.geometry.depth import OVERLAP_TOLERANCE, depth_along, reproject
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, length, ray_grid
from sccm.trainer.importers import layouts
from sccm.trainer.scenes import Pair, measure_pairs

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


DATASETS = {
    "matterport3d": Rules(layouts.matterport3d, (61, 11, 18)),
    "stanford2d3d": Rules(layouts.stanford2d3d, (0, 0, 1)),
    "holo360d": Rules(
        layouts.holo360d,
        (5, 3, 0),
        ("Outdoor_001", "Outdoor_004", "Outdoor_009", "Outdoor_019"),
        0.5,
        (2, 10),
        16,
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
    if frame.scene in rules.test_scenes or "test" in frame.image.relative_to(root).parts:
        return "test"
    # PanoGRF names its groups of views BUILDING_NUMBER; a building must not be in two splits.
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


def select_pairs(depths: Sequence[Array], poses: Sequence[Pose], rules: Rules) -> list[Pair]:
    centres = np.array([pose.centre for pose in poses])
    candidates = np.array(sorted(KDTree(centres).query_pairs(rules.baseline[1])), int).reshape(-1, 2)
    candidates = np.random.default_rng(0).permutation(candidates).tolist()
    pairs, used = list[Pair](), Counter[int]()
    for a, b in track(candidates, "Measuring overlap", len(candidates)):
        if (
            max(used[a], used[b]) < rules.pairs_per_frame
            and length(centres[a] - centres[b]) >= rules.baseline[0]
        ):
            (pair,) = measure_pairs(depths, poses, [(a, b)])
            if OVERLAP[0] <= pair[2] <= OVERLAP[1]:
                pairs.append(pair)
                used.update((a, b))
    return sorted(pairs)
