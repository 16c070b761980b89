"""Each view's best neighbours for depth, and the cached warps to them."""

import io

import numpy as np

from sccm.base.progress import track
from sccm.base.spec import Backend
from sccm.geometry.pose import Motion, degrees_apart
from sccm.geometry.sphere import length, quick_uv, to_rays, unit
from sccm.geometry.warp import Warp
from sccm.runtime.collection.crew import Crew
from sccm.runtime.collection.linking import Views
from sccm.runtime.matching.known import both_ways
from sccm.runtime.products.site import Site

ROWS = 256
NEIGHBOURS = 3
BEST_BASELINE, LEAST_BASELINE = 0.35, 0.02  # of the distance to what a view sees
STALE_DEGREES = 1.0
_KIND, _UNIT = "warps", 32767


def _usual_distance(site: Site, view: int) -> float:
    seen = site.model.image(view + 1).get_observation_points2D()[::5]
    places = np.reshape([site.model.point3D(point.point3D_id).xyz for point in seen], (-1, 3))
    others = np.array([site.poses[other].centre for other in site.partners[view]])
    return float(np.median(length((places if len(places) else others) - site.poses[view].centre)))


def choose_neighbours(site: Site, view: int) -> list[int]:
    """Linked views at a good distance, on different sides, since a pair is blind along its baseline."""
    centre, distance = site.poses[view].centre, _usual_distance(site, view)
    partners = dict(site.partners[view])
    for twin in site.partners[view]:  # a view from the same spot gives no depth, but its partners do
        if length(site.poses[twin].centre - centre) <= LEAST_BASELINE * distance:
            partners = site.partners[twin] | partners
    steps = {other: (site.poses[other].centre - centre) / distance for other in partners}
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


def motion_between(site: Site, a: int, b: int) -> Motion:
    relative = site.poses[b].relative_to(site.poses[a])
    return Motion(relative.rotation, unit(relative.translation))


def _keys(site: Site, a: int, b: int) -> tuple[str, str]:
    return site.shelf.keys[min(a, b)], site.shelf.keys[max(a, b)]


def _is_cached(site: Site, a: int, b: int) -> bool:
    store = site.shelf.store.of(_KIND)
    if not store.has(*_keys(site, a, b)):
        return False
    with np.load(io.BytesIO(store.read(*_keys(site, a, b)))) as stored:
        guide = Motion(stored["rotation"], stored["translation"])
    return degrees_apart(guide, motion_between(site, a, b)) < STALE_DEGREES


def match_neighbours(site: Site, views: list[int], backend: Backend, crew: Crew) -> dict[int, list[int]]:
    """Caches the warps that these views need. Returns each one's neighbours, those that chose it too."""
    chosen = {view: choose_neighbours(site, view) for view in views}
    pairs = sorted({(min(view, other), max(view, other)) for view in views for other in chosen[view]})
    shelf, view_of = site.shelf, Views(backend, site.shelf.fixtures, detail=False)

    def match(pair: tuple[int, int]) -> None:
        a, b = (view_of(*shelf.record(view))[0] for view in pair)
        motion, file = motion_between(site, *pair), io.BytesIO()
        warps = [warp.resized(ROWS) for warp in both_ways(a, b, motion, shelf.options.quality)]
        uv = np.array([quick_uv(warp.rays) * _UNIT for warp in warps]).round().astype(np.int16)
        certainty = np.array([warp.certainty * 255 for warp in warps]).round().astype(np.uint8)
        np.savez(file, uv=uv, certainty=certainty, **vars(motion))
        shelf.store.of(_KIND).write(file.getvalue(), *_keys(site, *pair))

    missing = [pair for pair in pairs if not _is_cached(site, *pair)]
    list(track(crew.map(match, missing), "Matching for depth", len(missing)))
    neighbours = {view: list[int]() for view in site.poses}
    for a, b in pairs:
        neighbours[a].append(b)
        neighbours[b].append(a)
    return {view: neighbours[view] for view in views}


def read_warps(site: Site, view: int, other: int) -> tuple[Warp, Warp]:
    """From the view to the other, and back."""
    with np.load(io.BytesIO(site.shelf.store.of(_KIND).read(*_keys(site, view, other)))) as stored:
        rays, certainty = to_rays(stored["uv"] / np.float32(_UNIT)), stored["certainty"] / np.float32(255)
    there, back = (Warp(rays[side], certainty[side]) for side in (int(view > other), int(view < other)))
    return there, back
