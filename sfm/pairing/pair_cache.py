"""Matching the pairs that are asked for, each once: the results are cached by all that made them."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from sccm.sfm.adjusting.tracks import MatchedPair
from sccm.sfm.pairing.pair_matching import Job, TwoViewGeometry
from sccm.sfm.pairing.pairs import Pairs
from sccm.sfm.reading.images import ImageSet
from sccm.sfm.workers import WorkerPool
from sccm.sfm.workspace import digest

# Raise it when the matcher improves. Pairs that failed are then tried again, and those that held are kept.
MATCHER_VERSION = 1
JobRunner = Callable[[Iterator[Job]], Iterator[tuple[str, str, bytes]]]


def variant(version: int, thorough: bool, ego_masks: str = "") -> str:
    """The last part of a pair's key."""
    return f"v{version}{'t' * thorough}{ego_masks}"


class PairCache:
    """Each pair is first matched in one direction, and perhaps again, thoroughly, in the other."""

    def __init__(self, images: ImageSet, run_jobs: JobRunner, pool: WorkerPool) -> None:
        self._images, self._run_jobs, self._pool = images, run_jobs, pool
        self._found = dict[tuple[int, int], tuple[str, str, str]]()
        self._is_flipped = functools.cache(self._was_first_matched_backwards)
        self.new_pairs = 0

    @functools.cached_property
    def _masks(self) -> dict[tuple[int, int], str]:
        return {size: digest(np.packbits(cells).tobytes()) for size, cells in self._images.ego_masks.items()}

    def _keys(self, a: int, b: int, thorough: bool, age: int = 0) -> tuple[str, str, str]:
        version = MATCHER_VERSION - age
        masks = "".join(self._masks.get(self._images.features[view].sphere_size, "")[:6] for view in (a, b))
        return (
            self._images.keys[a],
            self._images.keys[b],
            variant(version, thorough, masks if version else ""),
        )

    def _cached(self, a: int, b: int, thorough: bool) -> tuple[str, str, str] | None:
        workspace = self._images.workspace
        if workspace.has(*(keys := self._keys(a, b, thorough))):
            return keys
        older = (self._keys(a, b, thorough, age) for age in range(1, MATCHER_VERSION + 1))
        held = (
            keys
            for keys in older
            if workspace.has(*keys) and TwoViewGeometry.unpack(workspace.read(*keys)).motion
        )
        return next(held, None)

    def _was_first_matched_backwards(self, low: int, high: int) -> bool:
        """As happens when pictures are renamed."""
        return self._cached(high, low, False) is not None and self._cached(low, high, False) is None

    def _direction(self, a: int, b: int) -> tuple[int, int]:
        return (b, a) if self._is_flipped(min(a, b), max(a, b)) else (a, b)

    def has(self, a: int, b: int) -> bool:
        return self._cached(*self._direction(a, b), a > b) is not None

    def read(self, a: int, b: int) -> MatchedPair:
        """Of a direction that `match_all` has given."""
        return a, b, TwoViewGeometry.unpack(self._images.workspace.read(*self._found[a, b]))

    def first_try(self, a: int, b: int) -> MatchedPair:
        return self.read(*self._direction(a, b))

    def match_all(self, wanted: Pairs) -> Iterator[MatchedPair]:
        """In sorted order. A pair (a, b) with a > b asks for the thorough match."""
        asked, missing = [(*self._direction(a, b), a > b) for a, b in sorted(wanted)], {}
        for a, b, thorough in asked:
            self._found[a, b] = (keys := self._cached(a, b, thorough)) or self._keys(a, b, thorough)
            if keys is None:
                missing[self._found[a, b][:2]] = a, b, thorough
        jobs = (
            (self._images.packed(a), self._images.packed(b), thorough) for a, b, thorough in missing.values()
        )
        for first, second, packed in (
            self._pool.track(self._run_jobs(jobs), "Matching", len(missing)) if missing else ()
        ):
            a, b, thorough = missing[first, second]
            self._images.workspace.write(packed, *self._found[a, b])
            self.new_pairs += not thorough
        return (self.read(a, b) for a, b, _ in asked)
