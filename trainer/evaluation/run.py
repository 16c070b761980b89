"""Running a model over a dataset's pairs."""

import dataclasses
import functools
import math
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from sccm import samples
from sccm.base.errors import InputError, ModelError
from sccm.base.files import stamp
from sccm.base.progress import track
from sccm.base.spec import Backend
from sccm.geometry import rigid
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, resize, rotate
from sccm.geometry.warp import Warp
from sccm.runtime import pipeline
from sccm.runtime.matching import stages
from sccm.runtime.matching.views import View
from sccm.runtime.reading.panorama import Panorama
from sccm.runtime.reading.reader import read_panorama
from sccm.runtime.timing import Stopwatch
from sccm.trainer import scenes
from sccm.trainer.evaluation import measures, trust
from sccm.trainer.evaluation.report import VERSION
from sccm.trainer.evaluation.tally import (
    THRESHOLDS,
    DenseTally,
    Histogram,
    mean_cloud,
    pair_histogram,
    pose_auc,
)
from sccm.trainer.evaluation.truth import Truth

Quality = Literal["standard", "fast", "plain"]
PLAIN_INLIER_DEGREES = 1.0
SAMPLE_POSE_DEGREES = 10


@dataclass(frozen=True)
class Protocol:
    quality: Quality = "standard"
    pairs: int | None = None
    overlap: tuple[float, float] = (0.3, 0.8)
    tilts: tuple[float, ...] = ()
    unrelated: int = 0
    stages: bool = False
    input_rows: int | None = None  # supplement R's two controls
    score_rows: int | None = None


def _read(
    backend: Backend, view: scenes.View, turn: Array | None = None, input_rows: int | None = None
) -> Panorama:
    rows = backend.spec.picture_rows
    panorama = read_panorama(view.image, view.mask, rows=rows, full_sphere=True)
    if input_rows:
        panorama = dataclasses.replace(panorama, pixels=resize(resize(panorama.pixels, input_rows), rows))
    if turn is None:
        return dataclasses.replace(panorama, down=None)
    valid = (
        None
        if panorama.valid is None
        else rotate(panorama.valid.view(np.uint8), turn, nearest=True).view(bool)
    )
    return Panorama(rotate(panorama.pixels, turn), valid, panorama.size)


def _match(
    backend: Backend, a: Panorama, b: Panorama, quality: Quality
) -> tuple[Warp, Motion | None, float | None]:
    """The warp, the pose and its confidence. A plain pass gives no confidence."""
    if quality != "plain":
        found = pipeline.correspond(
            View(backend, a), View(backend, b), pipeline.Options(quality=quality), Stopwatch()
        )
        return found.warp, found.motion, found.confidence
    warp = stages.single_pass(backend, a.pixels, b.pixels)
    return warp, measures.plain_motion(warp, PLAIN_INLIER_DEGREES), None


def _stage_warps(backend: Any, a: Panorama, b: Panorama) -> dict[str, Warp]:
    """Of one plain pass. Only the torch backend can look inside the matching graph."""
    features = stages.encode(backend, a.pixels), stages.encode(backend, b.pixels)
    warps = {
        name: Warp(rays, np.ones(rays.shape[:2], "f4"))
        for name, rays in backend.warps_by_stage(*features).items()
    }
    warp = stages.match(backend, *features)[0] if backend.spec.align_rows else None
    for rows in backend.spec.align_rows:
        assert warp is not None
        warp = warps[f"aligner {rows}"] = stages.refine(backend, a.pixels, b.pixels, warp, rows).resized(rows)
    return warps


class _Scorer:
    def __init__(self, backend: Backend, protocol: Protocol) -> None:
        self.backend, self.protocol = backend, protocol
        self.dense, self.rows = DenseTally(), list[dict[str, Any]]()
        self.scored = set[str]()
        self.by_stage = defaultdict[str, Histogram](Histogram)
        self.by_tilt = defaultdict[float, Histogram](Histogram)
        self.tilted_poses = defaultdict[float, list[float]](list)

    def add(self, name: str, first: scenes.View, second: scenes.View, overlap: float) -> None:
        backend, quality = self.backend, self.protocol.quality
        rows = self.protocol.score_rows or backend.spec.picture_rows
        read = functools.partial(_read, backend, input_rows=self.protocol.input_rows)
        a, b, motion = read(first), read(second), second.pose.relative_to(first.pose)
        truth = Truth.of(first, second, a, b, rows)
        covisible, depth = truth.covisible, truth.depth
        self.scored.add("tie points" if depth is None else "pixels")

        warp, found, confidence = _match(backend, a, b, quality)
        degrees, warp = truth.errors(warp), warp.resized(rows)
        self.dense.add(degrees, covisible, warp.certainty, truth.known)
        errors = degrees[covisible]
        sums = {f"pck{limit}": int((errors < limit).sum()) for limit in THRESHOLDS} | {
            "mae": float(errors.sum(dtype=float))
        }
        self.rows.append(
            {"pair": name, "pixels": errors.size, "sums": sums, "pose": measures.pose_error(found, motion)}
            | {
                "overlap": None if math.isnan(overlap) else overlap,
                "refused": found is None,
                "pose_confidence": confidence,
            }
            | {
                "histogram": pair_histogram(errors),
                "reconstruction": None if depth is None else measures.reconstruction(warp, depth, motion),
            }
            | {"ungated": None if depth is None else measures.reconstruction(warp, depth, motion, covisible)}
        )

        for stage, partial in _stage_warps(backend, a, b).items() if self.protocol.stages else ():
            self.by_stage[stage].add(truth.errors(partial)[covisible])
        for lean in self.protocol.tilts:
            pitch = rigid.tilt(lean, 90)  # of both pictures, as in supplement F
            a, b = read(first, pitch), read(second, pitch)
            (warp, found, _), tilted = (
                _match(backend, a, b, quality),
                Truth.of(first, second, a, b, rows, pitch),
            )
            self.by_tilt[lean].add(tilted.errors(warp)[tilted.covisible])
            pitched = second.pose.turned(pitch).relative_to(first.pose.turned(pitch))
            self.tilted_poses[lean].append(measures.pose_error(found, pitched))

    def summary(self) -> dict[str, Any]:
        return self.dense.summary() | {
            "scored": " and ".join(sorted(self.scored)),
            "pose": pose_auc(np.array([row["pose"] for row in self.rows])),
            "reconstruction": mean_cloud([row["reconstruction"] for row in self.rows]),
            "reconstruction_ungated": mean_cloud([row["ungated"] for row in self.rows]),
            "by_stage": {name: tally.summary() for name, tally in self.by_stage.items()},
            "by_tilt": {
                f"{lean:g}": tally.summary() | pose_auc(np.array(self.tilted_poses[lean]))
                for lean, tally in self.by_tilt.items()
            },
            "by_overlap": trust.by_overlap(self.rows),
            "pose_calibration": trust.calibration(self.rows),
            "by_pair": self.rows,
        }


def _refusals(backend: Backend, found: list[scenes.PosedScene], protocol: Protocol) -> dict[str, float]:
    refused = 0
    for pair in track(
        scenes.unrelated_pairs(found, protocol.unrelated), "Unrelated pairs", protocol.unrelated
    ):
        a, b = (_read(backend, scene.views[index]) for scene, index in pair)
        refused += _match(backend, a, b, protocol.quality)[1] is None
    return {"pairs": protocol.unrelated, "refused": refused / protocol.unrelated}


def evaluate(backend: Backend, folder: Path, protocol: Protocol) -> dict[str, Any]:
    """The report of docs/evaluation.md. Memory grows by about a hundred numbers a pair, which the bootstrap needs."""
    if protocol.quality not in ("standard", "fast", "plain"):
        raise InputError("The quality must be standard, fast or plain.")
    found = scenes.read_scenes(folder)
    if protocol.unrelated and not any(found[0].is_unrelated_to(scene) for scene in found):
        raise InputError(f"Unrelated pairs need scenes of two places, and {folder} has one.")
    pairs, scorer = scenes.choose_pairs(found, protocol.overlap, protocol.pairs), _Scorer(backend, protocol)
    for scene, a, b in track(pairs, "Evaluating", len(pairs)):
        overlap = next(pair[2] for pair in scene.pairs if pair[:2] == (a, b))
        scorer.add(f"{scene.folder.name}/{a}-{b}", scene.views[a], scene.views[b], overlap)
    header = {
        "protocol": dataclasses.asdict(protocol),
        "preset": backend.spec.preset,
        "backend": backend.name,
    }
    unrelated = {"unrelated": _refusals(backend, found, protocol)} if protocol.unrelated else {}
    return stamp("evaluation", VERSION) | header | unrelated | scorer.summary()


def check_on_sample(backend: Backend) -> str:
    """Raises unless one plain pass finds the sample pair's pose roughly."""
    a, b = (read_panorama(path, rows=backend.spec.picture_rows) for path in (samples.A, samples.B))
    error = measures.pose_error(_match(backend, a, b, "plain")[1], samples.true_motion())
    if error > SAMPLE_POSE_DEGREES:
        raise ModelError(
            f"The model misses the sample pair's pose by {error:.0f} degrees. Do not rely on it."
        )
    return f"The sample pair's pose is found to within {error:.2f} degrees."
