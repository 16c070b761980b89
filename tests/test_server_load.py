"""Limits, queueing and keys, with a matcher that the test holds up or breaks at will."""

import contextlib
import http.client
import select
import socket
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from helpers import encoded, running, sample, wait_until

from sccm.base.machine import usable_cores
from sccm.benchmarks.local_server import CONTENT_TYPE, multipart
from sccm.runtime.pipeline import Pipeline
from sccm.runtime.reading import decoding
from sccm.runtime.reading.reader import read_panorama
from sccm.server import queueing
from sccm.server.app import Loaded, create_app
from sccm.server.settings import Settings

PICTURE = encoded(sample(size=(512, 256)))
BODY = multipart(image_a=PICTURE, image_b=PICTURE, quality="fast", dense="false")


class Held:
    """The real backend, behind a gate."""

    def __init__(self, backend):
        self.backend, self.spec, self.graphs = backend, backend.spec, []
        self.open, self.fault = threading.Event(), None

    def run(self, graph, inputs):
        self.graphs.append(graph)
        assert self.open.wait(60)
        if self.fault:
            raise self.fault
        return self.backend.run(graph, inputs)


class Service:
    def __init__(self, url, held, app):
        self.url, self.held, self.app, self.port = url, held, app, int(url.rsplit(":", 1)[1])

    def get(self, path, **headers):
        return httpx.get(self.url + path, headers=headers, trust_env=False, timeout=5)

    def post(self, **headers):
        headers |= {"Content-Type": CONTENT_TYPE}
        return httpx.post(f"{self.url}/match", content=BODY, headers=headers, trust_env=False, timeout=60)

    def begin(self, body, framing=None):
        connection = socket.create_connection(("127.0.0.1", self.port), timeout=20)
        framing = framing or f"Content-Length: {len(BODY)}"
        connection.sendall(
            f"POST /match HTTP/1.1\r\nHost: x\r\nContent-Type: {CONTENT_TYPE}\r\n{framing}\r\n\r\n".encode()
            + body
        )
        return connection

    def wait_for(self, metric):
        wait_until(lambda: metric in self.get("/metrics").text, 30)


def reply(connection):
    with connection:
        response = http.client.HTTPResponse(connection)
        response.begin()
        return response.status, response.read().decode()


@pytest.fixture
def start(matcher):
    held = Held(matcher.pipeline.backend)
    with contextlib.ExitStack() as stack:

        def serve(running_on=None, **settings):
            """Unless a backend is named, one pair is matched at a time."""
            settings = settings if running_on else {"workers": 1} | settings
            app = create_app(
                Settings(**settings), Loaded(Pipeline(held), matcher.info | {"backend": running_on or "cpu"})
            )
            return Service(stack.enter_context(running(app)), held, app)

        yield serve
        held.open.set()


def test_a_full_queue_answers_503_while_probes_answer(start):
    service = start(queue=1)
    admitted = [service.begin(BODY) for _ in range(2)]
    service.wait_for("sccm_queue_depth 2")
    refused = service.post()
    assert refused.status_code == 503 and int(refused.headers["retry-after"]) >= 1
    assert service.get("/healthz").status_code == service.get("/readyz").status_code == 200
    service.held.open.set()
    assert [reply(each)[0] for each in admitted] == [200, 200]


@pytest.mark.parametrize(
    ("backend", "settings", "at_once"),
    [("tensorrt", {}, 2), ("tensorrt", {"workers": 1}, 1), ("cpu", {}, min(usable_cores(), 2))],
)
def test_two_pairs_are_matched_at_once_unless_told_otherwise(start, backend, settings, at_once):
    service = start(backend, **settings)
    admitted = [service.begin(BODY) for _ in range(2)]
    service.wait_for("sccm_queue_depth 2")
    wait_until(lambda: len(service.held.graphs) >= at_once)
    time.sleep(0.3)
    assert len(service.held.graphs) == at_once
    service.held.open.set()
    assert [reply(each)[0] for each in admitted] == [200, 200]


@pytest.mark.parametrize(("cores", "workers"), [(1, 1), (3, 3), (16, 4)])
def test_a_cpu_gets_a_worker_a_core_up_to_four(monkeypatch, cores, workers):
    monkeypatch.setattr(queueing, "usable_cores", lambda: cores)
    queue = queueing.WorkQueue(Settings())
    queue.suit("openvino")
    assert queue.workers == workers


def test_queued_work_has_a_deadline(start):
    service = start(queue_seconds=0.2)
    first = service.begin(BODY)
    wait_until(lambda: service.held.graphs)
    assert "waited too long" in service.post().json()["detail"]
    service.held.open.set()
    assert reply(first)[0] == service.post().status_code == 200


def test_work_is_dropped_when_its_client_has_gone(start):
    service = start()
    running_one = service.begin(BODY)
    wait_until(lambda: service.held.graphs)
    waiting_one = service.begin(BODY)
    service.wait_for("sccm_queue_depth 2")
    running_one.close()
    waiting_one.close()
    service.wait_for("sccm_queue_depth 1")
    service.held.open.set()
    service.wait_for('sccm_requests_total{code="499",route="/match"} 2')
    assert service.held.graphs == ["encode", "encode"]


def test_a_stalled_upload_times_out_without_blocking_others(start):
    service = start(stall_seconds=1.5, queue=0)
    service.held.open.set()
    stalled = service.begin(BODY[:999])
    assert service.post().status_code == 200
    assert reply(stalled)[0] == 408


def test_a_declared_oversize_body_is_refused_unread(start):
    code, text = reply(start().begin(b"", f"Content-Length: {10**9}"))
    assert code == 413 and "100 MB" in text


def test_a_chunked_file_is_refused_at_the_limit_and_nothing_is_kept(start, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    head = multipart(image_b=b"x").split(b"\r\n\r\n")[0] + b"\r\n\r\n"
    connection = start().begin(b"%x\r\n%s\r\n" % (len(head), head), "Transfer-Encoding: chunked")
    for _ in range(150):  # megabytes; the body is never finished
        if select.select([connection], [], [], 0)[0]:
            break
        connection.sendall(b"%x\r\n%s\r\n" % (10**6, bytes(10**6)))
    code, text = reply(connection)
    assert code == 413 and "image_b" in text and not list(tmp_path.iterdir())


def test_a_failed_inference_does_not_take_the_server_down(start):
    service = start(queue=0)
    service.held.open.set()
    service.held.fault = RuntimeError("secret detail")
    failed = service.post()
    assert (
        failed.status_code == 500
        and failed.headers["x-request-id"] in failed.text
        and "secret" not in failed.text
    )
    service.held.fault = None
    assert service.post().status_code == 200


def test_until_the_model_is_loaded_the_server_is_alive_but_not_ready(start):
    service = start()
    service.app.state.loaded = None
    assert [
        service.get("/healthz").status_code,
        service.get("/readyz").status_code,
        service.post().status_code,
    ] == [200, 503, 503]


def test_the_key_guards_all_but_the_probes_and_the_pages(start):
    service = start(api_key="clé")
    service.held.open.set()
    for wrong in ({}, {"Authorization": "Bearer cle"}, {"Authorization": "Basic clé".encode()}):
        assert service.post(**wrong).status_code == service.get("/info", **wrong).status_code == 401
    assert service.get("/metrics").status_code == 401
    assert service.post(Authorization="Bearer clé".encode()).status_code == 200
    assert {service.get(path).status_code for path in ("/healthz", "/readyz", "/", "/openapi.json")} == {200}


@pytest.mark.parametrize(("kind", "options"), [("PNG", {}), ("JPEG", {"progressive": True})])
def test_large_pictures_are_decoded_one_at_a_time(monkeypatch, kind, options):
    inside, together, resized = [], [], decoding._resized

    def watched(*arguments):
        inside.append(1)
        time.sleep(0.05)
        together.append(len(inside))
        inside.pop()
        return resized(*arguments)

    monkeypatch.setattr(decoding, "_resized", watched)
    monkeypatch.setattr(decoding, "LARGE_PIXELS", 100_000)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda file: read_panorama(file, rows=32), [encoded(sample(), kind, **options)] * 4))
    assert together == [1] * 4
