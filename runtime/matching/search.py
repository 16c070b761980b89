"""The coarse passes: find how two panoramas are turned, then match them in one orientation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sccm.geometry import rigid
from sccm.geometry.pose import Motion, estimate_motion
from sccm.geometry.sphere import Array, glance, ray_grid, row_areas
from sccm.geometry.warp import Warp
from sccm.geometry.zoom import MAX_ZOOM, MIN_ZOOM, zoom_factors, zoomed
from sccm.runtime.matching import stages
from sccm.runtime.matching.sampling import sample_matches
from sccm.runtime.matching.views import View
from sccm.runtime.timing import Stopwatch

CYCLE_DEGREES = 5.0
MIN_COVERAGE = 0.4  # a small crop must not pass on a few chance matches
COARSE_POSE_DEGREES = 1.5
NEAR_QUANTILE = 0.85
NEAR_REACH = 1.2  # zoom by this much more, since the nearest things are those not matched yet
ENOUGH_SUPPORT = 0.08  # with this much, no other orientation is tried
SOME_SUPPORT = 0.01  # with less, the rough pose is noise and a guided pass cannot help
ONE_WAY_SUPPORT = 0.04  # a warp this certain is worth a guided pass, even if the way back disagrees


@dataclass(frozen=True)
class Attempt:
    """One coarse pass, in the frames of the uploads."""

    forward: Warp
    backward: Warp | None
    motion: Motion | None
    support: (
        float  # the share of A's sphere that is matched certainly, consistently and in line with `motion`
    )
    hunch: Motion | None = None  # where `motion` is noise: what the surer direction alone suggests


def masked(warp: Warp, source: View, target: View) -> Warp:
    """Certainty is zero where a cell or its target is masked or outside a crop."""
    certainty, valid = warp.certainty, source.panorama.valid
    if valid is not None:
        same_size = valid.shape == certainty.shape
        certainty = certainty * (valid if same_size else source.panorama.covers(ray_grid(*certainty.shape)))
    if target.panorama.valid is not None:
        certainty = certainty * target.panorama.covers(warp.rays)
    return Warp(warp.rays, certainty)


def support_of(warp: Warp, a: View, b: View, motion: Motion | None = None, degrees: float = 0) -> float:
    """The share of the unmasked sphere that is matched certainly, and within `degrees` of a motion if one is given."""
    step = max(1, warp.rows // 64)
    cells = np.s_[step // 2 :: step, step // 2 :: step]
    shares = warp.certainty[cells] ** 2
    if motion:
        shares *= motion.errors(ray_grid(*warp.certainty.shape)[cells], warp.rays[cells]) < degrees
    return float(np.average(shares.mean(1), weights=row_areas(warp.rows)[cells[0]])) / max(
        min(a.coverage, b.coverage), MIN_COVERAGE
    )


def _rough_motion(warp: Warp) -> Motion | None:
    rays_a, rays_b, _ = sample_matches(warp, 400, seed=0, sharpness=3)
    return estimate_motion(rays_a, rays_b, COARSE_POSE_DEGREES, polish=False)


def _hunch(forward: Warp, backward: Warp, a: View, b: View) -> Motion | None:
    """Across a long baseline, often only the picture that sees a thing large finds it in the other."""
    there, back = masked(forward, a, b), masked(backward, b, a)
    sure_there, sure_back = support_of(there, a, b), support_of(back, b, a)
    if max(sure_there, sure_back) < ONE_WAY_SUPPORT:
        return None
    if sure_there >= sure_back:
        return _rough_motion(there)
    motion = _rough_motion(back)
    return motion.inverse() if motion else None


def attempt(
    a: View,
    b: View,
    turns: tuple[Array | None, Array | None],
    watch: Stopwatch,
    epipole: Array | None = None,
    with_motion: bool = True,
) -> Attempt:
    with watch("encode"):
        features = a.features(turns[0]), b.features(turns[1])
    with watch("match"):
        there, *back = stages.match(a.backend, *features, epipole)
    with watch("search"):
        forward, backward = there, None
        if back:
            backward = masked(back[0].checked_by(there, CYCLE_DEGREES).unturned(*turns[::-1]), b, a)
            forward = there.checked_by(back[0], CYCLE_DEGREES)
        forward = masked(forward.unturned(*turns), a, b)
        if not with_motion:
            return Attempt(forward, backward, None, support_of(forward, a, b))
        motion, hunch = _rough_motion(forward), None
        support = support_of(forward, a, b, motion, COARSE_POSE_DEGREES) if motion else 0.0
        if back and support < SOME_SUPPORT:
            hunch = _hunch(there.unturned(*turns), back[0].unturned(*turns[::-1]), a, b)
        return Attempt(forward, backward, motion, support, hunch)


def _orientations(a: View, b: View, exhaustive: bool) -> Iterator[tuple[Array | None, Array | None]]:
    """Likeliest first: levelled, as stored, B upside down, then B on each of its sides."""
    yield a.level, b.level
    if a.level is not None or b.level is not None:
        yield None, None
    if exhaustive:
        yield a.level, rigid.tilt(180, 0) @ (np.eye(3) if b.level is None else b.level)
        yield from ((a.level, rigid.tilt(80, heading)) for heading in (0, 180, 90, 270))


def _into_frame_of(a: View, motion: Motion) -> Array:
    """The rotation that gives B the orientation of levelled A."""
    return motion.rotation.T if a.level is None else a.level @ motion.rotation.T


def _guided(a: View, b: View, motion: Motion, watch: Stopwatch) -> Attempt:
    turn = _into_frame_of(a, motion)
    return attempt(
        a, b, (a.level, turn), watch, None if motion.translation is None else turn @ motion.translation
    )


def search(a: View, b: View, watch: Stopwatch, exhaustive: bool = True) -> Attempt:
    """The best coarse match. Unless `exhaustive`, both are taken to be more or less the right way up."""
    best: Attempt | None = None
    for turns in _orientations(a, b, exhaustive):
        found = attempt(a, b, turns, watch)
        if best is not None and found.support < max(best.support / 2, SOME_SUPPORT):
            continue
        if motion := found.motion if found.support >= SOME_SUPPORT else found.hunch:
            second = _guided(a, b, motion, watch)
            found = second if second.support > 0.7 * found.support else found
        best = found if best is None or found.support > best.support else best
        if best.support >= ENOUGH_SUPPORT:
            break
    assert best is not None
    return best


def near_field(a: View, b: View, warp: Warp, motion: Motion, watch: Stopwatch) -> Warp | None:
    """One more guided pass, with each picture zoomed towards the other until near things look alike.

    None if `warp` shows too little parallax for that to help.
    """
    if motion.translation is None:
        return None
    with watch("search"):
        rays_a, rays_b, _ = sample_matches(warp, 400, seed=0)
        factors = zoom_factors(rays_a @ motion.rotation.T, rays_b, motion.translation)
        factor = float(np.quantile(factors, NEAR_QUANTILE)) if len(factors) else 1
        if factor < MIN_ZOOM:
            return None
    zoom, rows = min(NEAR_REACH * factor**0.5, MAX_ZOOM), a.backend.spec.rows
    turns = np.eye(3) if a.level is None else a.level, _into_frame_of(a, motion)
    epipole, grid = turns[1] @ motion.translation, ray_grid(rows, 2 * rows)
    with watch("encode"):
        features = [
            stages.encode(
                a.backend, glance(view.panorama.pixels, zoomed(grid, axis, zoom) @ turn.astype(np.float32))
            )
            for view, axis, turn in zip((a, b), (-epipole, epipole), turns, strict=True)
        ]
    with watch("match"):
        forward, backward = stages.match(a.backend, features[0], features[1], epipole)
    with watch("search"):
        cells = ray_grid(2 * forward.rows, 4 * forward.rows) @ turns[0].T.astype(np.float32)
        rays, certainty = forward.checked_by(backward, CYCLE_DEGREES).at(zoomed(cells, epipole, zoom))
        return masked(Warp(zoomed(rays, epipole, zoom), certainty).unturned(None, turns[1]), a, b)
