"""What comes with real captures: videos, GPS fixes and a vehicle in every picture."""

import json
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from gps_files import START, add_track, camm, degrees_of, gpx
from helpers import sample
from mapillary_tools.exif_read import ExifRead

from sccm.base.errors import InputError
from sccm.geometry import colmap, rigid
from sccm.geometry.sphere import length, rotate
from sccm.products.geojson import write_geojson
from sccm.reconstruction import reconstruct
from sccm.runtime.options import Options
from sccm.runtime.reading.reader import read_panorama
from sccm.sfm.adjusting import alignment
from sccm.sfm.reading.ego_masks import find_ego_masks
from sccm.sfm.reading.video import choose_frames, extract_frames
from sccm.sfm.reconstruction import Reconstruction
from sccm.trainer.render.dataset import Recipe, stage

STOP = range(12, 42)


def encode(path, frames):
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*"mp4v"), 10, frames[0].shape[1::-1])
    for frame in frames:
        writer.write(np.ascontiguousarray(frame[..., ::-1]))
    writer.release()
    return path


@pytest.fixture(scope="module")
def street():
    """Each frame and its place. The walker stops and turns about, and every second frame is shaken."""
    tracer, poses = stage(Recipe(views=30, walk=True), "test", 0)
    places = [
        poses[10 + at // 5].centre * (1 - at % 5 / 5) + poses[11 + at // 5].centre * (at % 5 / 5)
        for at in range(24)
    ]
    frames = [tracer.photograph(rigid.Pose.at(place, poses[10].rotation), 256)[0] for place in places]
    frames[12:12] = [rotate(frames[11], rigid.yaw(30 * np.sin(np.pi * at / 29))) for at in range(30)]
    places[12:12] = [places[11]] * 30
    return [cv2.blur(frame, (5, 1)) if at % 2 else frame for at, frame in enumerate(frames)], np.array(places)


def test_a_video_with_a_stop_gives_sharp_frames_apart_and_one_group(street, export, tmp_path):
    frames, places = street
    video, out = encode(tmp_path / "walk é.MP4", frames), tmp_path / "out"
    # The track makes the street thirty times as long, so that its fixes count as a long walk's.
    degrees = degrees_of(30 * (places - places[0])[:, :2], (48.85, 2.35))
    add_track(video, b"camm", [camm(at / 10, *fix) for at, fix in enumerate(degrees)], 100)
    report = reconstruct(video, out, quality="fast", model=export.path, backend="cpu")
    chosen = [int(path.stem) for path in sorted(out.glob("frames/*.jpg"))]
    assert report.groups == [[f"{number:06}.jpg" for number in chosen]] and 4 <= len(chosen) <= 12
    assert sum(number in STOP for number in chosen) <= 1 and not any(number % 2 for number in chosen[:-1])
    assert length(np.diff(places[chosen], axis=0)).min() > 0.25
    assert reconstruct(video, out, quality="fast", model=export.path, backend="cpu").is_unchanged
    positions = json.loads((out / "positions.geojson").read_text())["features"]
    found = np.array([each["geometry"]["coordinates"][::-1] for each in positions])
    assert report.scales == ["gps"] and np.abs(found - degrees[chosen]).max() < 5e-5

    moved, frame = degrees + 0.001, (out / "frames" / report.groups[0][1]).read_bytes()
    (tmp_path / "a.gpx").write_text(gpx([(at / 10 - 60, *fix) for at, fix in enumerate(moved)]))
    same = {"quality": "fast", "model": export.path, "backend": "cpu"}
    assert not reconstruct(
        video, out, gpx=tmp_path / "a.gpx", gpx_offset="0:01", geotag=True, **same
    ).new_pairs
    copy = ExifRead(out / "geotagged" / report.groups[0][1])
    assert copy.extract_lon_lat()[::-1] == pytest.approx(moved[chosen[1]], abs=5e-5)
    assert (copy.extract_capture_time() - START).total_seconds() == pytest.approx(
        chosen[1] / 10 - 60, abs=0.01
    )
    assert (out / "frames" / report.groups[0][1]).read_bytes() == frame
    assert reconstruct(video, out, **same).is_unchanged


def test_a_video_that_stops_decoding_is_refused_quietly_and_leaves_room_for_another(street, tmp_path, capfd):
    whole = encode(tmp_path / "whole.mp4", street[0] * 2).read_bytes()
    end = whole.index(b"moov") - 4
    (tmp_path / "damaged.mp4").write_bytes(whole[: end // 3] + bytes(end - end // 3) + whole[end:])
    with pytest.raises(InputError, match="stops decoding"):
        extract_frames(tmp_path / "damaged.mp4", tmp_path / "out/frames", Options())
    extract_frames(encode(tmp_path / "good.mp4", street[0][:2]), tmp_path / "out/frames", Options())
    assert list(tmp_path.glob("out/frames/*.jpg")) and list(tmp_path.glob("out/previous/frames-1/*.jpg"))
    assert len(capfd.readouterr().err.splitlines()) < 5


def test_frames_are_still_chosen_after_darkness_and_after_a_cut(street):
    frames = [0 * street[0][0]] * 3 + street[0][:1] * 3 + [np.asarray(sample(size=(512, 256)))] * 3
    assert [number // 3 for number, _ in choose_frames(frames)] == [1, 2]


def test_what_is_no_stitched_video_is_refused_by_name(street, tmp_path):
    lenses = np.zeros((256, 512, 3), np.uint8)
    for centre in (128, 384):
        cv2.circle(lenses, (centre, 128), 126, (1, 1, 1), -1)
    whole = encode(tmp_path / "whole.mp4", street[0][:3]).read_bytes()
    (tmp_path / "cut.mp4").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "a.INSV").write_bytes(whole)
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile whole.mp4\n")
    encode(tmp_path / "lenses.mov", [lenses * np.asarray(sample(size=(512, 256)))] * 2)
    encode(tmp_path / "flat.mp4", [street[0][0][:, :256]] * 2)
    refusals = {"cut.mp4": "cut short", "a.INSV": "unstitched Insta360", "list.mp4": "nor an MP4"}
    for name, message in (refusals | {"lenses.mov": "dual-fisheye", "flat.mp4": "must be stitched"}).items():
        with pytest.raises(InputError, match=message):
            reconstruct(tmp_path / name, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_roof_is_found_once_for_its_camera_and_nothing_else_is(street):
    roof = np.asarray(sample(size=(512, 256)))[90:170]
    bare = street[0][:12:2] + street[0][44::2]
    panoramas = [
        read_panorama(frame, rows=256) for frame in (*(np.vstack([each[:176], roof]) for each in bare), *bare)
    ]
    found = find_ego_masks([(2, 1)] * len(bare) + [(4, 2)] * len(bare), panoramas.__getitem__)
    assert list(found) == [(2, 1)] and found[2, 1][92:].mean() > 0.95 and found[2, 1][:80].mean() < 0.02


def located(east_north, noise, origin, wild=0.0):
    """A group in an arbitrary world, with fixes."""
    rng = np.random.default_rng(0)
    fixes = east_north + rng.normal(0, noise, east_north.shape)
    fixes += (rng.random((len(fixes), 1)) < wild) * rng.normal(0, 300, fixes.shape)
    degrees = degrees_of(fixes, origin)
    model, camera = colmap.pycolmap.Reconstruction(), colmap.camera(64, 32)
    camera.camera_id = 1
    model.add_camera_with_trivial_rig(camera)
    for view, (east, north) in enumerate(east_north):
        pose = rigid.Pose.at(rigid.yaw(70) @ [east, 0, north] / 7 + 3, rigid.yaw(-90) @ rigid.yaw(70).T)
        model.add_image_with_trivial_frame(
            colmap.pycolmap.Image(str(view), camera_id=1, image_id=view + 1), colmap.rigid_of(pose)
        )
    images = [SimpleNamespace(gps=fix, fix=None, name=str(view)) for view, fix in enumerate(degrees)]
    return Reconstruction(SimpleNamespace(features=images, files=images), model, {}), degrees


@pytest.mark.parametrize("origin", [(48.85, 2.35), (-16.5, 179.9999)])
def test_a_straight_street_is_put_in_metres_east_and_north_despite_wild_fixes(origin, tmp_path):
    true = np.linspace(-100, 100, 120)[:, None] * [0.6, 0.8]
    group = alignment.by_gps(located(true, 3, origin, wild=0.1)[0])
    assert group.scale == "gps" and length(np.diff(group.centres[:, ::2] - true, axis=0).sum(0)) < 0.03 * 200
    assert all(pose.rotation[1, 1] == pytest.approx(1) for pose in group.poses.values())
    write_geojson([group], tmp_path / "positions.geojson")
    features = json.loads((tmp_path / "positions.geojson").read_text())["features"]
    places = np.array([feature["geometry"]["coordinates"] for feature in features])
    assert np.abs(places[:, ::-1] - located(true, 0, origin)[1])[[0, -1]].max() < 3e-5
    assert features[0]["properties"]["heading"] == pytest.approx(90, abs=1.5)


@pytest.mark.parametrize("noise", [0, 4])
def test_fixes_that_say_nothing_about_a_small_room_give_no_scale(noise):
    group = located(np.random.default_rng(1).uniform(-2, 2, (8, 2)), noise, (48.85, 2.35))[0]
    for image in group.images.features if not noise else ():
        image.gps = group.images.features[0].gps
    assert alignment.by_gps(group) is None
