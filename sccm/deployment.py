"""A model spread over a machine: a process that owns each GPU, and worker processes that do the host's share."""

import contextlib
import functools
import socket
import tempfile
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sccm.backends import open_backend
from sccm.backends.cuda import visible_gpus
from sccm.backends.exports import Export
from sccm.base.machine import usable_cores, usable_megabytes
from sccm.base.processes import WorkerProcess, WorkerProcesses
from sccm.base.progress import say
from sccm.base.spec import Backend
from sccm.models import ModelPath, open_model

Opener = Callable[[ModelPath, str, int | None, str], tuple[Export, Backend]]  # as `open_model`
CPU_WORKER_MEGABYTES, GPU_WORKER_MEGABYTES, OTHER_MEGABYTES = 1000, 400, 800
# NumPy's and OpenCV's idle threads would spin on the other workers' cores.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"), "1")


def _own(open_it: Callable[[], tuple[Export, Backend]], address: str) -> tuple[Export, Any]:
    """In a GPU's process."""
    from sccm.backends.remote import BackendServer

    export, backend = open_it()
    if hasattr(backend, "batcher"):
        vars(backend)["expects_load"] = True
        Path(address).unlink(missing_ok=True)
        threading.Thread(target=BackendServer(address, backend).serve_forever, daemon=True).start()
    return export, backend


def _opened(owned: tuple[Export, Any]) -> tuple[Export, str, bool]:
    return owned[0], owned[1].name, hasattr(owned[1], "batcher")


def _wait(_: object) -> None:
    threading.Event().wait()


def _keep_alive(owner: WorkerProcess) -> None:
    while True:
        try:
            owner.submit(_wait).result()
        except BrokenExecutor:
            say("A GPU's process has ended, and is being replaced.")
        except RuntimeError:  # it has been closed
            return
        if not owner.replace():
            return


def _remote(address: str) -> Backend:
    from sccm.backends.remote import RemoteBackend

    return RemoteBackend(address)


def _started(prepare: Callable[[Backend], Any], reach: Callable[[], Backend]) -> Any:
    return prepare(reach())


@dataclass(frozen=True)
class Deployment:
    export: Export
    backends: list[Callable[[], Backend]]  # how any process reaches each GPU, or opens the model on the CPU
    on_gpus: bool
    cleanup: contextlib.ExitStack

    def suitable_workers(self, cores: int | None = None) -> int:
        """One a core, as far as the memory goes."""
        each = GPU_WORKER_MEGABYTES if self.on_gpus else CPU_WORKER_MEGABYTES
        fitting = (
            (usable_megabytes() - OTHER_MEGABYTES) // each if self.export.spec.guided or self.on_gpus else 1
        )
        return int(max(min(cores or usable_cores(), fitting), len(self.backends)))

    def workers(self, count: int, prepare: Callable[[Backend], Any]) -> WorkerProcesses:
        """Each keeps what `prepare` makes of its backend. The GPUs are dealt out in turn."""
        starts = [
            functools.partial(_started, prepare, self.backends[at % len(self.backends)])
            for at in range(count)
        ]
        return self.cleanup.enter_context(contextlib.closing(WorkerProcesses(starts, _ONE_THREAD)))

    def close(self) -> None:
        self.cleanup.close()


def deploy(
    model: ModelPath,
    backend: str = "auto",
    threads: int | None = None,
    precision: str = "auto",
    opener: Opener = open_model,
    gpus: Sequence[str] | None = None,
) -> Deployment:
    """`gpus` are values of CUDA_VISIBLE_DEVICES; by default, all that are visible."""
    if gpus is None:
        gpus = (
            visible_gpus() if backend in ("auto", "cuda", "tensorrt") and hasattr(socket, "AF_UNIX") else []
        )
    with contextlib.ExitStack() as cleanup:
        folder, reachable = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="sccm-"))), []
        for number, gpu in enumerate(gpus):  # in turn, so that like GPUs share what the first has built
            address, open_it = (
                str(folder / str(number)),
                functools.partial(opener, model, backend, threads, precision),
            )
            owner = WorkerProcess(
                functools.partial(_own, open_it, address), _ONE_THREAD | {"CUDA_VISIBLE_DEVICES": gpu}
            )
            cleanup.callback(owner.close)
            found, name, is_shared = owner.submit(_opened).result()
            if is_shared:
                export = found
                reachable.append(functools.partial(_remote, address))
                threading.Thread(target=_keep_alive, args=(owner,), name="sccm-gpu", daemon=True).start()
            else:
                owner.close()
                backend = backend if reachable or number + 1 < len(gpus) else name
        if reachable:
            return Deployment(export, [*reachable], True, cleanup.pop_all())
        # Once, so that it says once what it passes over.
        export, chosen = opener(model, backend, threads, precision)
        chosen.close()
        own = functools.partial(open_backend, export, chosen.name, threads)
        return Deployment(export, [own], False, cleanup.pop_all())
