"""The one matching pipeline: panoramas, warp and certainty, sampled matches, pose."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sccm.errors import InputError
from sccm.geometry.pose import Motion, estimate_motion
from sccm.geometry.sphere import Array, to_uv
from sccm.geometry.warp import Warp
from sccm.runtime import search, stages
from sccm.runtime.decoding import Source
from sccm.runtime.panorama import Panorama
from sccm.runtime.reader import name_of, read_panorama
from sccm.runtime.result import MatchResult, Status
from sccm.runtime.sampling import sample_matches
from sccm.runtime.timing import Stopwatch
from sccm.runtime.views import View
from sccm.spec import Backend

Quality = Literal["standard", "fast"]
MAX_MATCHES = 50_000
MAX_POINTS = 50_000
POSE_MATCHES = 2000
INLIER_DEGREES = {"standard": 0.4, "fast": 0.6}
EVEN_SUPPORT = 0.02  # the support at which the score is one half, and under which a pair is refused


@dataclass(frozen=True)
class Options:
    num_matches: int = 2000
    seed: int = 0
    quality: Quality = "standard"
    dense: bool = True
    full_sphere: bool = False
    symmetric: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.num_matches, int | np.integer) or not 0 <= self.num_matches <= MAX_MATCHES:
            raise InputError(f"num_matches must be a whole number from 0 to {MAX_MATCHES}.")
        if not isinstance(self.seed, int | np.integer):
            raise InputError("seed must be a whole number.")
        if self.quality not in INLIER_DEGREES:
            raise InputError("quality must be 'standard' or 'fast'.")


@dataclass(frozen=True)
class Correspondence:
    """A pair's dense match, before anything is sampled for the user."""

    warp: Warp
    motion: Motion | None  # None: the two do not overlap
    score: float
    coarse: search.Attempt

    @property
    def status(self) -> Status:
        if self.motion is None:
            return "no_overlap"
        return "rotation_only" if self.motion.translation is None else "ok"


def _refine(a: View, b: View, warp: Warp, motion: Motion | None, quality: Quality, watch: Stopwatch) -> Warp:
    """From a coarse warp to the final one. `motion` is the search's rough pose, if there was a search."""

    def aligned(start: Warp, rows: int, full_size: bool) -> Warp:
        with watch("align"):
            return search.masked(
                stages.align(a.backend, a.pixels(rows), b.pixels(rows), start, rows, full_size), a, b
            )

    if not a.backend.spec.align_rows:
        return warp
    low, high = a.backend.spec.align_rows
    if quality == "fast":
        return aligned(warp, low, True)
    near = search.near_field(a, b, warp, motion, watch) if motion else None
    if motion and motion.translation is None:  # a better start than a guess, where there is nothing to see
        warp = Warp(Warp.of_rotation(motion.rotation, warp.rows).rays, warp.certainty)
    warp = aligned(warp, low, False)
    if near:
        warp = warp.or_else(aligned(near, low, False))
    return aligned(warp, high, True)


def _uncertain(warp: Warp, view: View, quality: Quality) -> Warp:
    """A refused pair's warp has the usual size, and no certainty."""
    spec = view.backend.spec
    rows = spec.rows if quality == "fast" else spec.picture_rows
    return Warp(warp.resized(rows).rays, np.zeros((rows, 2 * rows), np.float32))


def correspond(
    a: View, b: View, options: Options, watch: Stopwatch, exhaustive: bool = True
) -> Correspondence:
    quality, seed = options.quality, int(options.seed) % 2**63
    if a.is_blank or b.is_blank:
        nothing = Warp.of_rotation(np.eye(3), 32, certainty=0)
        return Correspondence(
            _uncertain(nothing, a, quality), None, 0.0, search.Attempt(nothing, nothing, None, 0)
        )
    if quality == "standard" and a.backend.spec.guided:
        coarse = search.search(a, b, watch, exhaustive)
    else:
        coarse = search.attempt(a, b, (None, None), watch, with_motion=False)
    support, motion, warp = coarse.support, None, coarse.forward
    if support >= search.SOME_SUPPORT:
        warp = _refine(a, b, warp, coarse.motion, quality, watch)
        with watch("pose"):
            rays_a, rays_b, _ = sample_matches(warp, POSE_MATCHES, seed, sharpness=4, preference=a.cornerness)
            motion = estimate_motion(rays_a, rays_b, INLIER_DEGREES[quality], seed)
            fine_support = search.support_of(warp, a, b, motion, INLIER_DEGREES[quality]) if motion else 0
            support = float(np.sqrt(support * fine_support))
    score = support**2 / (support**2 + EVEN_SUPPORT**2)
    if score < 0.5:
        return Correspondence(_uncertain(warp, a, quality), None, score, coarse)
    return Correspondence(warp, motion, score, coarse)


def reverse(a: View, b: View, found: Correspondence, quality: Quality, watch: Stopwatch) -> Warp:
    """The warp from B to A."""
    if found.motion is None:
        return _uncertain(found.coarse.backward or found.warp, b, quality)
    coarse = found.coarse.backward or search.attempt(b, a, (None, None), watch, with_motion=False).forward
    return _refine(b, a, coarse, found.motion.inverse() if found.coarse.motion else None, quality, watch)


def _checked_points(points: Any, panorama: Panorama) -> Array:
    try:
        pixels = np.asarray(points, float)
    except (TypeError, ValueError, OverflowError):
        pixels = np.zeros(1)
    pixels = pixels if pixels.shape != (0,) else pixels.reshape(0, 2)
    if pixels.ndim != 2 or pixels.shape[1] != 2 or len(pixels) > MAX_POINTS:
        raise InputError(f"points_a must be a list of at most {MAX_POINTS} [x, y] pixels.")
    if not (inside := ((pixels >= 0) & (pixels <= panorama.size)).all(1)).all():
        width, height = panorama.size
        raise InputError(
            f"points_a: {pixels[~inside][0].tolist()} lies outside image_a, which is {width}x{height}."
        )
    return pixels


def match_views(a: View, b: View, options: Options, watch: Stopwatch, points_a: Any = None) -> MatchResult:
    points = None if points_a is None else _checked_points(points_a, a.panorama)
    found = correspond(a, b, options, watch)
    backward = reverse(a, b, found, options.quality, watch) if options.symmetric and options.dense else None
    with watch("sample"):
        rays_a, rays_b, confidence = sample_matches(
            found.warp, options.num_matches, int(options.seed) % 2**63
        )
        more: dict[str, Any] = {"inliers": np.zeros(0, bool)}
        if motion := found.motion:
            inliers = motion.errors(rays_a, rays_b) < INLIER_DEGREES[options.quality]
            more = {"inliers": inliers, "rotation": motion.rotation, "translation": motion.translation}
        if options.dense:
            more |= {"warp": to_uv(found.warp.rays), "certainty": found.warp.certainty}
        if backward:
            more |= {"warp_ba": to_uv(backward.rays), "certainty_ba": backward.certainty}
        if points is not None:
            sources = a.panorama.to_rays(points)
            targets, certainty = found.warp.at(sources)
            certainty = certainty.clip(0, 1) * (a.panorama.covers(sources) & b.panorama.covers(targets))
            more |= {"points_b": b.panorama.to_pixels(targets), "points_certainty": certainty}
        pixels = a.panorama.to_pixels(rays_a), b.panorama.to_pixels(rays_b)
    return MatchResult(
        found.status, found.score, rays_a, rays_b, *pixels, confidence, **more, timings=watch.seconds
    )


class Pipeline:
    """A backend, and a thread on which B is decoded while A is."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._reader = ThreadPoolExecutor(thread_name_prefix="sccm-read")

    def read(self, image: Source, mask: Source | None, side: str, options: Options) -> View:
        spec = self.backend.spec
        rows = spec.rows if options.quality == "fast" else spec.picture_rows
        names = name_of(image, f"image_{side}"), name_of(mask, f"mask_{side}")
        view = View(
            self.backend, read_panorama(image, mask, rows=rows, full_sphere=options.full_sphere, names=names)
        )
        if not view.is_blank and options.quality == "standard" and spec.guided:
            view.level  # noqa: B018  # computed here, where the two pictures work in parallel
        return view

    def read_pair(
        self, images: tuple[Source, Source], masks: tuple[Source | None, Source | None], options: Options
    ) -> tuple[View, View]:
        # One open file or PIL image cannot be read by two threads at once.
        if any(
            one is other and one is not None
            for one in (images[0], masks[0])
            for other in (images[1], masks[1])
        ):
            return self.read(images[0], masks[0], "a", options), self.read(images[1], masks[1], "b", options)
        pending = self._reader.submit(self.read, images[1], masks[1], "b", options)
        try:
            a = self.read(images[0], masks[0], "a", options)
        finally:
            pending.exception()  # wait, so that no work outlives its request
        return a, pending.result()

    def match(
        self,
        images: tuple[Source, Source],
        masks: tuple[Source | None, Source | None] = (None, None),
        options: Options = Options(),  # frozen
        points_a: Any = None,
    ) -> MatchResult:
        watch = Stopwatch()
        with watch("read"):
            a, b = self.read_pair(images, masks, options)
        return match_views(a, b, options, watch, points_a)

    def close(self) -> None:
        self._reader.shutdown()
        self.backend.close()
