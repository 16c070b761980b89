"""Each dataset's native layout and conventions, written here from a box room whose truth is known."""

import functools
import json
import struct
from collections import Counter
from dataclasses import replace

import numpy as np
import OpenEXR
import pytest
from helpers import box_room, sccm
from PIL import Image
from scipy.spatial.transform import Rotation

from sccm.base.errors import InputError
from sccm.geometry import rigid
from sccm.geometry.depth import overlap
from sccm.trainer.importers import selection
from sccm.trainer.importers.converting import import_dataset
from sccm.trainer.pairs import read_shot
from sccm.trainer.scenes import read_scenes

POSES = [
    rigid.Pose.at(np.array([x, 0.1 * x, z]), rigid.tilt(8, 50 * x) @ rigid.yaw(heading))
    for x, z, heading in ((-2.5, -1, 40), (-0.5, 1.5, 130), (1, -1.5, 255), (2.6, 1, 300))
]
PICTURE = Image.new("RGB", (128, 64), "olive")


def made(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def depth_of(pose):
    """With a screen of its own in front of each camera, so that overlaps fall in the paper's band."""
    depth = box_room(pose, 64)[0]
    depth[:, :24] = 0.4
    return depth


def png(path, values):
    Image.fromarray(values.round().astype(np.uint16)).save(made(path))


def opengl_to_world(pose):
    right, down, forward = pose.rotation
    return np.column_stack([right, -down, -forward])


def monodepth(root, name, pose, depth):
    PICTURE.save(made(root / f"01/data/house/{name}_rgb.png"))
    (root / f"01/data/house/{name}_depth.dpt").write_bytes(
        struct.pack("<fii", 202021.25, 128, 64) + depth.tobytes()
    )
    np.savetxt(
        root / f"01/data/house/{name}_pose.txt",
        [[*pose.centre, *Rotation.from_matrix(opengl_to_world(pose)).as_quat()]],
    )


def panovggt(root, name, pose, depth):
    PICTURE.save(made(root / f"house/pano_skybox_color/{name}.jpg"))
    png(root / f"house/pano_depth/{name}.png", depth * 4000)
    np.savetxt(
        made(root / f"house/pano_poses/{name}.txt"),
        [*np.column_stack([opengl_to_world(pose), pose.centre]), [0, 0, 0, 1]],
    )


def panogrf(root, name, pose, depth):
    PICTURE.save(made(root / f"house/{name}/rgb.png"))
    png(root / f"house/{name}/depth.png", depth * 1000)
    np.savetxt(root / f"house/{name}/rot.txt", opengl_to_world(pose))
    np.savetxt(root / f"house/{name}/tran.txt", pose.centre)


def stanford(root, name, pose, depth):
    stem = f"camera_{name}_office_1_frame_equirectangular_domain"
    PICTURE.save(made(root / f"area_1/pano/rgb/{stem}_rgb.png"))
    stored = depth * 512
    stored[0] = 65535
    png(root / f"area_1/pano/depth/{stem}_depth.png", stored)
    matrix = np.column_stack([pose.rotation, pose.translation]).tolist()
    made(root / f"area_1/pano/pose/{stem}_pose.json").write_text(json.dumps({"camera_rt_matrix": matrix}))


def holo(root, name, pose, depth, one_table=True, title="Outdoor_003", valid_rows=64):
    scene = root / "train" / title / title
    PICTURE.save(made(scene / f"rgb/{name}.jpg"))
    Image.fromarray(np.repeat(np.arange(64)[:, None] < valid_rows, 128, 1)).convert("L").save(
        made(scene / f"mask/{name}.jpg")
    )
    depth[0] = np.nan
    OpenEXR.File({}, {"Y": depth}).write(str(made(scene / f"depth/mesh_depth/{name}.exr")))
    right, down, forward = pose.rotation
    to_camera = np.array([-forward, right, -down])
    numbers = " ".join(map(str, [*pose.centre, *(to_camera if one_table else to_camera.T).ravel()]))
    with made(scene / ("poses/pose.txt" if one_table else f"poses/{name}.txt")).open("a") as file:
        header = "image x y z r0 r1 r2 r3 r4 r5 r6 r7 r8\n" * (file.tell() == 0)
        file.write(f"{header}{name}.jpg {numbers}\n" if one_table else numbers)


def holo_pose_files(*arguments):
    holo(*arguments, one_table=False)


def write(layout, root, stored_poses=POSES):
    for index, (pose, stored) in enumerate(zip(POSES, stored_poses, strict=True)):
        layout(root, f"17{index}.5", stored, depth_of(pose))


@pytest.mark.parametrize(
    ("kind", "layout"),
    [
        ("matterport3d", monodepth),
        ("matterport3d", panovggt),
        ("matterport3d", panogrf),
        ("stanford2d3d", stanford),
        ("holo360d", holo),
        ("holo360d", holo_pose_files),
    ],
)
def test_a_native_layout_comes_out_in_our_frame(tmp_path, kind, layout):
    write(layout, tmp_path / "in")
    outcome = import_dataset(kind, tmp_path / "in", tmp_path / "out")
    (split,) = (tmp_path / "out").iterdir()
    (scene,) = read_scenes(split)
    assert not outcome.skipped and outcome.pairs == len(scene.pairs) >= 3
    assert all(0.3 <= share <= 0.8 for *_, share in scene.pairs)
    for view, pose in zip(scene.views, POSES, strict=True):
        np.testing.assert_allclose(view.pose.rotation, pose.rotation, atol=1e-6)
        np.testing.assert_allclose(view.pose.centre, pose.centre, atol=1e-6)
        np.testing.assert_allclose(view.read_depth()[1:], depth_of(pose)[1:], atol=0.005)
    if layout in (stanford, holo):
        assert not scene.views[0].read_depth()[0].any()
        assert (split.name == "test") == (layout is stanford)


def test_poses_that_do_not_fit_the_depth_are_refused(tmp_path):
    write(stanford, tmp_path / "in", [rigid.Pose.at(pose.centre, pose.rotation.T) for pose in POSES])
    outcome = import_dataset("stanford2d3d", tmp_path / "in", tmp_path / "out")
    assert outcome.scenes == 0 and "poses do not fit its depth" in outcome.refused[0]


def test_broken_frames_are_reported_and_an_import_resumes(tmp_path):
    write(stanford, tmp_path / "in")
    broken = sorted((tmp_path / "in").rglob("*_rgb.png"))[1]
    broken.write_bytes(broken.read_bytes()[:80])
    first = import_dataset("stanford2d3d", tmp_path / "in", tmp_path / "out")
    assert first.views == 3 and "171.5" in first.skipped[0] and "truncated" in first.skipped[0]
    scene = tmp_path / "out/test/area_1"
    done, undone = sorted(scene.glob("*.npy"))[:2]
    stamp = done.stat().st_mtime_ns
    undone.unlink()
    (scene / "scene.json").unlink()
    assert import_dataset("stanford2d3d", tmp_path / "in", tmp_path / "out") == first
    assert done.stat().st_mtime_ns == stamp and undone.exists()


def test_a_scene_is_never_in_two_splits(tmp_path):
    write(panogrf, tmp_path / "in")
    (tmp_path / "scenes_val.txt").write_bytes(b"\xef\xbb\xbfhouse\r\n")
    import_dataset("matterport3d", tmp_path / "in", tmp_path / "out", tmp_path)
    assert (tmp_path / "out/val/house/scene.json").exists()
    (tmp_path / "scenes_val.txt").rename(tmp_path / "scenes_test.txt")
    with pytest.raises(InputError, match="already in"):
        import_dataset("matterport3d", tmp_path / "in", tmp_path / "out", tmp_path)


def test_holo360d_s_mask_takes_the_depth_and_spares_the_picture(tmp_path):
    write(functools.partial(holo, valid_rows=56), tmp_path / "in")
    import_dataset("holo360d", tmp_path / "in", tmp_path / "out")
    shot = read_shot(read_scenes(tmp_path / "out/train")[0].views[0], 64)
    assert np.abs(shot.image.astype(int) - PICTURE.getpixel((0, 0))).max() < 4
    assert not shot.depth[56:].any() and shot.depth[1:56].all()


def test_holo360d_has_the_authors_splits_and_no_other_scenes(tmp_path):
    splits = {"Outdoor_003": "train", "Outdoor_012": "train", "Outdoor_013": "val", "Outdoor_019": "test"}
    for title in (*splits, "Outdoor_002", "Indoor_003"):
        write(functools.partial(holo, title=title), tmp_path / "in")
    outcome = import_dataset("holo360d", tmp_path / "in", tmp_path / "out")
    assert {path.name: path.parent.name for path in tmp_path.glob("out/*/*")} == splits
    assert [line.split(":")[0] for line in outcome.skipped] == ["Indoor_003", "Outdoor_002"]


@pytest.mark.parametrize(
    ("kind", "off_by", "expected"),
    [("holo360d", 1, 0.6), ("holo360d", 1.07, None), ("stanford2d3d", 1.07, 0.6), ("matterport3d", 1, 1)],
)
def test_each_dataset_s_overlap_has_its_own_denominator_and_tolerance(kind, off_by, expected):
    """Two fifths of A have no depth, and B confirms all the rest, which is all by the paper's formula."""
    poses = [rigid.Pose.at(np.array([x, 0, 0]), np.eye(3)) for x in (-1.1, 1.1)]
    a, b = (box_room(pose, 320)[0] for pose in poses)
    a[:, :256] = 0
    assert overlap(a, b, poses[1].relative_to(poses[0])) > 0.99
    pairs = selection.select_pairs([a, b * off_by], poses, selection.DATASETS[kind])
    assert [share for *_, share in pairs] == ([pytest.approx(expected, abs=0.01)] if expected else [])


def test_a_scene_s_pairs_are_capped_evenly_over_its_baselines():
    poses = [rigid.Pose.at(np.array([x, 0, 0]), np.eye(3)) for x in np.linspace(-3.9, 3.9, 14)]
    depths = [box_room(pose, 32)[0] * (np.arange(64) < 44) for pose in poses]
    rules = replace(selection.DATASETS["holo360d"], most_pairs={"test": 12}, tolerance=0.5)

    def bands(rules):
        pairs = selection.select_pairs(depths, poses, rules)
        return Counter((np.digitize(0.6 * (b - a), (4, 7)), share >= 0.55) for a, b, share in pairs)

    every, capped = bands(replace(rules, most_pairs={})), bands(rules)
    assert every.total() > 30 and capped.total() == 12
    assert all(capped[band] >= min(count, 12 // len(every)) for band, count in every.items())


def test_a_scene_imported_under_the_first_rules_is_kept_and_said_to_be(tmp_path):
    write(holo, tmp_path / "in")
    import_dataset("holo360d", tmp_path / "in", tmp_path / "out")
    manifest = tmp_path / "out/train/Outdoor_003/scene.json"
    content = json.loads(manifest.read_text())
    del content["rules"]
    manifest.write_text(json.dumps(content))
    outcome = import_dataset("holo360d", tmp_path / "in", tmp_path / "out")
    assert (
        outcome.pairs
        and "earlier release" in outcome.skipped[0]
        and json.loads(manifest.read_text()) == content
    )


def test_panogrf_s_sets_keep_their_splits_and_their_close_views(tmp_path):
    for folder in ("train_1024x512", "test_1024x512", "test_4096x2048"):
        root = tmp_path / f"in/png_render_{folder}_seq_len_3_m3d_dist_0.5"
        for index in range(3):
            pose = rigid.Pose.at(np.array([index / 2, 0, len(folder) / 10]), rigid.yaw(20))
            panogrf(root, f"{index:02}", pose, box_room(pose, 64)[0])
        (root / "house").rename(root / "00000007")
    assert import_dataset("matterport3d", tmp_path / "in", tmp_path / "out").pairs == 6
    for split, z in (("train", 1.4), ("test", 1.3)):
        (scene,) = read_scenes(tmp_path / "out" / split)
        assert [view.pose.centre[2] for view in scene.views] == pytest.approx([z] * 3)


def test_an_import_without_a_pair_fails_and_says_why(tmp_path):
    for index, pose in enumerate(POSES):
        stanford(tmp_path / "in", str(index), pose, box_room(pose, 64)[0])
    done = sccm("data", "import", "stanford2d3d", tmp_path / "in", "-o", tmp_path / "out")
    assert done.returncode == 1 and "no two views overlap by 0.3 to 0.8" in done.stdout
