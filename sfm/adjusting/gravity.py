"""Which way is down. A component's views must agree on it, and the layout network settles what they dispute."""

import numpy as np

from sccm.base.spec import Backend
from sccm.geometry.rigid import DOWN, levelling
from sccm.geometry.sphere import Array, degrees_between, length, shrink, unit
from sccm.geometry.verticals import down_of, edge_normals
from sccm.runtime.matching.wide_baseline.rooms import estimate_layout
from sccm.runtime.matching.wide_baseline.upright import upright_log_odds
from sccm.sfm.reading.images import ImageSet
from sccm.sfm.reconstruction import Reconstruction

MOST_VIEWS, ASKED_VIEWS, MOST_CANDIDATES = 8, 3, 5
DISPUTED_DEGREES = 6.0
# The network's doubt tells a horizontal vanishing point from the vertical, but not a lesser lean than this.
UNNOTICED_DEGREES = 30.0
UPSIDE_DOWN = -1.0  # log odds


def agreed_down(downs: Array) -> Array:
    """The robust mean of directions."""
    down = unit(np.median(downs, 0))
    return unit((1 + (length(downs - down) / 0.02) ** 2) ** -1 @ downs)


def seem_upside_down(images: ImageSet, backend: Backend) -> bool:
    """One camera takes a shoot, so a few of its pictures speak for all."""
    views = (
        range(len(images.files))[:: -(-len(images.files) // ASKED_VIEWS)] if backend.spec.layout_rows else ()
    )
    level = (
        shrink(images.panorama(view).pixels, 384, levelling(images.features[view].down)) for view in views
    )
    odds = [upright_log_odds(backend, picture) for picture in level]
    return bool(odds) and max(odds) < 0 and bool(np.mean(odds) < UPSIDE_DOWN)


def _some(reconstruction: Reconstruction, most: int) -> list[int]:
    views = list(reconstruction.poses)
    return views[:: -(-len(views) // most)]


def _doubt(reconstruction: Reconstruction, down: Array, backend: Backend) -> float:
    """The error that the network expects of its depth, which it has learnt on upright pictures alone."""
    layouts = (
        estimate_layout(
            backend, reconstruction.images.panorama(view), reconstruction.poses[view].rotation @ down
        )
        for view in _some(reconstruction, ASKED_VIEWS)
    )
    return float(np.mean([layout.doubt for layout in layouts]))


def find_down(reconstruction: Reconstruction, backend: Backend, sign: int = 1) -> Array:
    """In the world. The `sign` is -1 for pictures that are upside down."""
    images, poses = reconstruction.images, reconstruction.poses
    claims = np.array([images.features[view].down @ pose.rotation for view, pose in poses.items()])
    stored = unit(np.mean([DOWN @ pose.rotation for pose in poses.values()], 0))
    candidates = [agreed_down(claims)]
    if degrees_between(claims, stored).max() < DISPUTED_DEGREES or not backend.spec.layout_rows:
        return sign * candidates[0]
    panoramas = {view: images.panorama(view) for view in _some(reconstruction, MOST_VIEWS)}
    normals = {view: edge_normals(panorama.pixels, panorama.valid) for view, panorama in panoramas.items()}
    first = poses[next(iter(poses))].rotation
    pooled = np.vstack([found @ poses[view].rotation @ first.T for view, found in normals.items()])
    seen = [
        (down_of(pooled.astype(np.float32)), first),
        *((down_of(normals[view]), poses[view].rotation) for view in normals),
    ]
    by_edges = [found @ rotation for found, rotation in seen if found is not None]
    for down in [*by_edges, stored]:
        if degrees_between(np.array(candidates), down).min() > DISPUTED_DEGREES:
            candidates.append(down)
    if not candidates[1:]:
        return sign * candidates[0]
    rough = min(candidates[:MOST_CANDIDATES], key=lambda down: _doubt(reconstruction, sign * down, backend))
    shown = (
        down
        for down in candidates
        if degrees_between(rough, down) < UNNOTICED_DEGREES
        and sum(degrees_between(found, down) < DISPUTED_DEGREES for found in by_edges) > 1
    )
    return sign * next(shown, rough)
