"""Functions and constants of the pair's path that the stages have replaced."""

import numpy as np

from sccm.base.fitted import ConfidenceModel
from sccm.base.spec import ALIGN_MARGIN, SHARP_START_STRIDE, START_STRIDE, Backend
from sccm.compat.exports import FITTED, fitted
from sccm.geometry.planes import depth_gain
from sccm.geometry.pose import Motion, estimate_motion
from sccm.geometry.sphere import Array, Map, ray_grid, resize
from sccm.geometry.triangulation import inverse_depth_of
from sccm.geometry.warp import Warp, enclose, slopes_of
from sccm.geometry.zoom import Lens
from sccm.runtime.host import aligning, patches
from sccm.runtime.matching import search, stages
from sccm.runtime.matching.coarse_pass import masked, run_coarse_pass
from sccm.runtime.matching.effort import FULL
from sccm.runtime.matching.polishing import polished
from sccm.runtime.matching.posing import fit_pose, polished_pose
from sccm.runtime.matching.refining import at_full_size, searched_along_lines, sharpened
from sccm.runtime.matching.sampling import sample_matches
from sccm.runtime.matching.views import View, shown
from sccm.runtime.options import Quality
from sccm.runtime.timing import Stopwatch

SHIPPED, POSE_MODEL, STEP_MODEL, UPRIGHT_MODEL = (
    FITTED / f"{it}.json" for it in ("search", "poses", "steps", "upright")
)
FOR_THE_POSE, FOR_THE_REST, MAGNIFIED = FULL.tiles_for_pose, FULL.tiles_for_rest, FULL.tiles_magnified
FLOOR_DOUBT, CHUNK, RIVALS = 0.06, 2000, FULL.rivals


def shipped_confidence() -> ConfidenceModel:
    return fitted("search")


def pose_model() -> ConfidenceModel:
    return fitted("poses")


def triangulate(rays: Array, matches: Array, motion: Motion) -> tuple[Array, Array]:
    """Inverse depths, and the radians that each match moves for a unit of inverse depth."""
    inverse_depth, sines = inverse_depth_of(rays, matches, motion)
    return inverse_depth, depth_gain(rays, inverse_depth, sines, motion)


def through(view: View, lens: Lens) -> tuple[Array, list[Array]]:
    picture, features = shown([(view, lens)])[0]
    return picture, [*map(np.asarray, features)]


def measure_symmetry(view: View) -> float:
    view.features(vars(view).get("level"))
    return view.half_turn_likeness


def line_grey(view: View) -> Array:
    return resize(view.greys[-1], view.backend.spec.picture_rows).astype(np.float32)


def final_pose(
    a: View, b: View, warp: Warp, start: Motion | None, quality: Quality, seed: int
) -> Motion | None:
    motion, drawn = fit_pose(a, warp, start, quality, seed)
    return (
        polished_pose(motion, drawn, polished(a, b, warp, drawn.matches).rays_b)
        if motion and drawn
        else motion
    )


def near_field(a: View, b: View, warp: Warp, motion: Motion, watch: Stopwatch) -> Warp | None:
    """A guided pass with the pictures zoomed; None if `warp` shows too little parallax for that to help."""
    zoom = search.zoom_for(motion, *sample_matches(warp, 400, seed=0)[:2])
    return None if zoom == 1 else search.guided_pass(a, b, motion, zoom, watch).coarse


def refine(a: View, b: View, warp: Warp, motion: Motion | None, quality: Quality, watch: Stopwatch) -> Warp:
    """From a coarse warp alone. `motion` is the search's pose, if there was a search."""
    if not (levels := a.backend.spec.align_rows):
        return warp
    near = near_field(a, b, warp, motion, watch) if motion and quality == "standard" else None
    with watch("align"):
        pictures = a.pixels(levels[0]), b.pixels(levels[0])
        warp, *others = (
            masked(stages.refine(a.backend, *pictures, start, levels[0]), a, b)
            for start in (warp, near)
            if start
        )
        warp = warp.or_else(others[0], motion) if others else warp
    if motion and quality == "standard":
        warp = searched_along_lines(a, b, *sharpened(a, b, warp, motion, watch), watch)
    return at_full_size(a, b, warp, quality)


def sharpen(
    levels: list[tuple[Array, Array]], warp: Warp, rays_a: Array, rays_b: Array, each: Map = map
) -> Array:
    """Better (N, 3) `rays_b`, from pairs of grey panoramas of rising size. Those that find no fit stay."""
    size = min(CHUNK, max(CHUNK // 8, -(-len(rays_a) // 2)))  # two halves can run at once
    chunks = (np.s_[start : start + size] for start in range(0, len(rays_a), size))
    found = each(
        lambda part: patches.sharpened(levels, slopes_of(warp, rays_a[part])[1], rays_a[part], rays_b[part]),
        chunks,
    )
    return np.concatenate([rays_b[:0], *found])


def align(
    backend: Backend,
    a: Array,
    b: Array,
    warp: Warp,
    rows: int,
    full_size: bool = True,
    motion: Motion | None = None,
    cells: Array | None = None,
) -> Warp:
    """Refine a warp on pictures of `rows`. The result has that many rows, or half as many.

    A `motion` guides the search. If `a` is a resampled panorama, `cells` are its rays at `START_STRIDE`.
    """
    start, guide = (
        warp.resized(rows // (SHARP_START_STRIDE if rows > backend.spec.rows else START_STRIDE)),
        None,
    )
    if motion and backend.spec.guided_align:
        coarse = warp.resized(rows // START_STRIDE).rays
        maps = coarse, ray_grid(*coarse.shape[:2]) if cells is None else cells
        rays, cells = (enclose(each, ALIGN_MARGIN // START_STRIDE)[1:-1] for each in maps)
        guide = aligning.guide_for(rays, cells, motion, rows)
    found = aligning.refine(backend, resize(a, rows), resize(b, rows), start, guide)
    return found.resized(rows) if full_size else found


def unturned(warp: Warp, source: Array | None, target: Array | None) -> Warp:
    """From a warp between panoramas turned by these rotations, the warp between the originals."""
    rays, certainty = warp.parts
    if source is not None:
        rays, certainty = warp.at(ray_grid(*certainty.shape) @ source.T.astype(np.float32))
    return Warp(rays if target is None else rays @ target.astype(np.float32), certainty)


def attempt(
    a: View,
    b: View,
    turns: tuple[Array | None, Array | None],
    watch: Stopwatch,
    epipole: Array | None = None,
    with_motion: bool = True,
) -> search.Hypothesis:
    """One coarse pass."""
    coarse_pass = run_coarse_pass(a, b, turns, watch, epipole, align=False)
    rays = sample_matches(coarse_pass.coarse, 400, seed=0, sharpness=3)[:2] if with_motion else None
    motion = rays and estimate_motion(*rays, search.COARSE_POSE_DEGREES, polish=False)
    return search.hypothesis_of(coarse_pass, motion, [coarse_pass])
