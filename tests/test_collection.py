import itertools
import json
import os
import shutil
import signal
import subprocess
import unicodedata
from types import SimpleNamespace

import numpy as np
import pytest
import ray
import trimesh
from helpers import command, encoded, sample, wait_until
from PIL import Image
from PIL.TiffImagePlugin import IFDRational

from sccm.base.errors import InputError
from sccm.geometry.colmap import pycolmap
from sccm.geometry.rigid import rotation_degrees
from sccm.reconstruction import Report, reconstruct
from sccm.runtime.matching.views import View
from sccm.runtime.reading.reader import read_panorama
from sccm.sfm.pairing import cluster
from sccm.sfm.pairing import pairs as pairing
from sccm.sfm.pairing.pair_matching import TwoViewGeometry, snap
from sccm.sfm.reading import image_files
from sccm.sfm.reading.features import pack, unpack_features
from sccm.sfm.results.output_folder import OutputFolder
from sccm.trainer.render.dataset import Recipe, stage

NAMES = ["day 1/p1.jpg", "day 1/p2.JPG", "day 1/p10.jpeg", "été/全景, 4.png", "été/全景, 5.jpg"]


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walk")
    tracer, poses = stage(Recipe(views=30, walk=True), "test", 0)
    for name, pose in zip(NAMES, poses[10:], strict=False):
        (folder / name).parent.mkdir(exist_ok=True)
        Image.fromarray(tracer.photograph(pose, 512)[0]).save(folder / name, quality=95)
    return folder, dict(zip(NAMES, poses[10:], strict=False))


def pair_files(out):
    return {path.name: path.stat().st_mtime_ns for path in out.glob("cache/pairs/*/[!.]*.npz")}


def test_a_killed_run_resumes_grows_and_reconstructs(walk, export, tmp_path):
    folder, out, truth = tmp_path / "in", tmp_path / "in/out", walk[1]
    shutil.copytree(walk[0], folder)
    (folder / NAMES[-1]).rename(tmp_path / "later.jpg")
    (folder / "broken.jpg").write_bytes(b"junk")
    sample(size=(400, 300)).save(folder / "photo.jpg")
    tracer, poses = stage(Recipe(views=2), "test", 1002)
    Image.fromarray(tracer.photograph(poses[0], 256)[0]).save(folder / "zoo.jpg")
    with subprocess.Popen(command("reconstruct", folder, "-o", out, "--model", export.path)) as process:
        wait_until(lambda: len(pair_files(out)) >= 2)
        process.kill()
    done = pair_files(out)
    (tmp_path / "later.jpg").rename(folder / NAMES[-1])

    report = reconstruct(folder, out, model=export.path)
    assert report.new_pairs == 15 - len(done) and done.items() <= pair_files(out).items()
    assert report.groups == [NAMES] and report.unregistered == ["zoo.jpg"]
    assert "not a picture" in report.skipped["broken.jpg"] and "not 2:1" in report.skipped["photo.jpg"]
    model = pycolmap.Reconstruction(out / "sparse/0")
    assert model.compute_mean_track_length() > 2.5 and model.camera(1).model.name == "EQUIRECTANGULAR"
    found = json.loads((out / "poses.json").read_text())["groups"][0]
    for a, b in itertools.combinations(NAMES, 2):
        relative = np.array(found[b]["rotation"]) @ np.array(found[a]["rotation"]).T
        assert rotation_degrees(relative, truth[b].relative_to(truth[a]).rotation) < 0.4
    cloud = trimesh.load(out / "points.ply")
    assert len(cloud.vertices) == model.num_points3D() > 200 and cloud.colors[:, :3].std() > 10
    with Image.open(out / "plan.png") as plan, pycolmap.Database.open(out / "database.db") as database:
        assert (
            np.asarray(plan).std() > 3 and database.num_verified_image_pairs() >= report.verified_pairs >= 7
        )
    assert reconstruct(folder, out, model=export.path, mapping=False).new_pairs == 0


def test_ray_gives_the_same_matches_though_a_worker_is_killed(walk, export, tmp_path, monkeypatch):
    options = {
        "pairs": "sequential",
        "neighbours": 2,
        "mapping": False,
        "quality": "fast",
        "model": export.path,
        "backend": "cpu",
    }
    reconstruct(walk[0], tmp_path / "alone", **options)
    on_cluster, killed = cluster.match_on_cluster, []

    def sabotaged(*arguments):
        for geometry in on_cluster(*arguments):
            if not killed:
                killed.append(
                    next(
                        actor["Pid"]
                        for actor in ray._private.state.actors().values()
                        if actor["State"] == "ALIVE"
                    )
                )
                os.kill(killed[0], signal.SIGKILL)
            yield geometry

    monkeypatch.setattr(cluster, "match_on_cluster", sabotaged)
    assert reconstruct(walk[0], tmp_path / "ray", ray="local", **options).new_pairs == 7 and killed
    for path in (tmp_path / "alone").glob("cache/pairs/*/*.npz"):
        alone, spread = (
            TwoViewGeometry.unpack(each.read_bytes())
            for each in (path, tmp_path / "ray" / path.relative_to(tmp_path / "alone"))
        )
        assert len(alone.matches) > 20 and np.array_equal(alone.matches, spread.matches)


def test_retrieval_finds_the_same_place_at_any_heading(walk, matcher):
    pictures = [np.asarray(sample("a")), walk[0] / NAMES[0], np.roll(sample("b"), 400, 1), walk[0] / NAMES[1]]
    features = [
        unpack_features(pack(View(matcher.pipeline.backend, read_panorama(p)), 100)) for p in pictures
    ]
    assert pairing.choose("retrieval", features, 1) == {(0, 2), (1, 3)}


def test_gps_pairs_are_the_nearest_also_across_the_date_line():
    def located(east, degrees, seconds):
        exif = Image.Exif()
        exif[0x8825] = {1: "S", 2: (16.0, 30.0, 0.0), 3: "E" if east else "W", 4: (degrees, 59.0, seconds)}
        return SimpleNamespace(
            gps=np.array(read_panorama(encoded(sample(size=(64, 32)), exif=exif), rows=32).gps)
        )

    features = [
        located(True, 179.0, 59.0),
        located(True, 178.0, 0.0),
        located(False, 179.0, 59.0),
        located(True, 178.0, 9.0),
    ]
    assert features[2].gps == pytest.approx([-16.5, -179.99972])
    assert pairing.choose("gps", [*features, SimpleNamespace(gps=np.zeros(0))], 1) == {(0, 2), (1, 3)}


def test_the_default_pairs_grow_linearly():
    rng = np.random.default_rng(0)
    features = [SimpleNamespace(descriptor=rng.normal(size=8), gps=np.zeros(0)) for _ in range(500)]
    assert len(pairing.choose("auto", features[:5], 4)) == 10
    assert 500 < len(pairing.choose("auto", features, 4)) <= 7 * 500


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "{0} {1}\n{3} {2}",
        "# pairs\r\n\r\n  {1}\t{0}  \r\n{0} {1}\r\n{2}   {3}\r\n{2} {2}\r\n",
        'first,second\n"{0}","{1}",\n"{2}","{3}",\n',
        "./{0};./{1}\r{2};{3}\r{0};bad.jpg",
        "Site pairs\n\n,a,b,score\n0,{0},{1},0.93\n1,{2},{3},0.88\n,,,\n",
        "score,a,b\n0.93,{0},{1}\n1,{2},{3}\n",
        "1. {0} {1} # through the door, not bad.jpg\n2. {2} {3} 0.5\n",
    ],
)
def test_pair_lists_as_people_save_them(tmp_path, text, encoding):
    spelt = [unicodedata.normalize("NFD", name).replace("/", "\\") for name in NAMES]
    for names in (NAMES, spelt):
        (tmp_path / "pairs.txt").write_bytes(text.format(*names).encode(encoding))
        assert pairing.read_list(tmp_path / "pairs.txt", NAMES, ["bad.jpg"]) == {(0, 1), (2, 3)}


@pytest.mark.parametrize(
    "line", ["a.jpg b.jpg c.jpg", "a.jpg typo.jpg b.jpg", "old a.jpg b.jpg", "a.jpg", "done"]
)
def test_a_line_that_is_not_plainly_one_pair_is_refused(tmp_path, line):
    (tmp_path / "pairs.txt").write_text(f"a.jpg c.jpg\n{line}\n")
    with pytest.raises(InputError, match="line 2"):
        pairing.read_list(tmp_path / "pairs.txt", ["a.jpg", "b.jpg", "c.jpg"])


def test_a_wrong_name_in_a_pair_list_is_refused_before_any_work(walk, tmp_path):
    (tmp_path / "pairs.txt").write_text(f"{NAMES[0]} typo.jpg\n")
    with pytest.raises(InputError, match=r"line 1: .*typo\.jpg"):
        reconstruct(walk[0], tmp_path / "out", pairs=tmp_path / "pairs.txt")
    assert not (tmp_path / "out").exists()


def test_masks_follow_colmap_s_naming_and_are_not_pictures(tmp_path):
    (tmp_path / "masks").mkdir()
    for name in ("a.jpg", "b.jpg", "._a.jpg", "notes.txt", "masks/a.jpg.png", "all.png"):
        (tmp_path / name).touch()
    files, skipped = image_files.scan(tmp_path, tmp_path / "masks")
    assert {file.name: file.mask for file in files} == {
        "a.jpg": tmp_path / "masks/a.jpg.png",
        "all.png": None,
        "b.jpg": None,
    }
    assert list(skipped) == ["notes.txt"]
    shutil.rmtree(tmp_path / "masks")
    assert [file.mask.name for file in image_files.scan(tmp_path, tmp_path / "all.png")[0]] == ["all.png"] * 2


@pytest.mark.parametrize("mask", ["0_mask.png", "0.MASK.png", "0.PNG", "0.JPG.png", "0-mask.jpg"])
@pytest.mark.parametrize(("where", "named"), [(".", False), (".", True), ("masks", True)])
def test_masks_are_found_as_people_name_them(tmp_path, mask, where, named):
    for name in ("0.jpg", "1.jpg", "@eaDir/1.jpg/small.jpg"):
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).touch()
    (tmp_path / where).mkdir(exist_ok=True)
    (tmp_path / where / mask).write_bytes(
        encoded(np.repeat([[255], [0]], 32, 0).repeat(128, 1).astype("u1"), "PNG")
    )
    files, skipped = image_files.scan(tmp_path, tmp_path / where if named else None)
    assert {file.name: file.mask and file.mask.name for file in files} == {"0.jpg": mask, "1.jpg": None}
    assert not skipped


def test_a_png_beside_its_jpeg_is_no_mask_if_it_is_a_picture(tmp_path):
    for name in ("0.jpg", "0.png"):
        sample(size=(128, 64)).save(tmp_path / name)
    assert [file.mask for file in image_files.scan(tmp_path, None)[0]] == [None, None]


def test_the_summary_names_copies_missing_masks_and_why_there_is_no_model(export, tmp_path):
    (folder := tmp_path / "in").mkdir()
    sample().save(folder / "a.jpg")
    sample(size=(320, 160)).save(folder / "a small.jpg")
    Image.fromarray(np.roll(sample(size=(800, 400)), 100, 1)).save(folder / "b.jpg")
    Image.fromarray((np.arange(64) < 50).repeat(128).reshape(64, 128)).save(folder / "a_mask.png")
    report = reconstruct(folder, tmp_path / "out", quality="fast", model=export.path, backend="cpu")
    assert list(report.skipped) == ["a small.jpg"] and report.images == 2 and report.without_mask == ["b.jpg"]
    assert "no mask: b.jpg" in report.describe() and "from one spot" in report.describe()


@pytest.mark.parametrize(
    ("south", "west", "seconds"), [("S", "W", (0, 0)), ("s", "w", (0, 1)), ("South", "West", (0, 1))]
)
def test_gps_as_cameras_spell_it(south, west, seconds):
    exif, rest = Image.Exif(), IFDRational(*seconds)
    exif[0x8825] = {1: south, 2: (10.0, 30.0, rest), 3: west, 4: (20.0, 15.0, rest)}
    assert read_panorama(encoded(sample(size=(64, 32)), exif=exif), rows=32).gps == (-10.5, -20.25)


def test_many_sidecar_files_do_not_bury_a_broken_picture():
    skipped = {f"{number}.xmp": "not a picture" for number in range(300, 0, -1)} | {"z.jpg": "cut short"}
    lines = Report(skipped=skipped).describe().splitlines()
    assert lines[0] == "Skipped 1.xmp: not a picture"
    assert lines[10:12] == ["  and 290 more like it", "Skipped z.jpg: cut short"]


def test_another_program_s_model_is_never_replaced(tmp_path):
    (tmp_path / "sparse").mkdir()
    with pytest.raises(InputError, match="would be replaced"):
        OutputFolder(tmp_path)


def test_snapping_is_one_to_one_and_needs_certainty():
    keypoints = np.eye(3)
    carried = np.array([[1, 0.004, 0], [1, 0.001, 0], [0, 1, 0.02], [0, 0, 1]])
    assert snap(carried, np.array([1, 1, 1, 0.1]), keypoints, 0.01).tolist() == [[1, 0]]
