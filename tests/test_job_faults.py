"""The jobs service under races, damage and bad requests. Each test starts from a store that release 83aa2e3 wrote."""

import contextlib
import io
import json
import os
import shutil
import socket
import sqlite3
import threading
import time
import zipfile
from pathlib import Path

import httpx
import pytest
from helpers import encoded, running, wait_until
from PIL import Image
from playwright.sync_api import expect

from sccm.cli import job as job_command
from sccm.server.app import Loaded, create_app
from sccm.server.jobs import results, store
from sccm.server.jobs.runner import Runner
from sccm.server.jobs.service import JobService
from sccm.server.jobs.store import JobStore
from sccm.server.observing import Metrics
from sccm.server.settings import Settings
from sccm.sfm.localisation import Localiser
from sccm.sfm.reading.image_files import scan
from sccm.sfm.reading.links import Link, read_links
from sccm.sfm.results.output_folder import OutputFolder

STORED = Path(__file__).parent / "stored"
DONE, CANCELLED = "6ee0c749ca7bb7eb890a84435baee5f3", "06e061f884436ec4d49768fc58e0bd7a"
JOB, FOR_EVER = f"/reconstructions/{DONE}", 1e6


@pytest.fixture
def data(tmp_path):
    shutil.unpack_archive(STORED / "jobs1.zip", tmp_path / "data")
    return tmp_path / "data"


@pytest.fixture
def folder(data):
    return data / "jobs" / DONE


@pytest.fixture
def serve(data, matcher, monkeypatch):
    """Servers that neither run jobs nor sweep."""
    monkeypatch.setattr(Runner, "_step", lambda *_: None)
    with contextlib.ExitStack() as stack:

        def start(**settings):
            given = Settings(data=data, free_megabytes=1, **settings)
            url = stack.enter_context(running(create_app(given, Loaded(matcher.pipeline, matcher.info))))
            return stack.enter_context(httpx.Client(base_url=url, timeout=60, trust_env=False, verify=False))

        yield start


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != store.RECORD)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def unzipped(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def mask(rows):
    picture = Image.new("L", (128, 64))
    picture.paste(255, (0, 0, 128, rows))
    return encoded(picture, "PNG")


def images(*files):
    return [("images", file) for file in files]


def begun(client, method, path, length, kind="application/json"):
    line = socket.create_connection(("127.0.0.1", client.base_url.port), 30)
    line.sendall(
        f"{method} {path} HTTP/1.1\r\nHost: x\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\n\r\n".encode()
    )
    return line


def rerun(out):
    with (output := OutputFolder(out)).locked():
        output.workspace.out.mkdir()
        (output.workspace.out / "poses.json").write_text("of the next run")
        output.commit(output.plan_keeping(False, []))


def test_the_last_release_s_store_opens_whole(serve, data, folder):
    before, client = contents(folder), serve()
    JobStore(data).sweep(FOR_EVER)
    job = client.get(JOB).json()
    assert job["state"] == "done" and job["has_result"] and job["report"]["groups"] == [["a.jpg", "b.jpg"]]
    assert client.get(f"/reconstructions/{CANCELLED}").json()["state"] == "cancelled"
    assert client.get(f"/reconstructions/{CANCELLED}/result.zip").status_code == 409
    assert client.get(f"{JOB}/corrections").json()["names"] == {"b.jpg": "Küche"}
    assert unzipped(client.get(f"{JOB}/result.zip").content) == contents(folder / "out")
    assert (
        client.get(f"{JOB}/poses.json", headers={"Range": "bytes=1-4"}).content
        == before["out/poses.json"][1:5]
    )
    assert read_links(folder / "links.json", job["pictures"]) == [Link("a.jpg", "b.jpg")]
    assert contents(folder) == before


def test_the_sweep_deletes_only_what_is_ours_and_expired(data):
    jobs = JobStore(data)
    own = [
        f"{name}/mine.txt"
        for name in ("jobs/smith", f"jobs/{'a' * 32}", "incoming/scans", f"incoming/{'a' * 16}")
    ]
    for name in own:
        (data / name).parent.mkdir(parents=True)
        (data / name).write_text("mine")
    shutil.copy(STORED / "job.json", data / "jobs/smith")
    jobs.revise(CANCELLED)
    with jobs.incoming() as abandoned:
        for path in data.rglob("*"):
            os.utime(path, (0, 0))
        with jobs.incoming() as in_use:
            jobs.sweep(-FOR_EVER)
            assert in_use.exists() and not abandoned.exists()
    assert all((data / name).exists() for name in own) and not jobs.folder(DONE).exists()
    assert [job.id for job in jobs.in_state()] == [CANCELLED]


@pytest.mark.parametrize(
    "damage",
    [
        "DROP TABLE jobs; PRAGMA user_version = 0",
        *(f"UPDATE jobs SET {it}" for it in ("options = '{'", "state = x'ff'", "changed = 'x'")),
    ],
)
def test_lost_and_damaged_rows_come_back_from_the_folders(data, folder, damage):
    (jobs := JobStore(data)).sweep(FOR_EVER)
    before, files = (
        {job.id: (job.state, job.options, job.revision) for job in jobs.in_state()},
        contents(folder),
    )
    with contextlib.closing(sqlite3.connect(data / store.DATABASE)) as database:
        database.executescript(damage)
    jobs.sweep(1)
    assert {job.id: (job.state, job.options, job.revision) for job in jobs.in_state()} == before
    assert len(jobs.in_state("done")) == 1 and contents(folder) == files


def test_a_stored_record_lists_its_job(tmp_path):
    (folder := tmp_path / "jobs" / ("0123456789abcdef" * 2)).mkdir(parents=True)
    shutil.copy(STORED / "job.json", folder)
    job = JobStore(tmp_path).get(folder.name)
    assert (job.state, job.options, job.revision) == ("done", {"camera_height": 1.5}, 2)


def test_a_damaged_row_with_no_copy_fails_alone(serve, data):
    with contextlib.closing(sqlite3.connect(data / store.DATABASE)) as database, database:
        database.execute("UPDATE jobs SET state = 'queued'")
        database.execute("UPDATE jobs SET options = 7 WHERE id = ?", [DONE])
    client = serve()
    assert [job.id for job in JobStore(data).in_state("queued")] == [CANCELLED]
    assert "damaged" in client.get(JOB).json()["error"] and client.get(f"{JOB}/result.zip").is_success


def test_damage_is_named_and_the_log_hides_the_id(serve, data, folder, caplog):
    client, picture = serve(), {"pictures": (folder / "pictures/a.jpg").read_bytes()}
    for name in ("index.npz", "poses.json"):
        os.truncate(folder / "out" / name, 1000)
        answer = client.post(f"{JOB}/locate", files=picture)
        assert answer.status_code == 422 and "damaged. Send the job's corrections again" in answer.text
    (folder / "out/points.ply").unlink()
    assert client.get(f"{JOB}/result.zip").status_code == 409
    (folder / "out/corrections.json").unlink()
    (folder / "out/corrections.json").mkdir()
    assert client.put(f"{JOB}/corrections", json={}).status_code == 503
    logged = "".join(record.getMessage() for record in caplog.records if record.name.startswith("sccm"))
    assert DONE[:6] in logged and DONE not in logged
    (data / store.DATABASE).write_bytes(b"no database " * 1000)
    assert "is damaged" in client.get(JOB).json()["detail"]


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("event", ["rerun", "delete"])
def test_a_download_is_of_one_run_or_breaks_off(serve, data, folder, monkeypatch, event, has_links):
    client, before, drain = serve(), contents(folder / "out"), results._Pipe.drain
    events = [lambda: rerun(folder / "out") if event == "rerun" else JobStore(data).remove(DONE)]

    def drain_after_the_event(pipe):
        while events:
            events.pop()()
        return drain(pipe)

    monkeypatch.setattr(results._Pipe, "drain", drain_after_the_event)
    if has_links:
        assert unzipped(client.get(f"{JOB}/result.zip").content) == before
    else:
        monkeypatch.setattr(os, "link", lambda *_: os.stat(data / "no hard links"))  # noqa: PTH116
        with pytest.raises(httpx.TransportError):
            client.get(f"{JOB}/result.zip")
    wait_until(lambda: not list(data.glob("incoming/*")), 10)


def test_an_abandoned_download_holds_nothing(serve, data, folder):
    (folder / "out/points.ply").write_bytes(os.urandom(20_000_000))
    with serve().stream("GET", f"{JOB}/result.zip") as answer:
        chunks = answer.iter_raw()
        assert next(chunks) and list(data.glob("incoming/*"))
    wait_until(lambda: not list(data.glob("incoming/*")), 10)
    assert not any(
        str(data / "incoming") in os.path.realpath(each) for each in Path("/proc/self/fd").glob("*")
    )


def test_stale_corrections_are_refused_and_a_cancelled_rerun_keeps_the_result(serve, folder):
    client, path = serve(), f"{JOB}/corrections"
    first = client.get(path).headers["etag"]
    second = client.put(path, json={"units": "feet"}, headers={"If-Match": f"W/{first}"}).headers["etag"]
    assert client.put(path, json={}, headers={"If-Match": first}).status_code == 412
    assert client.get(path).headers["etag"] == second != first and client.get(path).json()["units"] == "feet"
    assert client.put(path, json={}).status_code == 202 and client.post(f"{JOB}/cancel").is_success
    assert unzipped(client.get(f"{JOB}/result.zip").content) == contents(folder / "out")


def test_a_refused_change_changes_nothing(serve, data, folder, monkeypatch):
    client, before = serve(job_queue=1), contents(folder)

    def changes():
        return {
            client.put(f"{JOB}/corrections", json={"units": "feet"}).status_code,
            client.post(f"{JOB}/images", files=images(("c.jpg", b"c"), ("a_mask.png", mask(9)))).status_code,
            client.delete(f"{JOB}/images/a_mask.png").status_code,
        }

    assert client.put(f"{JOB}/corrections", json={"names": {"a_mask.png": "Hall"}}).status_code == 422
    assert client.put(f"{JOB}/corrections", content='\\"' * 900_000).status_code == 422
    assert [client.delete(f"{JOB}/images/{name}").status_code for name in ("b.jpg", "c.jpg")] == [422, 404]
    with monkeypatch.context() as patch:  # after the files have been moved
        patch.setattr(JobStore, "_write_record", lambda *_: sqlite3.connect(data))
        assert changes() == {503}
    JobStore(data).revise(CANCELLED)
    assert changes() == {503}  # the queue is full
    JobStore(data).cancel(CANCELLED)
    with (data / store.DATABASE).open(
        "rb+"
    ) as file:  # a write version that makes it read-only, even for root
        file.seek(18)
        file.write(b"\3")
    assert changes() == {503} == {client.delete(JOB).status_code}
    assert contents(folder) == before and client.get(JOB).json()["state"] == "done"


def test_links_and_corrections_follow_pictures_that_come_and_go(serve, folder):
    client = serve()
    assert (
        client.post(f"{JOB}/images", files=images(("a.jpeg", b"new"), ("b.png", mask(9)))).status_code == 202
    )
    names = client.get(JOB).json()["pictures"]
    assert read_links(folder / "links.json", names) == [Link("a.jpg", "b.jpg")]
    assert client.delete(f"{JOB}/images/b.jpg").status_code == 202
    job = client.get(JOB).json()
    assert job["state"] == "queued" and set(job["pictures"]) == {"a.jpg", "a.jpeg", "a_mask.png"}
    assert not read_links(folder / "links.json", []) and not client.get(f"{JOB}/corrections").json()["names"]


@pytest.mark.parametrize("name", ["a_mask.png", "a.jpg.png", "A.png"])
@pytest.mark.parametrize("folders", [("up/", "down/", "down/", "up/"), ("", "", "", "")])
def test_a_mask_follows_its_renumbered_picture(serve, data, name, folders):
    client, masks = serve(), {b"1": mask(10), b"2": mask(20)}
    order = [b"2", b"1"] if folders[0] else [b"1", b"2"]
    files = [("a.jpg", b"1"), ("a.jpg", b"2"), *((name, masks[each]) for each in order)]
    sent = images(
        *((f"shoot/{where}{file}", content) for where, (file, content) in zip(folders, files, strict=True))
    )
    links = [("links", json.dumps([{"from": "down/a.jpg", "to": "up/a.jpg"}]))] if folders[0] else []
    path = client.post("/reconstructions", files=sent + links).headers["location"]
    for file, content in (
        (b"3", mask(30)),
        (b"2", mask(40)),
    ):  # a third of that name, and a new mask for the second
        masks[file] = content
        assert (
            client.post(f"{path}/images", files=images(("a.jpg", file), (name, content))).status_code == 202
        )
    found = scan((job := data / "jobs" / path.rpartition("/")[2]) / "pictures", None)[0]
    assert {file.path.read_bytes(): file.mask.read_bytes() for file in found} == masks and len(found) == 3
    assert not links or read_links(job / "links.json", [it.name for it in found]) == [
        Link("a (2).jpg", "a.jpg")
    ]


def test_a_name_from_dotnet_is_decoded(serve):
    names = "filename=\"=?utf-8?B?S8O8Y2hlLmpwZw==?=\"; filename*=utf-8''K%C3%BCche.jpg"
    body, client = (
        f"--B\r\nContent-Disposition: form-data; name=images; {names}\r\n\r\n1\r\n--B--\r\n",
        serve(),
    )
    client.post(f"{JOB}/images", content=body, headers={"Content-Type": 'multipart/form-data; boundary="B"'})
    assert "Küche.jpg" in client.get(JOB).json()["pictures"]


@pytest.mark.parametrize(
    ("limit", "code"),
    [({"job_files": 4}, b"413"), ({"job_megabytes": 1}, b"413"), ({"data_megabytes": 1}, b"503")],
)
def test_simultaneous_uploads_keep_the_limits(serve, data, limit, code):
    client, part = (
        serve(**limit),
        b'--B\r\nContent-Disposition: form-data; name="images"; filename="%d.jpg"\r\n\r\n%s\r\n--B--\r\n',
    )
    JobStore(data).revise(DONE)  # which counts its 0.3 MB anew
    bodies, codes = [part % (number, bytes(500_000)) for number in range(2)], []
    lines = [
        begun(client, "POST", f"{JOB}/images", len(it), "multipart/form-data; boundary=B") for it in bodies
    ]
    wait_until(lambda: len(list(data.glob("incoming/*"))) == 2, 10)
    for line, body in zip(lines, bodies, strict=True):
        with line:
            line.sendall(body)
            codes.append(line.recv(12)[9:])
    assert codes == [b"202", code] and len(client.get(JOB).json()["pictures"]) == 4


def test_stalled_corrections_time_out(serve):
    with begun(serve(stall_seconds=0.1), "PUT", f"{JOB}/corrections", 100) as line:
        assert line.recv(12).endswith(b"408")


def test_locating_leaves_match_its_workers(serve, folder, monkeypatch):
    client, picture = serve(workers=1, queue=0), (folder / "pictures/a.jpg").read_bytes()
    began, may_end = threading.Event(), threading.Event()
    monkeypatch.setattr(Localiser, "locate", lambda *_: began.set() or (may_end.wait(60) and None))
    (
        locating := threading.Thread(target=lambda: client.post(f"{JOB}/locate", files={"pictures": picture}))
    ).start()
    try:
        assert began.wait(30) and client.post(f"{JOB}/locate", files={"pictures": picture}).status_code == 503
        assert "image_a" in client.post("/match", files={"image_a": b"x", "image_b": b"x"}).json()["detail"]
    finally:
        may_end.set()
        locating.join()


def test_a_run_gets_the_server_s_precision_and_our_fault_is_not_blamed_on_memory(data, monkeypatch, capsys):
    service = JobService(Settings(data=data, precision="fp16"), Metrics(time.time))
    monkeypatch.setattr(job_command, "NICENESS", 0)
    monkeypatch.setattr(job_command, "_end_with_the_server", lambda: None)
    monkeypatch.setattr("sccm.reconstruction.reconstruct", lambda precision, **_: {}[precision])
    job_command.run_job(json.dumps(service.runner._arguments(service.find(DONE))))
    told, logged = capsys.readouterr()
    assert "KeyError" in told and "memory" not in told and "KeyError: 'fp16'" in logged


def test_folders_named_for_floors_become_a_job_s_storeys(serve, folder):
    paths = {"a.jpg": "house/Ground floor/hall.jpg", "b.jpg": "house/upstairs/hall.jpg"}
    files = [
        ("images", (path, (folder / store.PICTURES / name).read_bytes())) for name, path in paths.items()
    ]
    said = (client := serve()).get(
        client.post("/reconstructions", files=files).headers["location"] + "/corrections"
    )
    assert said.json()["storeys"] == {"hall.jpg": 0, "hall (2).jpg": 1}
    assert said.json()["titles"] == {"hall.jpg": "Ground floor", "hall (2).jpg": "Upstairs"}


def test_two_tabs_keep_each_other_s_corrections(serve, browser):
    client, path = serve(), f"{JOB}/corrections"
    with browser.new_context() as context:
        (tab := context.new_page()).goto(f"{client.base_url}/place#{DONE}")
        tab.on("dialog", lambda dialog: dialog.accept())

        def overtake(route):
            if route.request.method == "PUT" and "a.jpg" not in client.get(path).json()["names"]:
                client.put(path, json={"names": {"a.jpg": "Hall"}})
            route.continue_()

        def cancel():
            tab.click("#cancel")
            expect(tab.locator("#detail")).to_have_text("This is the last finished result.", timeout=60_000)

        tab.route("**/corrections", overtake)
        tab.select_option("#units", "feet")
        cancel()
        saved = client.get(path).json()
        assert (saved["names"], saved["units"]) == ({"a.jpg": "Hall"}, "feet")
        client.put(path, json=(saved := saved | {"opening_view": "b.jpg"}))
        tab.click("#undo")
        expect(tab.locator("#detail")).to_contain_text("corrected elsewhere", timeout=60_000)
        assert client.get(path).json() == saved
        tab.select_option("#picture", "a_mask.png")
        tab.click("#remove")
        cancel()
        assert client.get(JOB).json()["pictures"] == ["a.jpg", "b.jpg"]
