"""A bounded run of many clients against a server of our own, a tenth of their requests bad or cut off."""

import io
import os
import signal
import statistics
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from PIL import Image

from sccm import samples
from sccm.base.progress import track
from sccm.benchmarks.local_server import LocalServer, local_server, multipart
from sccm.geometry import rigid
from sccm.models import as_export

HEADINGS = 16
PAUSE_AFTER_503 = 1.0
RIGHT_DEGREES = 3  # well under the 22.5 that would tell another request's answer


def _bodies(quality: str) -> list[bytes]:
    """Each has B at its own heading, so that an answer can be told from every other request's."""
    with Image.open(samples.B) as picture:
        pixels = np.asarray(picture)
    bodies = []
    for heading in range(HEADINGS):
        Image.fromarray(np.roll(pixels, heading * pixels.shape[1] // HEADINGS, 1)).save(
            file := io.BytesIO(), "JPEG", quality=90
        )
        bodies.append(
            multipart(image_a=samples.A.read_bytes(), image_b=file.getvalue(), format="npz", quality=quality)
        )
    return bodies


def _misbehave(server: LocalServer, body: bytes, kind: int) -> str:
    picture = samples.A.read_bytes()
    bad = [
        multipart(image_a=picture, image_b=b"not a picture"),
        multipart(image_a=picture, image_b=picture[:20_000]),
        multipart(image_a=picture, image_b=picture, num_matches="-1"),
    ]
    if kind >= len(bad):
        server.begin(body, share=0.5 if kind == len(bad) else 1).close()
        return "cut off"
    code = server.match(bad[kind])[0]
    return "4xx" if 400 <= code < 500 else "503" if code == 503 else f"wrong: {code} for bad input"


def _ask(server: LocalServer, body: bytes, heading: int) -> str:
    code, content = server.match(body)
    if code == 503:
        time.sleep(PAUSE_AFTER_503)
        return "503, its worker died" if b"worker_died" in content else "503"
    if code != 200:
        return f"wrong: {code}"
    with np.load(io.BytesIO(content)) as result:
        truth = rigid.yaw(360 * heading / HEADINGS) @ samples.true_motion().rotation
        right = result["status"] == "ok" and rigid.rotation_degrees(result["rotation"], truth) < RIGHT_DEGREES
    return "right" if right else "wrong: pose"


def measure(requests: int, clients: int, quality: str, kill_every: int = 0) -> dict[str, Any]:
    """With `kill_every`, a worker is killed after each so many requests."""
    bodies, outcomes, memory = _bodies(quality), Counter[str](), []
    with local_server("--model", str(as_export(None).path)) as server, ThreadPoolExecutor(clients) as pool:

        def one(number: int) -> str:
            heading = number % HEADINGS
            try:
                if number % 10 == 9:
                    return _misbehave(server, bodies[heading], number // 10 % 5)
                return _ask(server, bodies[heading], heading)
            except OSError as error:
                return f"wrong: {type(error).__name__}"

        start = time.perf_counter()
        for outcome in track(pool.map(one, range(requests)), "Requests", requests):
            outcomes[outcome] += 1
            memory.append(server.megabytes())
            if kill_every and not len(memory) % kill_every and (workers := server.workers()):
                os.kill(workers[-(len(memory) // kill_every % 2)], signal.SIGKILL)
        fifths = [round(statistics.median(part.tolist())) for part in np.array_split(memory, 5)]
        totals = {"seconds": round(time.perf_counter() - start), "peak MB": server.megabytes("VmHWM")}
        return {"outcomes": dict(outcomes), "MB in each fifth": fifths, **totals}
