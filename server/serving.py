"""Running the app: listen at once, load and warm the model meanwhile, and drain on SIGTERM."""

import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable

import uvicorn

from sccm import samples
from sccm.base.errors import UnavailableError
from sccm.base.progress import say
from sccm.server.app import Loaded, create_app
from sccm.server.settings import Settings


def _listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family, backlog=512)
    except OSError as error:
        where = f"{settings.host}:{settings.port}"
        raise UnavailableError(
            f"Cannot listen on {where}: {error.strerror}. Choose another --port or --host."
        ) from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def serve(settings: Settings, load: Callable[[], Loaded]) -> None:
    """Serve until a signal. If `load` fails, the server stops and its error is raised."""
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("sccm").setLevel(logging.INFO)
    logging.getLogger("python_multipart").setLevel(logging.ERROR)
    app, listener, failures = create_app(settings), _listen(settings), list[Exception]()
    patience = settings.drain_seconds or int(settings.queue_seconds) + 30
    server = uvicorn.Server(
        uvicorn.Config(app, log_level="warning", access_log=False, timeout_graceful_shutdown=patience)
    )
    host, port = listener.getsockname()[:2]

    def warm_up() -> None:
        try:
            loaded = load()
            if loaded.workers is None:  # which have each matched a pair
                loaded.pipeline.match((samples.A, samples.B))
        except Exception as error:
            failures.append(error)
            server.should_exit = True
        else:
            app.state.loaded = loaded
            address = f"[{host}]" if ":" in host else host
            say(
                f"Ready on http://{address}:{port} ({loaded.info['backend']} backend on {loaded.info['device']})"
            )

    # For a signal before Uvicorn listens, and for the one it raises again once it has drained.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: setattr(server, "should_exit", True))
    threading.Thread(target=warm_up, name="sccm-load", daemon=True).start()
    server.run([listener])
    if failures:
        raise failures[0]
    if not app.state.loaded:
        # The loader cannot be interrupted, and Python aborts if it shuts down over a thread in native code.
        sys.stdout.flush()
        os._exit(0)
    app.state.loaded.close()
