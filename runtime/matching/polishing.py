"""Single matches: carried by the warp, searched for along their lines, then sharpened on the uploads' own pixels."""

from collections.abc import Sequence

import numpy as np

from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array
from sccm.geometry.warp import Warp
from sccm.runtime.matching import stages
from sccm.runtime.matching.sampling import Matches
from sccm.runtime.matching.views import View


def carried(a: View, b: View, warp: Warp, rays_a: Array) -> Matches:
    if not len(rays_a):
        return Matches(rays_a, rays_a, np.zeros(0, np.float32))
    rays_b, certainty = warp.at(rays_a)
    return Matches(
        rays_a, rays_b, certainty.clip(0, 1) * (a.panorama.covers(rays_a) & b.panorama.covers(rays_b))
    )


def _moved(b: View, matches: Matches, rays_b: Array, certainty: Array) -> Matches:
    """A match without certainty stays, and so does one that would move under a mask."""
    moves = (matches.confidence > 0) & b.panorama.covers(rays_b)
    return Matches(
        matches.rays_a,
        np.where(moves[:, None], rays_b, matches.rays_b),
        np.where(moves, certainty, matches.confidence),
    )


def searched(a: View, b: View, motion: Motion | None, matches: Matches) -> Matches:
    if not (motion and a.backend.spec.align_rows and matches.confidence.any()) or motion.translation is None:
        return matches
    return _moved(
        b, matches, *stages.search_points(a.backend, (a.kept_line_grey, b.kept_line_grey), matches, motion)
    )


def polished(a: View, b: View, warp: Warp, matches: Matches) -> Matches:
    if not matches.confidence.any():
        return matches
    graph = f"patches{max(len(a.greys), len(b.greys))}"
    rays_b = stages.slide_patches(a.backend, graph, (a.canvases(graph), b.canvases(graph)), warp, matches)
    return _moved(b, matches, rays_b, matches.confidence)


def polished_together(a: View, b: View, warp: Warp, lists: Sequence[Matches]) -> list[Matches]:
    if not lists:
        return []
    joined = polished(a, b, warp, Matches(*map(np.concatenate, zip(*lists, strict=True))))
    ends = np.cumsum([len(part.rays_a) for part in lists])[:-1]
    return [Matches(*parts) for parts in zip(*(np.split(values, ends) for values in joined), strict=True)]
