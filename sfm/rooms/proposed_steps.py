"""The steps that the `medium` model proposes between views of different components."""

import functools
import io
import math
from collections.abc import Sequence

import numpy as np

from sccm.base.spec import Backend, Kept
from sccm.geometry.layout import Layout
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, resize, rotate
from sccm.runtime.calls import keep
from sccm.runtime.matching import stages
from sccm.runtime.matching.proposal import WALL_DEGREES, level_motion
from sccm.runtime.matching.wide_baseline.proposals import Step
from sccm.sfm.reading.images import ImageSet
from sccm.sfm.rooms.layouts import KEPT_ROOMS, RoomViews
from sccm.sfm.workers import WorkerPool

STRICTER = 1.0  # in log odds. The model trusts what is within 20 degrees, and a step must be within 12.
LEAST_DROP = 0.5  # camera heights. A lesser one is the error of a level step.


def step_of(directions: Array, baseline: float, log_odds: float, a: Layout, b: Layout) -> Step:
    """The directions are in the layouts' upright frames."""
    motion = level_motion([*directions])
    assert motion.translation is not None
    step = Step.of(Pose(motion.rotation, baseline * motion.translation))
    askew = np.angle((step.turn * np.exp(1j * (b.heading - a.heading))) ** 4) / 4
    turn = step.turn * np.exp(-1j * askew) if abs(askew) < math.radians(WALL_DEGREES) else step.turn
    return Step(complex(turn), step.shift, log_odds, step.drop * (abs(step.drop) > LEAST_DROP))


def propose_on_pairs(
    images: ImageSet,
    layouts: dict[int, Layout],
    pairs: Sequence[tuple[int, int]],
    backend: Backend,
    pool: WorkerPool,
) -> list[Step]:
    """One for each pair. The model's answers are cached."""
    key_of, cache = RoomViews(images, layouts, backend).key, images.workspace.of("proposals")

    @functools.lru_cache(KEPT_ROOMS)
    def tokens_of(view: int) -> Kept:
        picture = resize(images.panorama(view).pixels, backend.spec.picture_rows)
        return keep(backend, np.asarray(stages.embed(backend, [rotate(picture, layouts[view].level)])[0])[0])

    def run(pair: tuple[int, int]) -> None:
        *_, directions, baseline, log_odds = stages.propose(backend, *map(tokens_of, pair))
        np.savez(file := io.BytesIO(), directions=directions, baseline=baseline, log_odds=log_odds)
        cache.write(file.getvalue(), *map(key_of, pair))

    def cached(a: int, b: int) -> Step:
        with np.load(io.BytesIO(cache.read(key_of(a), key_of(b)))) as found:
            baseline, log_odds = float(found["baseline"]), float(found["log_odds"]) - STRICTER
            return step_of(found["directions"], baseline, log_odds, layouts[a], layouts[b])

    missing = [pair for pair in pairs if not cache.has(*map(key_of, pair))]
    list(pool.track(pool.map(run, missing), "Proposing steps", len(missing)))
    return [cached(*pair) for pair in pairs]
