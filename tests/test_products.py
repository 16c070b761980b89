"""Walks through rendered corridors of identical rooms, and all that is made of them."""

import json
import shutil
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import trimesh
from helpers import rays_of
from PIL import Image
from playwright.sync_api import expect
from scipy.spatial import KDTree

from sccm.base.errors import InputError
from sccm.benchmarks.placing import fit_to_truth
from sccm.geometry import cube, rigid
from sccm.geometry.colmap import pycolmap
from sccm.geometry.sphere import degrees_between, length, look, unit
from sccm.products.depth import stereo
from sccm.reconstruction import reconstruct
from sccm.trainer.render.dataset import Recipe, stage

MARKUP = '0 <img src=x onerror="document.title=1">&amp;<!--<script>'
NAMES = [f"{MARKUP}.jpg", "1 é.v2.jpg", "1 è.v2.jpg", *(f"{number}.jpg" for number in range(3, 5))]
NAMES[1:3] = sorted(NAMES[1:3])


@pytest.fixture(scope="module")
def walk(tmp_path_factory, export):
    folder = tmp_path_factory.mktemp("corridor")
    tracer, poses = stage(Recipe(views=len(NAMES), walk=True, kind="corridor"), "test", 9)
    pictures, depths = zip(*(tracer.photograph(pose, 384) for pose in poses), strict=True)
    for name, picture in zip(NAMES, pictures, strict=True):
        Image.fromarray(picture).save(folder / name, quality=95)
    Image.fromarray(np.repeat(np.arange(64)[:, None] < 42, 128, 1)).save(folder / "4_mask.png")
    out = tmp_path_factory.mktemp("result")

    def run(into=out, **options):
        return reconstruct(folder, into, model=export.path, backend="cpu", **options)

    plain = run()
    report = run(pinhole=True, tour=True, camera_height=poses[0].centre[2])
    found = [
        rigid.Pose(np.array(pose["rotation"]), np.array(pose["translation"]))
        for pose in map(json.loads((out / "poses.json").read_text())["groups"][0].get, NAMES)
    ]
    return SimpleNamespace(**locals())


def test_a_walk_is_one_upright_group_in_metres(walk):
    assert walk.plain.groups == walk.report.groups == [NAMES] and walk.report.new_pairs == 0
    assert "no scale" in walk.plain.describe() and walk.report.scales == ["camera_height"]
    for ours, true in zip(walk.found, walk.poses, strict=True):
        step, true_step = ours.relative_to(walk.found[0]).centre, true.relative_to(walk.poses[0]).centre
        assert length(step - true_step) < 0.03 + 0.03 * length(true_step)
        assert degrees_between(ours.rotation[:, 1], -true.rotation[:, 2]) < 1.5
        assert ours.centre[1] == pytest.approx(-true.centre[2], abs=0.15)


def test_identical_rooms_are_not_folded(tmp_path, export):
    tracer, poses = stage(Recipe(views=8, walk=True, kind="corridor"), "test", 2)
    for number in 1, 2, 3, 6, 7:  # two stretches a bay apart, and nothing between them
        Image.fromarray(tracer.photograph(poses[number], 384)[0]).save(tmp_path / f"{number}.jpg", quality=95)
    report = reconstruct(tmp_path, tmp_path / "out", model=export.path, backend="cpu")
    assert sum(map(len, report.groups)) == 5 and report.doubtful_pairs > 5  # the look-alikes
    for group in json.loads((tmp_path / "out/poses.json").read_text())["groups"]:
        found = [rigid.Pose(np.array(at["rotation"]), np.array(at["translation"])) for at in group.values()]
        assert fit_to_truth(found, [poses[int(name[0])] for name in group])[0].max() < 0.25


def test_depth_is_the_rendered_one_and_the_cloud_lies_on_it(walk):
    found = np.array([np.load(walk.out / "depth" / f"{name}.npy") for name in NAMES])
    true = np.array(
        [cv2.resize(depth, (512, 256), interpolation=cv2.INTER_NEAREST_EXACT) for depth in walk.depths]
    )
    errors = np.abs(found[found > 0] / true[found > 0] - 1)
    assert found.dtype == np.float32 and (found > 0).mean() > 0.6 and not found[-1, 170:].any()
    assert np.median(errors) < 0.02 and (errors < 0.1).mean() > 0.9
    cloud = trimesh.load(walk.out / "dense.ply")
    seen = (rays_of(256) * found[3, ..., None])[found[3] > 0][::50] @ walk.found[3].rotation + walk.found[
        3
    ].centre
    assert np.quantile(KDTree(cloud.vertices).query(seen)[0], 0.9) < 0.05
    assert 10_000 < len(cloud.vertices) < (found > 0).sum() / 2


def test_the_faces_model_reprojects_and_colmap_s_undistorter_takes_it(walk, tmp_path):
    folder = walk.out / "pinhole"
    model = pycolmap.Reconstruction(folder / "sparse/0")
    names = [image.name for image in model.images.values()]
    assert len(set(names)) == 6 * len(NAMES) - 1 and "4_down.jpg" not in names
    assert all(name.isascii() and name.count(".") == 1 for name in names)
    errors = [
        length(image.project_point(model.point3D(point.point3D_id).xyz) - point.xy)
        for image in model.images.values()
        for point in image.get_observation_points2D()
    ]
    assert model.camera(1).model.name == "PINHOLE" and len(errors) > 2000 and np.mean(errors) < 0.5
    mask = np.asarray(Image.open(folder / "masks/4_front.jpg.png"))
    assert mask[:150].all() and not mask[-40:, 100:150].any()
    pycolmap.undistort_images(tmp_path, folder / "sparse/0", folder / "images")
    assert len(list(tmp_path.glob("images/*.jpg"))) == len(names)


def test_transforms_json_has_opengl_cameras_in_a_world_with_z_up(walk):
    folder = walk.out / "pinhole"
    content = json.loads((folder / "transforms.json").read_text())
    cloud = trimesh.load(folder / content["ply_file_path"])
    turn = np.array(content["applied_transform"])[:, :3]
    assert np.quantile(cloud.vertices[:, 2], 0.02) == pytest.approx(0, abs=0.15)
    frames = [frame for frame in content["frames"] if frame["file_path"].startswith("images/3_")]
    for frame in frames:
        matrix, (y, x) = np.array(frame["transform_matrix"]), np.indices((frame["h"], frame["w"])) + 0.5
        rays = np.stack(
            [(x - frame["cx"]) / frame["fl_x"], (frame["cy"] - y) / frame["fl_y"], -np.ones_like(x)], -1
        )
        expected = look(walk.pictures[3], rays @ matrix[:3, :3].T @ turn @ walk.found[3].rotation.T)
        assert np.abs(np.asarray(Image.open(folder / frame["file_path"]), float) - expected).mean() < 4
        assert (
            matrix[:3, 3] == pytest.approx(turn @ walk.found[3].centre)
            and (folder / frame["mask_path"]).exists()
        )
    assert len(frames) == 6


def test_the_view_from_above_is_turned_to_the_walls_and_shows_every_view(walk):
    plan = np.asarray(Image.open(walk.out / "top_view.png"))
    ink = (plan.max(-1) < 90)[:-60]
    assert max(ink.sum(0).max(), ink.sum(1).max()) > 0.2 * plan.shape[1]
    dots = cv2.connectedComponents((np.abs(plan - np.array([226, 84, 32])).max(-1) < 4).astype("u1"))[0] - 1
    assert dots == len(NAMES)


def test_a_tour_steps_with_its_heading_kept_and_shows_names_as_text(walk, browser):
    page, faults = browser.new_page(viewport={"width": 390, "height": 700}), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda sent: sent.url.startswith(("file:", "data:")) or faults.append(sent.url))
    page.goto((walk.out / "tour/index.html").as_uri())
    expect(page.locator("#name")).to_have_text(MARKUP[2:])
    page.keyboard.press("ArrowRight")
    page.keyboard.press("ArrowUp")
    before = page.locator("#stage").evaluate("stage => ({...stage.dataset})")
    page.locator(".step").first.click()
    expect(page.locator("#name")).not_to_have_text(MARKUP[2:])
    after = page.locator("#stage").evaluate("stage => ({...stage.dataset})")
    view, yaw = int(after["stop"]), float(after["yaw"])
    way = walk.found[view].centre - walk.found[0].centre
    assert after["yaw"] == before["yaw"] and degrees_between(rigid.yaw(yaw - 10)[:, 2], way) < 2

    page.wait_for_function("document.querySelectorAll('.room').length == 1")
    page.add_style_tag(content="header, nav, #hint, #steps {display: none}")
    shown = cv2.imdecode(np.frombuffer(page.screenshot(), np.uint8), cv2.IMREAD_COLOR_RGB)
    y, x = np.indices((700, 390)) + 0.5
    rays = np.stack([x - 195, y - 350, np.full_like(x, 350 / np.tan(np.radians(50)))], -1)
    expected = look(walk.pictures[view], rays @ rigid.yaw(yaw).T @ walk.found[view].rotation.T)
    assert np.abs(shown - expected.astype(float)).mean() < 4 and not faults


def test_steps_go_both_ways_through_no_wall_and_pannellum_has_them_too(walk):
    scenes = json.loads((walk.out / "tour/pannellum.json").read_text())["scenes"]
    steps = {
        (a, int(spot["sceneId"][4:])) for a in range(len(NAMES)) for spot in scenes[f"view{a}"]["hotSpots"]
    }
    # The others are rings on doors, which lead to the nearest stop behind.
    steps &= {(b, a) for a, b in steps}
    assert {a for a, _ in steps} == set(range(len(NAMES))) and len(steps) >= 2 * (len(NAMES) - 1)
    assert all(walk.tracer.can_stand(walk.poses[a].centre, walk.poses[b].centre) for a, b in steps)
    assert "<" not in json.dumps(scenes) and all(
        (walk.out / "tour" / face).exists() for face in scenes["view0"]["cubeMap"]
    )


def test_a_later_run_keeps_the_products_and_redoes_only_what_is_missing(walk, tmp_path, monkeypatch):
    out = shutil.copytree(walk.out, tmp_path / "out")
    (out / "pinhole/images/3_up.jpg").unlink()
    kept = {
        path: path.stat().st_mtime_ns
        for name in ("pinhole/images/0_*", "tour/pictures/*")
        for path in out.glob(name)
    }
    monkeypatch.setattr(stereo, "both_ways", None)
    assert walk.run(out).scales == ["camera_height"] and (out / "pinhole/images/3_up.jpg").exists()
    assert len(kept) == 36 and all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())


def test_the_user_s_own_folder_is_never_replaced_and_bad_wishes_are_refused(walk, tmp_path):
    (tmp_path / "tour").mkdir()
    for options, message in (
        ({"tour": True}, "would be replaced"),
        ({"camera_height": float("nan")}, "in metres"),
        ({"dense": True, "mapping": False}, "need the poses"),
    ):
        with pytest.raises(InputError, match=message):
            walk.run(tmp_path, **options)


def test_each_ray_is_cut_where_it_is_projected():
    rays = unit(np.random.default_rng(0).normal(size=(200, 3)))
    faces = [cube.cut(rays_of(256).astype("f4"), turn, 200) for turn in cube.FACES.values()]
    for ray, side, place in zip(rays, *cube.project(rays), strict=True):
        assert degrees_between(faces[side][tuple((place[::-1] * 200).astype(int))], ray) < 0.45
