"""COLMAP's own incremental mapping from a database."""

import contextlib
import itertools
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sccm.base.machine import usable_cores
from sccm.base.progress import Bar
from sccm.geometry.colmap import pycolmap
from sccm.sfm.reading.features import Features

REPROJECTION_DEGREES = 0.6


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    before, pycolmap.logging.minloglevel = pycolmap.logging.minloglevel, int(pycolmap.logging.FATAL)
    try:
        yield
    finally:
        pycolmap.logging.minloglevel = before


def _incremental(database: Path, scratch: str, features: Sequence[Features]) -> dict[int, Any]:
    """COLMAP's limits are in pixels, and its defaults assume keypoints found at the picture's full size."""
    pixels = REPROJECTION_DEGREES * max(image.sphere_size[0] for image in features) / 360
    options = pycolmap.IncrementalPipelineOptions(
        min_model_size=2,
        extract_colors=False,
        random_seed=0,
        num_threads=usable_cores(),
        ba_global_frames_ratio=1.4,
        ba_global_points_ratio=1.4,
        ba_global_max_refinements=2,
        ba_local_function_tolerance=1e-4,
        ba_global_function_tolerance=1e-5,
    )
    mapper, triangulation = options.mapper, options.triangulation
    mapper.init_max_error = mapper.filter_max_reproj_error = pixels
    triangulation.merge_max_reproj_error = triangulation.complete_max_reproj_error = pixels
    mapper.abs_pose_max_error = 2 * pixels
    mapper.init_min_num_inliers, mapper.abs_pose_min_num_inliers, mapper.init_min_tri_angle = 50, 15, 6
    mapper.init_max_forward_motion = 1.0  # a sphere has no forward
    triangulation.ignore_two_view_tracks = len(features) > 12
    placed = itertools.count(1)
    with Bar("Mapping", len(features)) as bar:

        def advance() -> None:
            bar.update(min(next(placed), len(features)))

        return dict(
            pycolmap.incremental_mapping(database, scratch, scratch, options, next_image_callback=advance)
        )


def map_database(database: Path, features: Sequence[Features]) -> list[Any]:
    """The models, largest first, with their points coloured."""
    with tempfile.TemporaryDirectory() as scratch, _quietly():
        models = _incremental(database, scratch, features).values()
    for point in (point for model in models for point in model.points3D.values()):
        seen = [features[item.image_id - 1].colours[item.point2D_idx] for item in point.track.elements]
        point.color = np.mean(seen, 0).astype(np.uint8)
    return sorted(models, key=lambda model: -model.num_reg_images())
