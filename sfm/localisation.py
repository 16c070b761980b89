"""Finding where a new panorama or an ordinary photograph was taken, in a finished result."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sccm.base.errors import InputError
from sccm.base.spec import Backend
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, length, unit
from sccm.runtime.matching.correspondence import correspond
from sccm.runtime.matching.focal import GUESSES, coarse_support, refocused
from sccm.runtime.matching.polishing import carried, polished
from sccm.runtime.matching.sampling import Matches
from sccm.runtime.matching.views import View
from sccm.runtime.options import Options
from sccm.runtime.reading.decoding import Source
from sccm.runtime.reading.panorama import Panorama
from sccm.runtime.reading.photograph import OTHER_DOWNS, readings, with_focal
from sccm.runtime.reading.reader import name_of
from sccm.runtime.timing import Stopwatch
from sccm.sfm.absolute_pose import INLIER_DEGREES, solve_pose
from sccm.sfm.pairing.pair_matching import FOR_TRACKS, MIN_CERTAINTY
from sccm.sfm.reading.features import describe_sectors, unpack_panorama
from sccm.sfm.results import index, output_folder
from sccm.sfm.results.project import Project
from sccm.sfm.workspace import Workspace

__all__ = ["INLIER_DEGREES", "Localiser", "Location"]

RETRIEVED, MATCHED, MOST_MATCHED = 10, 2, 5  # views
LEAST_INLIERS, ENOUGH_INLIERS, LEAST_CONFIDENCE = 14, 150, 0.7
ENOUGH_EXACT = 40
OPEN_SPREAD = 0.1  # of a photograph's focal length, at which its distance from what it shows counts as open
OPEN_DISTANCE = "open_distance"
MOST_RETRIES = 2
_EFFORT = replace(FOR_TRACKS, rivals=1, least_score=0.02, hopeless=0.01)


@dataclass(frozen=True)
class Location:
    """X_camera = rotation @ X_world + translation, in the world of its group."""

    group: int
    rotation: Array
    translation: Array
    confidence: float  # from 0 to 1, by how many matches agree. It is a score, and not a calibrated chance.
    inliers: int
    nearest: str  # the view with which it shares most
    fov: float | None  # degrees across a photograph's width
    picture: Panorama
    warnings: tuple[str, ...] = ()

    @property
    def centre(self) -> Array:
        return Pose(self.rotation, self.translation).centre

    def describe(self) -> str:
        x, y, z = self.centre
        place = f"x {x:.2f}, y {y:.2f}, z {z:.2f}"
        doubt = ". Its narrow view leaves its distance open: give its field of view" * (
            OPEN_DISTANCE in self.warnings
        )
        return (
            f"in group {self.group} at {place}, near {self.nearest} (confidence {self.confidence:.2f}){doubt}"
        )

    def stored(self) -> dict[str, Any]:
        pose = {name: getattr(self, name).tolist() for name in ("rotation", "translation", "centre")}
        return (
            {"group": self.group}
            | pose
            | {name: getattr(self, name) for name in ("confidence", "inliers", "nearest", "fov")}
            | {"warnings": list(self.warnings)}
        )


class _Seen(NamedTuple):
    """Points of one view that were found in the new picture."""

    view: int
    points: Array  # in the world
    pixels: Array  # of a photograph; or a panorama's rays
    is_exact: Array  # whether each was triangulated
    confidence: float

    def exact(self) -> "_Seen":
        return _Seen(
            self.view,
            self.points[self.is_exact],
            self.pixels[self.is_exact],
            self.is_exact[self.is_exact],
            self.confidence,
        )


class Localiser:
    def __init__(self, project: Project, backend: Backend, remedy: str | None = None) -> None:
        """`remedy` tells the user how to mend a damaged result."""
        self._backend, self._views = backend, list(project.views.values())
        self._cache = Workspace(project.path, project.path / output_folder.CACHE)
        self._again = remedy or f"Run sccm reconstruct on {project.path.name} again, with its pictures."
        if not self._views:
            raise InputError(f"{project.path.name} has no placed view, so nothing can be located in it.")
        self._index = index.Index(
            output_folder.current(project.path, index.FILE), len(self._views), self._again
        )
        self._mean = self._index.sectors.mean((0, 1))
        self._sectors = unit(self._index.sectors - self._mean)
        self._view = functools.lru_cache(2 * RETRIEVED)(self._read_view)

    def close(self) -> None:
        self._index.close()

    def panorama(self, name: str) -> Panorama:
        """The working copy of one of the result's pictures."""
        return self._view([view.name for view in self._views].index(name)).panorama

    def _read_view(self, number: int) -> View:
        if not (key := self._views[number].cache_key) or not self._cache.has(key):
            raise InputError(
                f"The cache folder, which holds small copies of the pictures, is missing or damaged. {self._again}"
            )
        return View(self._backend, unpack_panorama(self._cache.read(key), detail=True))

    def _retrieve(self, query: View, count: int) -> dict[int, float]:
        """By the descriptors of sectors, and then by the support of a coarse pass over the best."""
        likeness = (self._sectors @ unit(describe_sectors(query) - self._mean).T).max(1).mean(1)
        return {at: coarse_support(query, self._view(at)) for at in np.argsort(-likeness)[:count].tolist()}

    def _match(self, number: int, query: View) -> _Seen | None:
        view, placed = self._view(number), self._views[number]
        points, is_exact = np.hsplit(self._index.points(number), [3])
        found = correspond(view, query, Options(dense=False), Stopwatch(), False, unit(points), _EFFORT)
        if found.motion is None or not len(points):
            return None
        rough = carried(view, query, found.warp, unit(points))
        kept = rough.confidence > MIN_CERTAINTY
        rays = polished(view, query, found.warp, Matches(*(part[kept] for part in rough))).rays_b
        pixels = query.panorama.to_pixels(rays) if query.panorama.pinhole else rays
        return _Seen(
            number,
            points[kept] @ placed.rotation + placed.centre,
            pixels,
            is_exact[kept, 0] > 0,
            found.confidence or 0.0,
        )

    def _solve(self, seen: list[_Seen], picture: Panorama) -> Location | None:
        """All of them are of one group. Estimated points count only if too few are triangulated."""
        if sum(each.is_exact.sum() for each in seen) >= ENOUGH_EXACT:
            seen = [each.exact() for each in seen if each.is_exact.any()]
        points, pixels = (
            np.concatenate([getattr(each, part) for each in seen]).astype(float)
            for part in ("points", "pixels")
        )
        if len(points) < LEAST_INLIERS:
            return None
        if not (found := solve_pose(picture, pixels, points)) or found.inliers.sum() < LEAST_INLIERS:
            return None
        parts = np.split(found.inliers, np.cumsum([len(each.points) for each in seen])[:-1])
        doubt = np.prod(
            [
                1 - np.mean(part) * part.sum() / (part.sum() + 25) * (0.7 + 0.3 * each.confidence)
                for part, each in zip(parts, seen, strict=True)
            ]
        )
        nearest = self._views[seen[int(np.argmax([part.sum() for part in parts]))].view]
        if found.lens and not found.lens.is_known:
            picture = with_focal(replace(picture, pinhole=found.lens), found.lens.focal)
        return Location(
            nearest.group,
            found.pose.rotation,
            found.pose.translation,
            float(1 - doubt),
            int(found.inliers.sum()),
            nearest.name,
            picture.fov,
            picture,
            (OPEN_DISTANCE,) * (found.focal_spread > OPEN_SPREAD),
        )

    def _search(self, query: View, supports: dict[int, float]) -> Location | None:
        waiting, seen, best = sorted(supports, key=lambda at: -supports[at]), list[_Seen](), None
        tried = set[int]()
        while waiting and len(tried) < MOST_MATCHED:
            tried.add(number := waiting.pop(0))
            if (found := self._match(number, query)) and len(found.points):
                seen.append(found)
                together = [
                    each for each in seen if self._views[each.view].group == self._views[number].group
                ]
                best = max(
                    filter(None, (best, self._solve(together, query.panorama))),
                    key=lambda it: it.inliers,
                    default=None,
                )
            if best and best.confidence > LEAST_CONFIDENCE:
                if len(tried) >= MATCHED and best.inliers > ENOUGH_INLIERS and not best.warnings:
                    break
                # The views that stand nearest see most of what it sees, and from the same side.
                query = View(self._backend, best.picture) if best.picture is not query.panorama else query
                near = [
                    at for at, view in enumerate(self._views) if view.group == best.group and at not in tried
                ]
                away = [length(self._views[at].centre - best.centre) for at in near]
                waiting = [near[at] for at in np.argsort(away)]
        return best if best and best.confidence > LEAST_CONFIDENCE else None

    def _find(self, query: View) -> Location | None:
        """A photograph that is not found may lie on its side, or be a much wider or longer lens's."""
        if query.is_blank:
            return None
        supports = self._retrieve(query, RETRIEVED if (lens := query.panorama.pinhole) else MOST_MATCHED + 1)
        if (found := self._search(query, supports)) or not lens:
            return found
        others = [View(self._backend, replace(query.panorama, down=down)) for down in OTHER_DOWNS]
        others += [refocused(query, guess) for guess in GUESSES[1:] * (not lens.is_known)]
        ranked = sorted(
            ((it, self._retrieve(it, MOST_MATCHED)) for it in others), key=lambda it: -max(it[1].values())
        )
        likely = (each for each in ranked[:MOST_RETRIES] if max(each[1].values()) > max(supports.values()))
        return next(filter(None, (self._search(*each) for each in likely)), None)

    def locate(self, picture: Source, fov: float | None = None, name: str | None = None) -> Location | None:
        """None for a picture of another place. One that is not a panorama is taken for a photograph."""
        for reading in readings(picture, self._backend.spec.picture_rows, fov, name):
            if found := self._find(View(self._backend, reading)):
                return replace(found, confidence=found.confidence / 2) if found.warnings else found
            if reading.pinhole and reading.pinhole.is_sweep:
                raise InputError(
                    f"{name or name_of(picture, 'picture')}: it was taken for a phone's sweep, and as one it was not "
                    "found in this place. If it is a partial equirectangular panorama, give it GPano crop tags. "
                    "If it is an ordinary photograph, give its field of view."
                )
        return None
