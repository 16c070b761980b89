"""What each pass of a standard match buys: the pipeline is scored with one pass off at a time."""

import hashlib
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sccm.base.progress import track
from sccm.base.spec import Backend
from sccm.geometry.depth import true_warp
from sccm.geometry.sphere import Array, degrees_between, resize, row_areas
from sccm.runtime.matching.confidence import DOUBTFUL, RIGHT_DEGREES
from sccm.runtime.matching.correspondence import correspond
from sccm.runtime.matching.effort import FULL, Effort
from sccm.runtime.matching.views import View
from sccm.runtime.options import Options
from sccm.runtime.reading.reader import read_panorama
from sccm.runtime.timing import Stopwatch
from sccm.trainer.evaluation.measures import pose_error
from sccm.trainer.scenes import PosedScene, choose_pairs, read_scenes, thumbnail

EFFORTS = {
    "All": FULL,
    "No guided pass for the near field": replace(FULL, near_field=False),
    "No rivals": replace(FULL, rivals=0),
    "No rotations from the walls": replace(FULL, walls=False),
    "No level step": replace(FULL, wide_baseline=False),
    "No restart from planes": replace(FULL, planes=False),
    "No magnified tiles": replace(FULL, tiles_magnified=0),
    "No tiles": replace(FULL, tiles_for_pose=0, tiles_for_rest=0, tiles_magnified=0),
    "No line search": replace(FULL, line_search=False),
}
ROWS, LEAST_OVERLAP = 256, 0.05
CORNER = 0.5  # the cornerness of a picture's strongest tenth


class _Remembering:
    """A backend that runs nothing twice, since the efforts share most of their work. It counts the time spared."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self._known = backend, dict[bytes, tuple[list[Array], float]]()
        self.name, self.device, self.spec, self.spared = backend.name, backend.device, backend.spec, 0.0
        self.resamples_slowly = getattr(backend, "resamples_slowly", False)

    def run(self, graph: str, inputs: dict[str, Array]) -> list[Array]:
        start, digest = time.process_time(), hashlib.sha256(graph.encode())
        for values in inputs.values():
            digest.update(np.ascontiguousarray(values).data)
        self.spared -= (hashed := time.process_time()) - start
        if (key := digest.digest()) in self._known:
            self.spared += self._known[key][1]
        else:
            self._known[key] = self._backend.run(graph, inputs), time.process_time() - hashed
        return [output.copy() for output in self._known[key][0]]

    def close(self) -> None:
        self._known.clear()


def _score_pair(
    backend: Backend, scene: PosedScene, a: int, b: int, efforts: Mapping[str, Effort]
) -> list[dict[str, float]]:
    sides, remembering, rows = (scene.views[a], scene.views[b]), _Remembering(backend), []
    panoramas = [
        read_panorama(it.image, it.mask, rows=backend.spec.picture_rows, detail=True) for it in sides
    ]
    truth = sides[1].pose.relative_to(sides[0].pose)
    rays, covisible = true_warp(thumbnail(sides[0].read_depth(), ROWS), sides[1].read_depth(), truth)
    everywhere = covisible * row_areas(ROWS)[:, None] + 1e-9
    corners = everywhere * (resize(View(backend, panoramas[0]).cornerness, ROWS) > CORNER)
    for effort in efforts.values():
        start = time.process_time() + remembering.spared
        views = (View(remembering, panorama) for panorama in panoramas)
        found = correspond(next(views), next(views), Options(), Stopwatch(), effort=effort)
        seconds = time.process_time() + remembering.spared - start
        misses, off = degrees_between(found.warp.resized(ROWS).rays, rays), pose_error(found.motion, truth)
        rows.append(
            {
                "PCK@1°": np.average(misses < 1, weights=everywhere),
                "Corners, PCK@0.35°": np.average(misses < 0.35, weights=corners),
                "Corners, PCK@1°": np.average(misses < 1, weights=corners),
                "Pose AUC@5°": max(0, 1 - off / RIGHT_DEGREES),
                "Wrong": float(off >= RIGHT_DEGREES and (found.confidence or 0) >= DOUBTFUL),
                "CPU seconds": seconds,
            }
        )
    return rows


def measure(
    backend: Backend, folders: list[Path], count: int, efforts: Mapping[str, Effort] = EFFORTS
) -> dict[str, dict[str, Any]]:
    """Means over `count` pairs of each folder. Each row after the first gives its change, and that change's noise."""
    pairs = [
        pair for folder in folders for pair in choose_pairs(read_scenes(folder), (LEAST_OVERLAP, 1), count)
    ]
    scored = [_score_pair(backend, *pair, efforts) for pair in track(pairs, "Matching", len(pairs))]
    values, names = np.array([[list(row.values()) for row in rows] for rows in scored]), list(scored[0][0])
    changes = values - values[:, :1]
    cells = [[f"{mean:.3f}" for mean in values[:, 0].mean(0)]] + [
        [f"{each.mean():+.3f} ± {each.std() / len(each) ** 0.5:.3f}" for each in changes[:, row].T]
        for row in range(1, len(efforts))
    ]
    return {title: dict(zip(names, row, strict=True)) for title, row in zip(efforts, cells, strict=True)}
