"""Converting a public dataset frame by frame, so that a stopped import resumes."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from sccm.base.errors import InputError
from sccm.base.files import atomic, read_stamped
from sccm.base.progress import track
from sccm.geometry.rigid import Pose, is_rotation
from sccm.geometry.sphere import Array, length, resize
from sccm.runtime.reading.decoding import opened
from sccm.trainer import scenes
from sccm.trainer.importers import selection
from sccm.trainer.importers.layouts import Frame

# Scenes without this mark had masks painted in, and overlap measured as the paper's text has it.
# Before 3, Matterport3D's pairs were cut at an overlap of 0.8.
RULES = 3
_BROKEN = (InputError, OSError, ValueError, KeyError, IndexError, RuntimeError, cv2.error)


@dataclass
class Outcome:
    scenes: int = 0
    views: int = 0
    pairs: int = 0
    skipped: list[str] = field(default_factory=list)  # frames, with the reason
    refused: list[str] = field(default_factory=list)  # whole scenes

    def describe(self) -> str:
        counts = f"{self.scenes} scenes, {self.views} views, {self.pairs} pairs"
        return "\n".join(
            [*(f"Skipped {x}" for x in self.skipped), *(f"Refused {x}" for x in self.refused), counts]
        )


def _copy_picture(source: Path, target: Path, rows: int) -> None:
    with opened(source, source.name) as picture:
        rows = min(rows, picture.size[1])
        pixels = picture.decode(2 * rows, rows)[0]
    with atomic(target) as scratch:
        Image.fromarray(pixels).save(scratch, quality=95)


def _wholly_valid(mask: Path, rows: int) -> Array:
    with opened(mask, mask.name) as picture:
        valid = picture.decode(*picture.size, grey=True)[0] > 127
    return resize(valid.astype(np.float32), rows) > 0.999


def _convert(frame: Frame, folder: Path, rows: int) -> Array:
    """Write the frame's files unless they are there, the depth last; returns a small copy of the depth."""
    target = folder / f"{frame.name}.npy"
    painted = folder / f"{frame.name}.mask.png"  # of an import that was stopped under the first rules
    if painted.exists() or not target.exists():
        depth = np.nan_to_num(frame.depth(), posinf=0).clip(0)
        if depth.ndim != 2 or not depth.any():
            raise ValueError("its depth map is empty")
        _copy_picture(frame.image, folder / f"{frame.name}.jpg", rows)
        depth = scenes.thumbnail(depth, min(rows, len(depth)))
        if frame.mask:  # the network is shown the whole picture
            depth = depth * _wholly_valid(frame.mask, len(depth))
        with atomic(target) as scratch:
            np.save(scratch, depth.astype(np.float16))
        painted.unlink(missing_ok=True)
    depth = np.load(target).astype(np.float32)
    return scenes.thumbnail(depth, min(128, len(depth)))


def _import_scene(
    frames: list[Frame], folder: Path, rules: selection.Rules, rows: int, outcome: Outcome
) -> None:
    kept, depths, readings, skipped = list[Frame](), list[Array](), list[list[Pose]](), list[str]()
    for frame in track(frames, folder.name, len(frames)):
        try:
            poses = frame.poses()
            if not is_rotation(poses[0].rotation) or not np.isfinite(poses[0].translation).all():
                raise ValueError("its pose is not a rigid motion")
            if readings and length(poses[0].centre - readings[-1][0].centre) < rules.spacing:
                continue
            depths.append(_convert(frame, folder, rows))
        except _BROKEN as error:
            skipped.append(f"{frame.scene}/{frame.name}: {error}")
        else:
            kept.append(frame)
            readings.append(poses)
    if len(kept) < 2:
        outcome.skipped += [*skipped, f"{folder.name}: it has fewer than two usable frames"]
        return
    fitted = [(selection.fit_of_each(depths, poses), poses) for poses in zip(*readings, strict=True)]
    fits, chosen = max(fitted, key=lambda entry: float(np.median(entry[0])))
    if np.median(fits) < selection.MIN_FIT:
        outcome.skipped += skipped
        outcome.refused.append(
            f"{folder.name}: its poses do not fit its depth (near views agree on {np.median(fits):.0%} of the "
            "horizon). Check the poses' convention and the depth's unit against docs/training.md."
        )
        return
    sound = np.flatnonzero(fits >= selection.MIN_FIT / 3).tolist()
    for index in sorted(set(range(len(kept))) - set(sound)):
        skipped.append(f"{folder.name}/{kept[index].name}: no near view confirms its pose and depth")
    views = [
        scenes.describe_view(f"{kept[index].name}.jpg", f"{kept[index].name}.npy", chosen[index])
        for index in sound
    ]
    pairs = selection.select_pairs(
        [depths[index] for index in sound],
        [chosen[index] for index in sound],
        rules,
        folder.parent.name,
        frames[0].most_overlap,
    )
    scenes.write_manifest(folder, views, pairs, skipped=skipped, rules=RULES)


def import_dataset(
    kind: str, source: Path, out: Path, splits: Path | None = None, rows: int = 512
) -> Outcome:
    if kind not in selection.DATASETS:
        raise InputError(
            f"There is no importer {kind!r}. Choose one of: project, colmap, {', '.join(selection.DATASETS)}."
        )
    rules, by_scene, outcome = selection.DATASETS[kind], defaultdict[str, list[Frame]](list), Outcome()
    listed = selection.read_split_lists(splits) if splits else None
    for frame in rules.frames(source):
        by_scene[frame.scene].append(frame)
    if not by_scene:
        raise InputError(f"{source} holds no {kind} frames. The layouts are listed in docs/training.md.")
    for name, frames in by_scene.items():
        split = listed.get(name, listed.get(name.split("_")[0], frames[0].split)) if listed else None
        if not listed and (name in rules.listed_scenes or not rules.listed_scenes):
            split = selection.split_of(frames[0], source, rules)
        if split is None:
            why = (
                "it is in no split list"
                if listed
                else "the authors do not use it; name it in --splits to take it"
            )
            outcome.skipped.append(f"{name}: {why}")
            continue
        if elsewhere := [
            other for other in selection.SPLITS if other != split and (out / other / name).exists()
        ]:
            raise InputError(
                f"{name} is already in {out / elsewhere[0]}, but now belongs to {split}. Use a new folder."
            )
        manifest = out / split / name / scenes.MANIFEST
        if not manifest.exists():
            _import_scene(frames, manifest.parent, rules, rows, outcome)
        if manifest.exists():
            content = read_stamped(manifest, "scene", scenes.VERSION)
            outcome.scenes += 1
            outcome.views += len(content["views"])
            outcome.pairs += len(content["pairs"])
            outcome.skipped += content.get("skipped", [])
            if content.get("rules", 1) < (2 if rules.of_all_pixels else RULES):
                outcome.skipped.append(
                    f"{name}: it is kept as an earlier release imported it. For the authors' rules, use a new folder."
                )
    if not outcome.pairs:
        low, high = selection.OVERLAP[0], rules.most_overlap
        why = (
            f"no two views overlap by {low} to {high}"
            if outcome.scenes
            else "every scene was left out, as listed above"
        )
        outcome.refused.append(f"{source}: it gives no pair, since {why}.")
    return outcome
