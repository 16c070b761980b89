"""Batching, worker processes, and a server in front of a stand-in for a GPU."""

import contextlib
import json
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest
from helpers import wait_until

from sccm import samples
from sccm.backends.batching import Batcher
from sccm.base.errors import GpuMemoryError, WorkerDiedError
from sccm.base.processes import WorkerProcesses, check_abandoned
from sccm.base.spec import ModelSpec
from sccm.benchmarks import replay
from sccm.benchmarks.local_server import local_server, multipart
from sccm.geometry.rigid import rotation_degrees

SPEC = ModelSpec("compact", 256, 2, True, (256, 512), resampling=True)


def test_calls_that_wait_run_together_and_each_gets_its_own_answer():
    gate, batches = threading.Event(), []

    def execute(graph, calls):
        batches.append(len(calls))
        assert gate.wait(20)
        return [[1 / call["x"]] for call in calls]

    with contextlib.closing(Batcher(SPEC, execute)) as batcher, ThreadPoolExecutor(12) as pool:
        lone = pool.submit(batcher.run_all, "tile", [{"x": 1}])
        wait_until(lambda: batches == [1])  # it waited for nobody
        later = [pool.submit(batcher.run_all, "tile", [{"x": x}]) for x in range(10)]
        time.sleep(0.2)
        gate.set()
        assert lone.result() == [[1]] and isinstance(later[0].exception(), ZeroDivisionError)
        assert [future.result() for future in later[1:]] == [[[1 / x]] for x in range(1, 10)]
    assert batches[1] == max(batches) == 8


def test_a_full_gpu_gets_smaller_batches():
    sizes = []

    def execute(graph, calls):
        sizes.append(len(calls))
        if len(calls) > 2:
            raise GpuMemoryError
        return [[call["x"]] for call in calls]

    with contextlib.closing(Batcher(SPEC, execute)) as batcher:
        for _ in range(2):
            assert batcher.run_all("tile", [{"x": x} for x in range(6)]) == [[x] for x in range(6)]
    assert sizes.count(6) == 1 and sizes[-3:] == [2, 2, 2]


def test_a_worker_that_dies_fails_only_its_own_work_and_is_replaced(tmp_path):
    def wait_for_file(_):
        while not (tmp_path / "go").exists():
            check_abandoned()
            time.sleep(0.01)
        return os.getpid()

    def give_up(asked=iter(range(3))):  # noqa: B008
        next(asked)

    with contextlib.closing(WorkerProcesses([tuple] * 2)) as workers, ThreadPoolExecutor(2) as pool:
        first, second = workers.start()
        with pytest.raises(StopIteration):
            workers.call(wait_for_file, checkpoint=give_up)
        both = [pool.submit(workers.call, wait_for_file) for _ in range(2)]
        time.sleep(0.3)
        os.kill(first, signal.SIGKILL)
        wait_until(lambda: any(future.done() for future in both))
        (tmp_path / "go").touch()
        assert {type(future.exception()) if future.exception() else future.result() for future in both} == {
            WorkerDiedError,
            second,
        }
        wait_until(lambda: workers.call(lambda _: os.getpid()) not in (first, second))


def test_workers_share_a_gpu_s_process_and_outlive_it(matcher, tmp_path):
    pair = samples.A.read_bytes(), samples.B.read_bytes()
    (tmp_path / "recording").write_bytes(pickle.dumps(replay.record(matcher.pipeline.backend, pair)))
    body = multipart(image_a=pair[0], image_b=pair[1], warp_rows="64")
    with local_server(str(tmp_path / "recording"), module=replay.__name__, SCCM_WORKERS="2") as server:
        with ThreadPoolExecutor(3) as pool:
            answers = set(pool.map(server.match, [body] * 6))
        ((code, content),) = answers
        result = json.loads(content)
        assert code == 200 and result["warp"]["shape"] == [64, 128, 2]
        assert rotation_degrees(np.array(result["rotation"]), samples.true_motion().rotation) < 0.3
        assert result["model_sha256"] == server.info()["model_sha256"] == matcher.info["model_sha256"]
        assert 'sccm_batches_total{calls="2",gpu="0",graph="view"}' in server.get("/metrics")
        assert result["model_sha256"] in server.log.read_text()

        files = [("image_a", pair[0]), ("image_b", b"no picture"), ("image_b", pair[1])]
        many = httpx.post(
            f"http://127.0.0.1:{server.port}/match/many", files=files, trust_env=False, timeout=60
        )
        refused, found = many.json()["results"]
        assert refused["error"]["code"] == "unreadable" and found["status"] == "ok" and found["warp"] is None

        processes = server.workers()
        assert len(processes) == 3
        os.kill(processes[0], signal.SIGKILL)
        code, content = server.match(body)
        assert (code, json.loads(content)["code"]) == (503, "worker_died")
        wait_until(lambda: server.match(body) in answers or time.sleep(0.3))
        processes = server.workers()
    wait_until(lambda: not any(os.path.exists(f"/proc/{number}/cwd") for number in processes), 20)  # noqa: PTH110
