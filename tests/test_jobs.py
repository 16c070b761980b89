"""Jobs over HTTP."""

import contextlib
import io
import json
import os
import shutil
import signal
import zipfile
from pathlib import Path

import httpx
import pytest
from gps_files import gpx
from helpers import encoded, running, sample, wait_until
from PIL import Image

from sccm.benchmarks.local_server import local_server
from sccm.runtime.reading.reader import read_panorama
from sccm.server.app import Loaded, create_app
from sccm.server.jobs.runner import Runner
from sccm.server.jobs.store import JobStore
from sccm.server.jobs.uploads import safe_name
from sccm.server.settings import Settings

A, B = (encoded(sample(side, (512, 256))) for side in "ab")
PAIR, QUICK = [("images", ("a.jpg", A)), ("images", ("b.jpg", B))], {"quality": "fast", "tour": "false"}


@pytest.fixture
def serve(tmp_path, matcher, export):
    with contextlib.ExitStack() as stack:

        def start(**settings):
            given = Settings(
                **{"data": tmp_path / "data", "model": export.path, "backend": "cpu", "free_megabytes": 1}
                | settings
            )
            url = stack.enter_context(running(create_app(given, Loaded(matcher.pipeline, matcher.info))))
            return stack.enter_context(httpx.Client(base_url=url, timeout=60, trust_env=False))

        yield start


@pytest.fixture
def idle(monkeypatch):
    monkeypatch.setattr(Runner, "_launch", lambda *_: None)


def ended(client, path):
    wait_until(lambda: client.get(path).json()["state"] not in ("queued", "running"))
    return client.get(path).json()


def test_a_job_is_made_corrected_added_to_and_deleted(serve, tmp_path):
    client = serve()
    files = [
        ("images", ("../../<b>a.jpg", A)),
        ("images", ("C:\\x\\b", B)),
        ("images", ("junk.jpg", b"junk")),
    ]
    answer = client.post("/reconstructions", files=files, data={"quality": "fast", "camera_height": "1.5"})
    path = answer.headers["location"]
    assert (
        answer.status_code == 202
        and path.endswith(answer.json()["id"])
        and client.get(f"{path}/result.zip").status_code == 409
    )
    job = ended(client, path)
    assert (
        job["report"]["groups"] == [["<b>a.jpg", "b.jpg"]]
        and job["progress"] == 1
        and "junk.jpg" in job["report"]["skipped"]
    )
    assert "text/html" in client.get(f"{path}/tour/").headers["content-type"]
    assert {
        client.get(f"{path}/{name}").status_code for name in ("%2e%2e/pictures/b.jpg", "cache", ".lock")
    } == {404}
    located = client.post(f"{path}/locate", files={"pictures": ("again.jpg", encoded(sample("b")))}).json()[
        "pictures"
    ]["again.jpg"]
    assert located["centre"] == pytest.approx(
        client.get(f"{path}/poses.json").json()["groups"][0]["b.jpg"]["centre"], abs=0.15
    )

    assert client.put(f"{path}/corrections", json={"names": {"c.jpg": "x"}}).status_code == 422
    assert (
        client.put(f"{path}/corrections", json={"names": {"b": "Study"}, "opening_view": "b.jpg"}).status_code
        == 202
    )
    assert client.post(f"{path}/images", files=[PAIR[1], ("images", ("b.jpg", A))]).status_code == 202
    job = ended(client, path)
    assert job["report"]["new_pairs"] == 0 and "b (2).jpg" in job["report"]["skipped"]
    with zipfile.ZipFile(io.BytesIO(client.get(f"{path}/result.zip").content)) as archive:
        tour, names = json.loads(archive.read("tour/pannellum.json")), archive.namelist()
    assert tour["scenes"][tour["default"]["firstScene"]]["title"] == "Study"
    assert {"poses.json", "plan.svg", "tour/index.html", "corrections.json"} <= set(names) and not any(
        "cache" in name for name in names
    )
    assert 'sccm_job_runs_total{outcome="done"}' in client.get("/metrics").text
    assert client.delete(path).status_code == 204 and client.get(path).status_code == 404
    assert not list((tmp_path / "data").glob("*/*"))


def test_a_job_outlives_its_server_and_its_own_process(tmp_path, export):
    flags = ("--model", str(export.path), "--backend", "cpu")
    variables = {"SCCM_DATA": str(tmp_path), "SCCM_FREE_MEGABYTES": "1"}

    def worker(server):
        children = (
            child
            for task in Path(f"/proc/{server.process.pid}/task").iterdir()
            for child in (task / "children").read_text().split()
        )
        with contextlib.suppress(OSError):
            return next(
                (
                    int(child)
                    for child in children
                    if b"run-job" in Path(f"/proc/{child}/cmdline").read_bytes()
                ),
                None,
            )

    with local_server(*flags, **variables) as server:
        path = httpx.post(
            f"http://127.0.0.1:{server.port}/reconstructions", files=PAIR, data=QUICK, trust_env=False
        ).headers["location"]
        wait_until(lambda: worker(server))
        os.kill(crashed := worker(server), signal.SIGKILL)
        wait_until(lambda: worker(server) not in (None, crashed))
    with (
        local_server(*flags, **variables) as server,
        httpx.Client(base_url=f"http://127.0.0.1:{server.port}", trust_env=False) as client,
    ):
        assert ended(client, path)["report"]["groups"] == [["a.jpg", "b.jpg"]]


def test_a_job_that_cannot_be_done_says_why_without_the_server_s_paths(serve, tmp_path):
    client = serve()
    files = [("images", (f"{number}.jpg", f"junk {number}")) for number in range(2)]
    job = ended(client, client.post("/reconstructions", files=files).headers["location"])
    assert job["state"] == "failed" and "fewer than two" in job["error"] and str(tmp_path) not in job["error"]


@pytest.mark.parametrize(
    ("settings", "request_parts", "code", "cause"),
    [
        ({}, {"files": PAIR[:1]}, 422, "at least two"),
        ({}, {"files": [("images", (f"{number}.dng", A)) for number in range(2)]}, 422, "raw picture"),
        ({}, {"files": [PAIR[0], ("images", ("a_mask.png", B))]}, 422, "at least two"),
        ({}, {"files": PAIR, "data": {"camera_height": "nan"}}, 422, "camera_height"),
        (
            {},
            {"files": [*PAIR, ("links", (None, '{"links": [{"from": "a", "to": "z"}]}'))]},
            422,
            "links: 'z'",
        ),
        ({}, {"files": [*PAIR, ("gpx", b"<gpx>")]}, 422, "gpx: track.gpx cannot be read"),
        ({}, {"files": PAIR, "data": {"gpx_offset": "+02:00"}}, 422, "needs the track"),
        ({}, {"files": PAIR, "data": {"gpx_offset": "2h"}}, 422, "hours and minutes"),
        ({}, {"files": {"video": A}}, 422, "video is not"),
        ({}, {"files": PAIR, "headers": {"Origin": "https://elsewhere.example"}}, 403, "SCCM_CORS_ORIGINS"),
        ({"job_files": 1}, {"files": PAIR}, 413, "1 more files"),
        ({"job_megabytes": 1}, {"files": [("images", bytes(2**20))]}, 413, "1 MB"),
        ({"data_megabytes": 1}, {"files": [("images", bytes(2**20))]}, 503, "full"),
        ({"free_megabytes": 10**9}, {"files": PAIR}, 503, "full"),
        ({"api_key": "key"}, {"files": PAIR}, 401, "key"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_nothing(serve, tmp_path, settings, request_parts, code, cause):
    answer = serve(**settings).post("/reconstructions", **request_parts)
    assert (
        answer.status_code == code
        and cause in answer.json()["detail"]
        and not list(tmp_path.glob("data/*/*"))
    )


def test_a_job_s_gpx_track_and_offset_reach_its_copies(serve):
    def taken(name, second):
        (exif := Image.Exif())[0x8769] = {0x9003: f"2024:05:04 12:00:0{second}"}
        return "images", (f"{name}.png", encoded(sample(name, (512, 256)), "PNG", exif=exif))

    client, track = serve(), gpx([(0, 48, 11), (10, 48.0001, 11)])
    fields = {"gpx_offset": "+02:00", "geotag": "true", "tour": "false", "plan": "false", "quality": "fast"}
    answer = client.post(
        "/reconstructions", files=[taken("a", 2), taken("b", 5), ("gpx", track)], data=fields
    )
    path = answer.headers["location"]
    assert ended(client, path)["state"] == "done"
    copy = read_panorama(client.get(f"{path}/geotagged/b.png.jpg").content, rows=32)
    assert copy.gps == pytest.approx((48.00005, 11), abs=1e-8) and copy.size == (512, 256)


def test_the_queue_is_bounded_and_a_cancelled_job_expires(serve, idle):
    client = serve(job_queue=1, job_hours=0.5 / 3600, cors_origins="https://ours.example/")
    answer = client.post("/reconstructions", files=PAIR, headers={"Origin": "https://ours.example"})
    assert (
        answer.headers["access-control-allow-origin"] == "https://ours.example"
        and client.get("/reconstructions").status_code == 403
    )
    assert "retry-after" in client.post("/reconstructions", files=PAIR).headers
    assert client.post(f"{answer.headers['location']}/cancel").status_code == 204
    wait_until(lambda: client.get(answer.headers["location"]).status_code == 404)


def test_with_a_key_files_are_served_only_under_the_job_s_own_token(serve, idle, caplog):
    client, key = serve(api_key="key"), {"Authorization": "Bearer key"}
    with caplog.at_level("INFO", "sccm"):
        first, second = (
            client.get(
                client.post("/reconstructions", files=PAIR, headers=key).headers["location"], headers=key
            ).json()
            for _ in "ab"
        )
    assert set(client.get("/reconstructions", headers=key).json()["jobs"]) == {first["id"], second["id"]}
    tried = (
        first["files"],
        first["files"].replace(first["id"], second["id"]),
        f"/reconstructions/{first['id']}/",
    )
    assert [client.get(f"{path}previews/a.jpg").status_code for path in tried] == [200, 404, 401]
    assert not any(
        first["id"] in record.message for record in caplog.records if record.name.startswith("sccm")
    )


def test_a_stored_job_of_format_1_is_read(tmp_path):
    shutil.copy(Path(__file__).parent / "stored/jobs.sqlite3", tmp_path)
    (job,) = JobStore(tmp_path).in_state("queued")
    assert job.options == {"camera_height": 1.5}


@pytest.mark.parametrize(
    "sent", ["..", "/", "a/../..", ".hidden.jpg", "a\0\n.jpg", "C:x.jpg", "é" * 300 + ".jpg", ""]
)
def test_a_sent_name_is_one_plain_visible_file(tmp_path, sent):
    (tmp_path / (name := safe_name(sent))).touch()
    assert os.listdir(tmp_path) == [name] and name.isprintable() and name[0] != "." and name[1:2] != ":"  # noqa: PTH208
