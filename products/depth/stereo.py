"""Each view's best neighbours for depth, and the cached warps to them."""

import io

import numpy as np

from sccm.base.spec import Backend
from sccm.geometry.pose import Motion, degrees_apart
from sccm.geometry.sphere import length, quick_uv, to_rays, unit
from sccm.geometry.warp import Warp
from sccm.runtime.matching.known import both_ways
from sccm.sfm.pairing.pair_matching import ViewCache
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.workers import WorkerPool

ROWS = 256
NEIGHBOURS = 3
BEST_BASELINE, LEAST_BASELINE = 0.35, 0.02  # of the distance to what a view sees
STALE_DEGREES = 1.0
_KIND, _UNIT = "warps", 32767


def _usual_distance(reconstruction: Reconstruction, view: int) -> float:
    seen = reconstruction.model.image(view + 1).get_observation_points2D()[::5]
    places = np.reshape([reconstruction.model.point3D(point.point3D_id).xyz for point in seen], (-1, 3))
    others = np.array([reconstruction.poses[other].centre for other in reconstruction.partners[view]])
    return float(np.median(length((places if len(places) else others) - reconstruction.poses[view].centre)))


def choose_neighbours(reconstruction: Reconstruction, view: int) -> list[int]:
    """Linked views at a good distance, on different sides, since a pair is blind along its baseline."""
    if not reconstruction.partners[view]:
        return []
    centre, distance = reconstruction.poses[view].centre, _usual_distance(reconstruction, view)
    partners = dict(reconstruction.partners[view])
    for twin in reconstruction.partners[
        view
    ]:  # a view from the same spot gives no depth, but its partners do
        if length(reconstruction.poses[twin].centre - centre) <= LEAST_BASELINE * distance:
            partners = reconstruction.partners[twin] | partners
    steps = {other: (reconstruction.poses[other].centre - centre) / distance for other in partners}
    merits = {
        other: partners[other] / (1 + np.log(length(step) / BEST_BASELINE) ** 2)
        for other, step in steps.items()
        if length(step) > LEAST_BASELINE
    }
    chosen = list[int]()
    while merits and len(chosen) < NEIGHBOURS:
        chosen.append(best := max(merits, key=merits.__getitem__))
        del merits[best]
        for other in merits:
            merits[other] *= 1 - 0.5 * max(float(unit(steps[other]) @ unit(steps[best])), 0) ** 2
    return chosen


def motion_between(reconstruction: Reconstruction, a: int, b: int) -> Motion:
    relative = reconstruction.poses[b].relative_to(reconstruction.poses[a])
    return Motion(relative.rotation, unit(relative.translation))


def _keys(reconstruction: Reconstruction, a: int, b: int) -> tuple[str, str]:
    return reconstruction.images.keys[min(a, b)], reconstruction.images.keys[max(a, b)]


def _is_cached(reconstruction: Reconstruction, a: int, b: int) -> bool:
    workspace = reconstruction.images.workspace.of(_KIND)
    if not workspace.has(*_keys(reconstruction, a, b)):
        return False
    with np.load(io.BytesIO(workspace.read(*_keys(reconstruction, a, b)))) as stored:
        guide = Motion(stored["rotation"], stored["translation"])
    return degrees_apart(guide, motion_between(reconstruction, a, b)) < STALE_DEGREES


def match_neighbours(
    reconstruction: Reconstruction, views: list[int], backend: Backend, pool: WorkerPool
) -> dict[int, list[int]]:
    """Caches the warps that these views need. Returns each one's neighbours, those that chose it too."""
    chosen = {view: choose_neighbours(reconstruction, view) for view in views}
    pairs = sorted({(min(view, other), max(view, other)) for view in views for other in chosen[view]})
    images, view_of = reconstruction.images, ViewCache(backend, reconstruction.images.ego_masks, detail=False)

    def match(pair: tuple[int, int]) -> None:
        a, b = (view_of(*images.packed(view))[0] for view in pair)
        motion, file = motion_between(reconstruction, *pair), io.BytesIO()
        warps = [warp.resized(ROWS) for warp in both_ways(a, b, motion, images.options.quality)]
        uv = np.array([quick_uv(warp.rays) * _UNIT for warp in warps]).round().astype(np.int16)
        certainty = np.array([warp.certainty * 255 for warp in warps]).round().astype(np.uint8)
        np.savez(file, uv=uv, certainty=certainty, **vars(motion))
        images.workspace.of(_KIND).write(file.getvalue(), *_keys(reconstruction, *pair))

    missing = [pair for pair in pairs if not _is_cached(reconstruction, *pair)]
    list(pool.track(pool.map(match, missing), "Matching for depth", len(missing)))
    neighbours = {view: list[int]() for view in reconstruction.poses}
    for a, b in pairs:
        neighbours[a].append(b)
        neighbours[b].append(a)
    return {view: neighbours[view] for view in views}


def read_warps(reconstruction: Reconstruction, view: int, other: int) -> tuple[Warp, Warp]:
    """From the view to the other, and back."""
    with np.load(
        io.BytesIO(reconstruction.images.workspace.of(_KIND).read(*_keys(reconstruction, view, other)))
    ) as stored:
        rays, certainty = to_rays(stored["uv"] / np.float32(_UNIT)), stored["certainty"] / np.float32(255)
    there, back = (Warp(rays[side], certainty[side]) for side in (int(view > other), int(view < other)))
    return there, back
