"""One short check of a GPU: each backend's parity and speed, the server's throughput, XFeat, and a few training steps."""

import contextlib
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import TimeoutError as TooSlow
from pathlib import Path
from typing import Any

from sccm import samples
from sccm.backends.cuda import installed_edition, visible_gpus
from sccm.base.errors import UnavailableError
from sccm.base.machine import usable_cores
from sccm.base.processes import WorkerProcess
from sccm.base.progress import say
from sccm.base.tables import markdown
from sccm.benchmarks import speed
from sccm.benchmarks.local_server import local_server, multipart
from sccm.benchmarks.throughput import lone_milliseconds, pairs_a_second
from sccm.export import parity
from sccm.geometry.pose import Motion, degrees_apart
from sccm.matcher import Matcher

SECONDS, LOAD_SECONDS, STEPS = 290, 10, 30
RIGHT_DEGREES = 1.0
Row = dict[str, Any]


def _backend(_: object, name: str) -> Row:
    with Matcher(None, name) as matcher, Matcher(None, "cpu") as on_cpu:
        backend, precision = matcher.pipeline.backend, matcher.info["precision"]
        calls = parity.record(on_cpu.pipeline.backend)
        strays = parity.compare(
            calls, backend, "fp32" if precision == "fp32" else "fp16", f"{name} against the CPU"
        )
        found, truth = matcher.match(samples.A, samples.B), samples.true_motion()
        off = (
            180
            if found.rotation is None
            else degrees_apart(
                Motion(found.rotation, found.translation), Motion(truth.rotation, truth.translation)
            )
        )
        if off > RIGHT_DEGREES:
            raise UnavailableError(f"The sample pair's pose is {off:.1f} degrees off.")
        times = speed.time_backend(backend, name, 9)[f"{name}, standard"]
        facts = {"device": backend.device, "precision": precision, "pose off, degrees": round(off, 2)}
        return facts | {"from the CPU, degrees": f"{strays['median_degrees']:.1g}"} | _times(times)


def _times(row: Row) -> Row:
    return {"ms a pair": row["total"], "ms outside graphs": row["outside graphs"]}


@contextlib.contextmanager
def _gpu_use(percents: list[int]) -> Iterator[None]:
    """Fills the list when the block ends, if nvidia-smi is there."""
    if not (program := shutil.which("nvidia-smi")):
        yield
        return
    query = [program, "--query-gpu=utilization.gpu", "--format=csv,noheader,nounits", "--loop-ms=250"]
    with subprocess.Popen(query, stdout=subprocess.PIPE, text=True) as watching:
        try:
            yield
        finally:
            watching.terminate()
        percents += [int(word) for word in watching.communicate()[0].split() if word.isdecimal()]


def _server(_: object, name: str) -> Row:
    pair, percents = speed.uploads(), list[int]()
    body = multipart(image_a=pair[0], image_b=pair[1], format="npz", warp_rows="128")
    with local_server("--backend", name) as server:
        lone = lone_milliseconds(server, body)
        with _gpu_use(percents):
            rate = pairs_a_second(server, body, server.info()["workers"] + 2, LOAD_SECONDS)
    used = round(statistics.median(percents)) if percents else "not known"
    return {"ms a lone request": round(lone), "pairs a second": round(rate, 1), "GPU in use, %": used}


def _xfeat(_: object, name: str) -> Row:
    import torch

    return {"device": "cuda" if torch.cuda.is_available() else "cpu"} | _times(
        speed.time_xfeat(None, name, 5)[name]
    )


def _training(_: object, device: str) -> Row:
    from sccm.trainer.config import load_config
    from sccm.trainer.loop import train
    from sccm.trainer.render.dataset import Recipe, render_split

    with tempfile.TemporaryDirectory() as folder:
        for split in ("train", "val"):
            render_split(Recipe(rows=256, views=4), Path(folder), split, range(2))
        settings = (
            f"out={folder}/run data.folder={folder} data.render_scenes=0 minutes=null validation_pairs=1"
        )
        steps, start = STEPS if device == "cuda" else 2, time.perf_counter()
        config = load_config(
            "compact", [*settings.split(), f"device={device}", f"steps={steps}", "compile=false"]
        )
        train(config)
    return {"device": device, "steps": steps, "seconds, with the start": round(time.perf_counter() - start)}


def _within(seconds: float, work: Callable[[object, str], Row], argument: str) -> Row:
    """In a process of its own, so that a crash or a hang costs only this row."""
    with contextlib.closing(WorkerProcess(tuple)) as process:
        try:
            return {"result": "passed"} | process.submit(work, argument).result(max(seconds, 0))
        except TooSlow:
            return {"result": "ran out of time; run it again, since what it built is kept"}
        except Exception as error:
            return {"result": f"FAILED: {' '.join(str(error).split())[:400]}"}


def check(on_cpu: bool = False) -> tuple[str, bool]:
    """The report, and whether all of it passed. `on_cpu` rehearses it without a GPU."""
    if not (on_cpu or visible_gpus()):
        raise UnavailableError("No NVIDIA GPU was found. Check nvidia-smi, and run 'make install-gpu'.")
    first, deadline = "cpu" if on_cpu else "cuda", time.monotonic() + SECONDS
    # Building engines can take all the time there is, so it comes last.
    parts = [
        (f"Backend {first}", _backend, first, 80),
        (f"Server on {first}", _server, first, 100),
        ("XFeat + LighterGlue", _xfeat, "xfeat", 40),
        ("Training", _training, first, 70),
        *[("Backend tensorrt", _backend, "tensorrt", SECONDS)] * (not on_cpu and bool(installed_edition())),
    ]
    rows = {}
    for title, work, argument, most in parts:
        say(title)
        rows[title] = _within(min(most, deadline - time.monotonic()), work, argument)
    tables = [markdown(title.split()[0], {title: row}) for title, row in rows.items()]
    report = "\n\n".join([f"# SCCM on {len(visible_gpus())} GPUs and {usable_cores()} cores", *tables])
    return report + "\n", all(row["result"] == "passed" for row in rows.values())
