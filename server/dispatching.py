"""Where a request is answered: in a worker process, or else on a thread of the server's own."""

from collections.abc import Callable
from dataclasses import dataclass

from sccm import samples
from sccm.base.processes import WorkerProcesses, check_abandoned
from sccm.base.spec import Backend
from sccm.runtime.pipeline import Pipeline
from sccm.server.answering import Answer, in_memory
from sccm.server.uploads import Upload

Answering = Callable[[Pipeline, Upload, Callable[[], None]], Answer]
Batches = dict[str, dict[int, int]]  # for each graph, how many batches have held so many calls


def warmed_up(model_sha256: str, backend: Backend) -> Pipeline:
    pipeline = Pipeline(backend, model_sha256)
    pipeline.match((samples.A, samples.B))
    return pipeline


def _in_worker(pipeline: Pipeline, answering: Answering, upload: Upload) -> Answer:
    return answering(pipeline, upload, check_abandoned)


@dataclass
class Loaded:
    pipeline: Pipeline  # the server's own. With workers, it only locates pictures in jobs.
    info: dict[str, str]
    workers: WorkerProcesses | None = None
    batches: Callable[[], list[Batches]] = list  # of each GPU
    release: Callable[[], None] | None = None  # ends the workers and the GPUs' processes

    def __post_init__(self) -> None:
        self.pipeline.model_sha256 = self.info.get("model_sha256")

    def answer(self, answering: Answering, upload: Upload, checkpoint: Callable[[], None]) -> Answer:
        if self.workers is None:
            return answering(self.pipeline, upload, checkpoint)
        return self.workers.call(_in_worker, answering, in_memory(upload), checkpoint=checkpoint)

    def close(self) -> None:
        self.pipeline.close()
        if self.release:
            self.release()
