"""Where a request's time goes."""

import contextlib
import time
from collections.abc import Callable, Iterator


class Stopwatch:
    """Adds up seconds by stage. `checkpoint` runs before each, and may raise to abandon the work."""

    def __init__(self, checkpoint: Callable[[], None] | None = None) -> None:
        self.seconds: dict[str, float] = {}
        self._checkpoint = checkpoint

    @contextlib.contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        if self._checkpoint:
            self._checkpoint()
        start = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - start
