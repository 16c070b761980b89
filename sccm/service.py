"""Starting the server's model: the GPUs' processes, the workers, and a first match in each."""

import contextlib
import functools
from collections.abc import Callable

from sccm.deployment import Deployment
from sccm.matcher import Matcher
from sccm.server.dispatching import Loaded, warmed_up
from sccm.server.settings import Settings


def load(settings: Settings, deploy: Callable[[], Deployment]) -> Loaded:
    """One worker on a CPU is the server itself, which spares a process."""
    with contextlib.ExitStack() as on_failure:
        deployment = on_failure.enter_context(contextlib.closing(deploy()))
        backends = [reach() for reach in deployment.backends]
        matcher = Matcher.around(deployment.export, backends[0])
        is_given = "workers" in settings.model_fields_set
        count, workers = settings.workers if is_given else deployment.suitable_workers(settings.threads), None
        if count > 1 or deployment.on_gpus:
            workers = deployment.workers(
                count, functools.partial(warmed_up, deployment.export.checkpoint_sha256)
            )
            workers.start()
        on_failure.pop_all()
    gpus = [getattr(backend, "ask") for backend in backends if deployment.on_gpus]  # noqa: B009
    return Loaded(
        matcher.pipeline, matcher.info, workers, lambda: [ask("batches") for ask in gpus], deployment.close
    )
