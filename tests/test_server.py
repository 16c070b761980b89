"""The HTTP contract, with the shipped model."""

import base64
import io
import json
import logging
import os
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np
import pytest
from helpers import encoded, running, sample, wait_until

from sccm import samples
from sccm.benchmarks.local_server import local_server, multipart
from sccm.geometry.rigid import rotation_degrees
from sccm.geometry.sphere import degrees_between
from sccm.server.app import Loaded, create_app
from sccm.server.schemas import MatchResponse
from sccm.server.settings import Settings

PAIR = {"image_a": samples.A.read_bytes(), "image_b": samples.B.read_bytes()}


@pytest.fixture(scope="module")
def url(matcher):
    with running(create_app(Settings(), Loaded(matcher.pipeline, matcher.info))) as address:
        yield address


@pytest.fixture(scope="module")
def client(url):
    with httpx.Client(base_url=url, timeout=60, trust_env=False) as opened:
        yield opened


def test_the_shipped_model_recovers_the_sample_s_pose_over_http(client, matcher):
    response = client.post("/match", files=PAIR, data={"points_a": "[[700, 350]]", "symmetric": "true"})
    body, truth = response.json(), samples.true_motion()
    assert MatchResponse.model_validate(body).status == "ok" and set(body) <= set(MatchResponse.model_fields)
    assert rotation_degrees(np.array(body["rotation"]), truth.rotation) < 0.5
    assert degrees_between(np.array(body["translation"]), truth.translation) < 2
    direct = matcher.match(samples.A, samples.B, points_a=[[700, 350]], symmetric=True)
    assert body["points_b"] == direct.points_b.tolist()
    for name in ("warp", "certainty", "warp_ba"):
        packed = body[name]
        values = np.frombuffer(base64.b64decode(packed["data"]), packed["dtype"]).reshape(packed["shape"])
        assert np.array_equal(values, getattr(direct, name))
    assert {"upload", "read", "match", "align", "pose"} <= {
        item.split(";")[0] for item in response.headers["server-timing"].split(", ")
    }


def test_npz_leaves_out_what_is_absent(client):
    data = {"format": "npz", "dense": "false", "quality": "fast", "num_matches": "7"}
    content = client.post(
        "/match", files={**PAIR, "image_b": PAIR["image_a"], "mask_a": b""}, data=data
    ).content
    with np.load(io.BytesIO(content), allow_pickle=False) as result:
        assert result["status"] == "rotation_only" and result["rays_a"].shape == (7, 3)
        assert not {"translation", "warp", "certainty"} & set(result)


@pytest.mark.parametrize(
    ("files", "data", "code", "words"),
    [
        ({"image_b": b"text"}, {}, 415, "image_b: not a picture"),
        ({"mask_a": b"text"}, {}, 415, "mask_a: not a picture"),
        ({"image_a": encoded(sample(size=(400, 300)))}, {}, 422, "full_sphere"),
        ({"image_b": None}, {}, 422, "image_b: missing"),
        ({}, {"num_matches": "50001"}, 422, "num_matches"),
        ({}, {"ignore_below": "-30"}, 422, "ignore_below"),
        ({}, {"partial": "no_sky", "full_sphere": "true"}, 422, "contradict"),
        ({}, {"seed": "x"}, 422, "seed"),
        ({}, {"format": "xml"}, 422, "format"),
        ({}, {"num_match": "5"}, 422, "Did you mean num_matches"),
        ({}, {"seed": ["1", "2"]}, 422, "seed: given twice"),
        ({}, {"points_a": "[[1, NaN]]"}, 422, "points_a"),
        ({}, {"points_a": '{"x": 1}'}, 422, "points_a"),
        ({}, {"points_a": "[" * 99_999}, 422, "points_a"),
    ],
)
def test_bad_requests_name_the_part(client, files, data, code, words):
    response = client.post(
        "/match", files={name: file for name, file in (PAIR | files).items() if file}, data=data
    )
    assert response.status_code == code and words in response.json()["detail"]


@pytest.mark.parametrize(
    "kind", ["application/json", "multipart/form-data", "multipart/form-data; boundary=b"]
)
@pytest.mark.parametrize(
    "body", [b"", b"{}", b"--b\r\n\r\nno name\r\n--b--\r\n", b"--b\r\nContent-Disposition: form"]
)
def test_malformed_bodies(client, kind, body):
    assert client.post("/match", content=body, headers={"Content-Type": kind}).status_code == 422


def test_probes_info_metrics_and_the_log(client, export, caplog):
    assert client.get("/healthz").status_code == client.get("/readyz").status_code == 200
    info = client.get("/info").json()
    assert (info["backend"], info["model_sha256"], info["limits"]["pixels"]) == (
        "cpu",
        export.checkpoint_sha256,
        3e8,
    )
    client.post("/match", files=PAIR, data={"quality": "fast", "dense": "false"})
    assert 'sccm_stage_seconds_count{stage="align"}' in client.get("/metrics").text
    with caplog.at_level(logging.INFO, "sccm"):
        assert client.get("/a%0Afake", headers={"X-Request-ID": "mine-1"}).headers["x-request-id"] == "mine-1"
        wait_until(lambda: "mine-1" in caplog.text)
    (line,) = (message for message in caplog.messages if "mine-1" in message)
    assert "\n" not in line and json.loads(line)["code"] == 404
    assert client.get("/healthz", headers={"X-Request-ID": "<b>"}).headers["x-request-id"].isalnum()


def test_sigterm_finishes_the_requests_in_flight(export):
    with local_server("--model", str(export.path)) as server:
        connections = [server.begin(multipart(**PAIR, dense="false")) for _ in range(3)]
        assert connections[0].getresponse().status == 200
        server.process.send_signal(signal.SIGTERM)
        assert [json.load(each.getresponse())["status"] for each in connections[1:]] == ["ok", "ok"]
        assert server.process.wait(30) == 0 and "Traceback" not in server.log.read_text()


BUSY_LOADING = """
import os, signal, cv2, numpy
from sccm.server.serving import Settings, serve

def load():
    os.kill(os.getpid(), signal.SIGTERM)
    while True:
        cv2.blur(numpy.zeros((200, 200)), (9, 9))

serve(Settings(port=0), load)
"""


def test_sigterm_while_the_model_is_prepared_is_a_clean_stop():
    done = subprocess.run([sys.executable, "-c", BUSY_LOADING], capture_output=True, text=True, timeout=30)
    assert (done.returncode, done.stderr) == (0, "")


def test_schemathesis_finds_no_fault(url, tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    options = [
        "--checks",
        checks,
        "--max-examples",
        "15",
        "--seed",
        "0",
        "--request-timeout",
        "30",
        "--phases",
        "fuzzing",
    ]
    program = Path(sys.executable).with_name("schemathesis")
    done = subprocess.run(
        [program, "run", f"{url}/openapi.json", *options],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=200,
        env=os.environ | {"NO_PROXY": "127.0.0.1"},
    )
    assert done.returncode == 0 and "Tested: 19" in done.stdout, done.stdout[-3000:]
