"""Linking pairs on a Ray cluster, one matcher a worker. Workers need this package, and no shared disk."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from sccm.backends import open_backend
from sccm.backends.exports import Export, sidecar_path
from sccm.base.errors import UnavailableError, require
from sccm.base.machine import usable_cores
from sccm.base.parallel import MOST_AT_ONCE
from sccm.base.progress import say
from sccm.base.signals import handlers_kept
from sccm.base.spec import Backend
from sccm.runtime.pipeline import Options
from sccm.sfm.pairing.pair_matching import Job, PackedFeatures, PairMatcher
from sccm.sfm.reading.ego_masks import EgoMasks

RESTARTS = 5
Opener = Callable[[Path, str, int], tuple[Export, Backend]]  # of a model's path, a backend's name and threads


def _open_as_it_is(model: Path, backend: str, threads: int) -> tuple[Export, Backend]:
    return (export := Export.read(model)), open_backend(export, backend, threads)


class Worker:
    def __init__(
        self,
        files: dict[str, bytes],
        model: str,
        backend: str,
        options: Options,
        ego_masks: EgoMasks | None = None,
        opener: Opener = _open_as_it_is,
    ) -> None:
        import cv2

        cv2.setNumThreads(1)
        self._folder = tempfile.TemporaryDirectory()  # graphs are loaded as they are needed
        for name, content in files.items():
            (Path(self._folder.name) / name).write_bytes(content)
        self._pair_matcher = PairMatcher(
            opener(Path(self._folder.name) / model, backend, 1)[1], options, ego_masks
        )

    def match(self, first: PackedFeatures, second: PackedFeatures, thorough: bool = False) -> bytes:
        return self._pair_matcher.match(first, second, thorough)


def _connect(ray: Any, address: str) -> None:
    local = {"num_cpus": usable_cores(), "include_dashboard": False, "_node_ip_address": "127.0.0.1"}
    try:
        with handlers_kept():
            ray.init(
                address, logging_level="error", log_to_driver=False, **(local if address == "local" else {})
            )
    except (ConnectionError, ValueError) as error:
        raise UnavailableError(
            f"No Ray cluster answers at {address} ({error}). Start one, or give 'local'."
        ) from error


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    """Ray, left as it was found."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray = require("ray", "ray")
    with contextlib.ExitStack() as stack:
        if not ray.is_initialized():
            _connect(ray, address)
            stack.callback(ray.shutdown)
        yield ray


def match_on_cluster(
    address: str,
    export: Export,
    backend: str,
    options: Options,
    jobs: Iterable[Job],
    ego_masks: EgoMasks | None = None,
    opener: Opener = _open_as_it_is,
) -> Iterator[tuple[str, str, bytes]]:
    """Yields each pair's keys and link as it is finished. A worker that dies is restarted, and its pair redone."""
    with connected(address) as ray:
        yield from _spread(ray, export, backend, (options, ego_masks, opener), jobs)


def _spread(
    ray: Any,
    export: Export,
    backend: str,
    settings: tuple[Options, EgoMasks | None, Opener],
    jobs: Iterable[Job],
) -> Iterator[tuple[str, str, bytes]]:
    try:
        paths = [sidecar_path(export.path), *map(export.graph, export.graph_sha256)]
        files, resources = ray.put({path.name: path.read_bytes() for path in paths}), ray.cluster_resources()
        gpus = int(resources.get("GPU", 0)) if backend in ("auto", "cuda", "tensorrt") else 0
        at_once = MOST_AT_ONCE if gpus else 1  # so that a GPU's calls are batched
        actor = ray.remote(
            num_cpus=1,
            num_gpus=min(gpus, 1),
            max_restarts=RESTARTS,
            max_task_retries=RESTARTS,
            max_concurrency=at_once,
        )(Worker)
        count = gpus or max(1, int(resources.get("CPU", 1)))
        say(f"Matching on {count} Ray workers")
        idle = [actor.remote(files, export.path.name, backend, *settings) for _ in range(count)] * at_once
        running: dict[Any, tuple[Any, str, str]] = {}
        waiting = iter(jobs)
        while True:
            while idle and (job := next(waiting, None)):
                worker = idle.pop()
                running[worker.match.remote(*job)] = worker, job[0][0], job[1][0]
            if not running:
                return
            (done,), _ = ray.wait(list(running))
            worker, first, second = running.pop(done)
            yield first, second, ray.get(done)
            idle.append(worker)
    except ray.exceptions.RayError as error:
        raise UnavailableError(
            f"A Ray worker failed for good: {error}. Finished pairs are kept; run again."
        ) from error
