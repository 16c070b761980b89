"""The one matching pipeline: from two pictures to the result that the user gets."""

import contextlib
import ctypes
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from sccm.base.errors import InputError, UnavailableError
from sccm.base.parallel import MOST_AT_ONCE, Item, Result, ahead, sharing_the_cores
from sccm.base.spec import Backend
from sccm.geometry.sphere import Array
from sccm.runtime.blas import one_blas_thread
from sccm.runtime.matching.correspondence import (
    Correspondence,
    correspond,
    find_correspondence,
    reverse,
    with_polish,
)
from sccm.runtime.matching.photographs import match_photographs
from sccm.runtime.matching.polishing import carried, searched
from sccm.runtime.matching.refining import at_full_size, for_output, full_rows
from sccm.runtime.matching.sampling import sample_matches
from sccm.runtime.matching.views import View
from sccm.runtime.options import INLIER_DEGREES, MAX_MATCHES, Options, Quality
from sccm.runtime.reading.decoding import Source
from sccm.runtime.reading.panorama import Panorama
from sccm.runtime.reading.photograph import read_photograph
from sccm.runtime.reading.reader import name_of, read_panorama
from sccm.runtime.timing import Stopwatch
from sccm.runtime.writing.composing import compose
from sccm.runtime.writing.result import MatchResult

__all__ = [
    "INLIER_DEGREES",
    "MAX_MATCHES",
    "MAX_POINTS",
    "Correspondence",
    "Options",
    "Pipeline",
    "Quality",
    "correspond",
    "match_views",
    "reverse",
]

MAX_POINTS = 50_000
DEFAULTS = Options()


def checked_points(points: Any, panorama: Panorama) -> Array:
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


@one_blas_thread()
@sharing_the_cores()
def match_views(a: View, b: View, options: Options, watch: Stopwatch, points_a: Any = None) -> MatchResult:
    """A request from top to bottom, once its pictures are read."""
    pixels = checked_points([] if points_a is None else points_a, a.panorama)
    if a.panorama.pinhole or b.panorama.pinhole:
        a, b, found = match_photographs(a, b, options, watch)
    else:
        found = find_correspondence(a, b, options, watch, rays_a=a.panorama.to_rays(pixels))
    (a, b), asked = found.unfixed or (a, b), a.panorama.to_rays(pixels)
    with watch("sample"):
        sampled = (
            found.warp if found.warp.rows >= a.backend.spec.rows else at_full_size(a, b, found.warp, "fast")
        )
        matches = sample_matches(sampled, options.num_matches, int(options.seed) % 2**63)
        points = carried(a, b, found.warp, asked)
    if options.quality == "standard":
        with watch("polish"):
            found, (matches, points) = with_polish(
                a, b, found, [matches, searched(a, b, found.motion, points)]
            )
    backward = reverse(a, b, found, options.quality, watch) if options.symmetric and options.dense else None
    with watch("sample"):
        wanted = None if points_a is None else points
        if options.dense:
            rows = options.warp_rows or full_rows(a.backend.spec, options.quality)
            found = replace(found, warp=for_output(a, b, sampled, rows))
            backward = backward and for_output(b, a, backward, rows)
        return compose(a.panorama, b.panorama, found, backward, matches, wanted, options, watch)


class Pipeline:
    """A backend, and a thread on which B is decoded while A is."""

    def __init__(self, backend: Backend, model_sha256: str | None = None) -> None:
        self.model_sha256 = model_sha256
        self.backend, self._process, self._is_closed = backend, os.getpid(), False
        self._reader = ThreadPoolExecutor(thread_name_prefix="sccm-read")
        _open_pipelines.add(self)

    def _check_usable(self) -> None:
        if os.getpid() != self._process:
            raise UnavailableError(
                "This Matcher was made before a fork, and its threads are gone. Make one in each process, "
                "and start the processes with multiprocessing's 'spawn' or 'forkserver' method."
            )
        if self._is_closed:
            raise UnavailableError("This Matcher has been closed. Make a new one.")

    def read(
        self, image: Source, mask: Source | None, side: str, options: Options, detail: bool = True
    ) -> View:
        self._check_usable()
        spec = self.backend.spec
        rows = spec.rows if options.quality == "fast" else spec.picture_rows
        names = name_of(image, f"image_{side}"), name_of(mask, f"mask_{side}")
        is_photo, fov = (options.photo_a, options.fov_a) if side == "a" else (options.photo_b, options.fov_b)
        if is_photo or fov:
            return View(self.backend, read_photograph(image, mask, rows=rows, fov=fov, names=names))
        panorama = read_panorama(
            image,
            mask,
            rows=rows,
            full_sphere=options.full_sphere,
            names=names,
            partial=options.partial,
            ignore_below=options.ignore_below,
            detail=detail and options.quality == "standard",
        )
        view = View(self.backend, panorama)
        if not view.is_blank:  # these are computed here, where the two pictures work in parallel
            view.cornerness  # noqa: B018
            if options.quality == "standard" and spec.guided:
                view.level, view.texture, view.kept_picture, view.kept_blurred, view.greys  # noqa: B018
        return view

    @one_blas_thread()
    def read_pair(
        self, images: tuple[Source, Source], masks: tuple[Source | None, Source | None], options: Options
    ) -> tuple[View, View]:
        self._check_usable()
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
        options: Options = DEFAULTS,
        points_a: Any = None,
    ) -> MatchResult:
        watch = Stopwatch()
        with watch("read"):
            a, b = self.read_pair(images, masks, options)
        return self.named(match_views(a, b, options, watch, points_a))

    def named(self, result: MatchResult) -> MatchResult:
        return replace(result, model_sha256=self.model_sha256)

    def in_order(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """On a GPU, a few pairs run at once, so that their calls are batched."""
        return ahead(work, items, MOST_AT_ONCE) if hasattr(self.backend, "run_all") else map(work, items)

    def match_many(
        self,
        image: Source,
        others: Iterable[Source],
        masks: tuple[Source | None, Source | None],
        options: Options,
        points_a: Any,
    ) -> Iterator[MatchResult]:
        a, turn = self.read(image, masks[0], "a", options), threading.Lock()

        def one(other: Source) -> MatchResult:
            # One open file or PIL image cannot be read by two threads at once.
            with (watch := Stopwatch())("read"), turn if masks[1] is not None else contextlib.nullcontext():
                b = self.read(other, masks[1], "b", options)
            return self.named(match_views(a, b, options, watch, points_a))

        return self.in_order(one, others)

    def close(self) -> None:
        if os.getpid() == self._process and not self._is_closed:
            self._is_closed = True
            self._reader.shutdown()
            self.backend.close()


def _abandon_inherited() -> None:
    """Freeing a backend joins its threads, which a forked child does not have. So it is never freed there."""
    for pipeline in _open_pipelines:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(pipeline.backend))


_open_pipelines = weakref.WeakSet[Pipeline]()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandon_inherited)
