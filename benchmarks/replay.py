"""A stand-in for a GPU, which replays recorded outputs, and what the server's workers get done in front of it."""

import functools
import io
import pickle
import re
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sccm import service
from sccm.backends.batching import Batcher
from sccm.backends.exports import Export
from sccm.base.arrays import Array
from sccm.base.errors import SccmError
from sccm.base.spec import Backend, Call, Kept, ModelSpec
from sccm.benchmarks.local_server import local_server, multipart
from sccm.benchmarks.speed import uploads
from sccm.benchmarks.throughput import pairs_a_second
from sccm.deployment import deploy
from sccm.export.parity import Recorder
from sccm.models import as_export, open_model
from sccm.runtime.pipeline import Options, Pipeline
from sccm.server import serving
from sccm.server.settings import read_settings

BATCH_SECONDS = 0.005  # for which any batch keeps the stand-in busy
Recording = dict[str, list[tuple[Array, list[Array]]]]  # for each graph, its calls' fingerprints and outputs


def _fingerprint(call: Call) -> Array:
    values = (np.asarray(call[name]).ravel() for name in sorted(call))
    return np.concatenate([part[:: 1 + part.size // 61] for part in values], dtype=np.float32)


def record(backend: Backend, pair: tuple[bytes, bytes]) -> Recording:
    recorder, recording = Recorder(backend), Recording()
    Pipeline(recorder).match(pair, options=Options())
    for graph, inputs, outputs in recorder.calls:
        recording.setdefault(graph, []).append((_fingerprint(inputs), outputs))
    return recording


class _OnDevice:
    def __init__(self, values: Array) -> None:
        self._values = values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._values, dtype)


class ReplayBackend:
    """Each call gets the outputs of the recorded one that is most like it."""

    name, device, precision = "replay", "no device", "fp32"

    def __init__(self, spec: ModelSpec, recording: Recording) -> None:
        self.spec, self._recording, self.batcher = spec, recording, Batcher(spec, self._execute)

    def _replayed(self, graph: str, call: Call) -> list[Kept]:
        asked = _fingerprint(call)
        outputs = min(self._recording[graph], key=lambda each: float(np.abs(each[0] - asked).sum()))[1]
        named = zip(self.spec.outputs(graph), outputs, strict=True)
        return [_OnDevice(values) if name.startswith("feature") else values for name, values in named]

    def _execute(self, graph: str, calls: list[Call]) -> list[list[Kept]]:
        time.sleep(BATCH_SECONDS)
        return [self._replayed(graph, call) for call in calls]

    def run_all(self, graph: str, calls: Sequence[Call]) -> list[list[Kept]]:
        return self.batcher.run_all(graph, calls)

    def run(self, graph: str, inputs: dict[str, Array]) -> list[Array]:
        return [*map(np.array, self.run_all(graph, [inputs])[0])]

    def keep(self, values: Array) -> Kept:
        return _OnDevice(values)

    def close(self) -> None:
        self.batcher.close()


def open_replay(path: Path, *_: object) -> tuple[Export, Backend]:
    """`path` is of a recording that this module has just written to a private folder."""
    export = as_export(None)
    return export, ReplayBackend(export.spec, pickle.loads(path.read_bytes()))


def _batches(metrics: str) -> dict[str, float]:
    """The calls that the coarse graph's batches held. One request gives it only one call at a time."""
    found = re.findall(r'sccm_batches_total\{calls="(\d+)",gpu="0",graph="coarse"\} ([\d.]+)', metrics)
    calls, counts = np.array(found, float).T
    return {"coarse calls a batch": float(calls @ counts / counts.sum()), "most": int(calls.max())}


def measure(workers: Sequence[int], seconds: float) -> dict[str, dict[str, Any]]:
    pair, rows = uploads(), {}
    body = multipart(image_a=pair[0], image_b=pair[1], format="npz", warp_rows="128")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "recording").write_bytes(pickle.dumps(record(open_model()[1], pair)))
        for count in workers:
            with local_server(str(path), module=__name__, SCCM_WORKERS=str(count), SCCM_QUEUE="64") as server:
                with np.load(io.BytesIO(server.match(body)[1])) as result:
                    if result["status"] != "ok":
                        raise SccmError("The replayed pair was not matched.")
                rate = pairs_a_second(server, body, 2 * count + 1, seconds)
                rows[str(count)] = {"pairs a second": rate} | _batches(server.get("/metrics"))
    return rows


if __name__ == "__main__":
    settings, opener = read_settings(), functools.partial(open_replay, Path(sys.argv[1]))
    serving.serve(settings, lambda: service.load(settings, lambda: deploy(None, opener=opener, gpus=[""])))
