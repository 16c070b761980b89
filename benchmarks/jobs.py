"""Jobs beside a stream of /match on a server of our own, with cancels, a kill and perhaps a full disk."""

import contextlib
import http.client
import io
import json
import os
import shutil
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from PIL import Image

from sccm import samples
from sccm.base.errors import InputError
from sccm.base.progress import Bar
from sccm.benchmarks.local_server import CONTENT_TYPE, HOST, LocalServer, local_server, multipart

LARGEST_FILLED = 2_000_000_000
PAUSE = 0.5


def _small(path: Path) -> bytes:
    with Image.open(path) as picture:
        picture.resize((512, 256)).save(file := io.BytesIO(), "JPEG", quality=90)
    return file.getvalue()


@contextlib.contextmanager
def _filled(folder: Path) -> Iterator[None]:
    ballast = folder / "ballast"
    try:
        with contextlib.suppress(OSError), ballast.open("wb", buffering=0) as file:
            while file.write(bytes(4096)):
                pass
        yield
    finally:
        ballast.unlink(missing_ok=True)


class _Client:
    def __init__(self) -> None:
        self.server: LocalServer | None = None
        self.codes, self.accepted, self.memory = Counter[str](), list[str](), list[int]()
        a, b = _small(samples.A), _small(samples.B)
        self._pair = multipart(image_a=a, image_b=b, quality="fast", dense="false")
        first = multipart(images=a)
        self._shoot = first[: first.rindex(b"\r\n--") + 2] + multipart(images=b, quality="fast", tour="false")

    def ask(self, method: str, path: str, body: bytes | None = None) -> Any:
        kind = f"{method} {path.split('/')[1]}"
        if (server := self.server) is None:
            return None
        try:
            with contextlib.closing(http.client.HTTPConnection(HOST, server.port, timeout=60)) as connection:
                connection.request(method, path, body, {"Content-Type": CONTENT_TYPE})
                content = (response := connection.getresponse()).read()
        except (OSError, http.client.HTTPException):
            self.codes[f"{kind}: cut off"] += 1
            return None
        self.codes[f"{kind}: {response.status}"] += 1
        return json.loads(content) if response.status in (200, 202) else None

    def submit(self, count: int) -> None:
        answers = (self.ask("POST", "/reconstructions", self._shoot) for _ in range(count))
        self.accepted += [answer["id"] for answer in answers if answer]

    def stream(self, stop: threading.Event) -> None:
        while not stop.wait(PAUSE):
            if self.ask("POST", "/match", self._pair) and (server := self.server):
                with contextlib.suppress(OSError, IndexError):
                    self.memory.append(server.megabytes())

    def wait_for(self, count: int, bar: Bar) -> Counter[str]:
        while True:
            states = Counter(
                (self.ask("GET", f"/reconstructions/{job}") or {"state": "lost"})["state"]
                for job in self.accepted
            )
            bar.update(ended := len(self.accepted) - states["queued"] - states["running"])
            if ended >= count:
                return states
            time.sleep(2 * PAUSE)


def measure(data: Path, jobs: int, fill: bool) -> dict[str, Any]:
    """Every fifth job is cancelled. With `fill`, the disk of `data` is full for ten seconds."""
    if fill and not (os.path.ismount(data) and shutil.disk_usage(data).total < LARGEST_FILLED):
        raise InputError(f"--fill fills the disk, so {data} must be a volume of its own, of under 2 GB.")
    client, stop = _Client(), threading.Event()
    settings = {"SCCM_DATA": str(data), "SCCM_FREE_MEGABYTES": "5", "SCCM_JOB_QUEUE": str(jobs + 5)}
    streaming = threading.Thread(target=client.stream, args=[stop], daemon=True)
    with Bar("Jobs", jobs) as bar:
        with local_server(**settings) as client.server:
            streaming.start()
            client.submit(jobs)
            for job in client.accepted[::5]:
                client.ask("POST", f"/reconstructions/{job}/cancel")
            client.wait_for(jobs // 5 + 2, bar)
            client.server = None
        client.memory.clear()
        with local_server(**settings) as client.server:
            client.wait_for(jobs // 2, bar)
            with _filled(data) if fill else contextlib.nullcontext():
                client.submit(2 * fill)
                time.sleep(10 * fill)
            states = client.wait_for(len(client.accepted), bar)
            stop.set()
            streaming.join()
    memory = client.memory[:: max(1, len(client.memory) // 5)]
    return {
        "accepted": len(client.accepted),
        "states": dict(states),
        "answers": dict(client.codes),
        "MB after the kill": memory,
    }
