"""The rendered sample home, from its panoramas to a plan, a mesh and measurements, against its truth."""

import io
import json
import shutil
from types import SimpleNamespace
from xml.etree import ElementTree

import ezdxf.recover
import numpy as np
import pytest
import shapely
import trimesh
from helpers import photograph, sample
from PIL import Image
from typer.testing import CliRunner

import sccm
from sccm import samples
from sccm.cli import app
from sccm.geometry import rigid
from sccm.geometry.sphere import degrees_between, length, rotate, to_uv
from sccm.sfm.adjusting import gravity

TRUTH = json.loads((samples.SHOOT[0].parent.with_suffix(".json")).read_text())
POSES = {name: rigid.Pose(*map(np.array, view.values())) for name, view in TRUTH["views"].items()}
ROOMS = {
    name: TRUTH["floor_plan"]["rooms"][room]
    for name, room in zip(POSES, TRUTH["floor_plan"]["view_rooms"], strict=True)
}
SPARSE = [name for name in POSES if name[0] in "13467"]
LIVING = [name for name in POSES if "living" in name]


@pytest.fixture(scope="module")
def home(tmp_path_factory, export):
    """Without the views that stand in doorways, which people seldom take."""
    pictures = tmp_path_factory.mktemp("shoot")
    for name in SPARSE:
        shutil.copy(samples.SHOOT[0].with_name(name), pictures)

    def run(into, **options):
        return sccm.reconstruct(pictures, into, model=export.path, **options)

    out = tmp_path_factory.mktemp("home")
    report = run(out, dense=True, plan=True, camera_height=TRUTH["camera_height"])
    return SimpleNamespace(
        out=out, run=run, report=report, project=sccm.open_project(out), floors=floors_of(out)
    )


def floors_of(out, key="floors"):
    return json.loads((out / "plan.json").read_text())[key]


def test_rooms_are_joined_through_their_doors_and_none_wrongly(home):
    names, views = home.report.groups[0], home.project.views
    assert len(names) >= len(SPARSE) - 1 and any(
        edge.origin == "voted" for edge in home.project.graph.holding()
    )
    for name in names:
        ours = views[name].pose.relative_to(views[LIVING[0]].pose)
        true = POSES[name].relative_to(POSES[LIVING[0]])
        assert (
            length(ours.centre - true.centre) < 0.7
            and rigid.rotation_degrees(ours.rotation, true.rotation) < 4
        )


def test_the_plan_has_the_true_rooms_with_doors_between_them(home):
    rooms, doors = home.floors[0]["rooms"], home.floors[0]["doors"]
    errors = [
        abs(room["area"] / shapely.Polygon(ROOMS[room["views"][0]]["polygon"]).area - 1) for room in rooms
    ]
    assert np.median(errors) < 0.12 and all(
        room["name"].lower() == ROOMS[room["views"][0]]["kind"] for room in rooms
    )
    polygons = [shapely.Polygon(room["polygon"]) for room in rooms]
    assert shapely.union_all(polygons).area == pytest.approx(sum(room["area"] for room in rooms), rel=1e-3)
    assert all(
        polygon.contains(shapely.Point(home.project.views[room["views"][0]].centre[::2]))
        for polygon, room in zip(polygons, rooms, strict=True)
    )
    assert {room for door in doors if None not in door["rooms"] for room in door["rooms"]} == set(
        range(len(rooms))
    )


def test_the_drawings_and_the_mesh_are_of_that_plan(home):
    rooms = [room for floor in home.floors for room in floor["rooms"]]
    unplaced = [room for floor in floors_of(home.out, "unplaced") for room in floor["rooms"]]
    svg = ElementTree.parse(home.out / "plan.svg").getroot()
    assert svg.get("width") == "297.0mm" and {f"{room['area']:.1f} m²" for room in rooms} & set(
        svg.itertext()
    )
    document, auditor = ezdxf.recover.readfile(home.out / "plan.dxf")
    drawn = [
        shapely.Polygon(outline.get_points("xy")).area
        for outline in document.modelspace().query('LWPOLYLINE[layer=="ROOMS"]')
    ]
    assert not auditor.errors and not auditor.fixes and document.units == ezdxf.units.M
    assert sorted(drawn) == pytest.approx(sorted(room["area"] for room in rooms + unplaced), abs=0.01)
    meshes = trimesh.load(home.out / "mesh.glb").geometry
    floors, walls = (
        [mesh for name, mesh in meshes.items() if name.endswith(kind)] for kind in ("floor", "walls")
    )
    assert [floor.area for floor in floors] == pytest.approx(drawn[: len(rooms)], abs=0.01) and all(
        (floor.face_normals[:, 1] > 0.99).all() for floor in floors
    )
    inward = np.einsum("ni,ni->n", walls[0].face_normals, floors[0].centroid - walls[0].triangles_center)
    assert (inward > 0).mean() > 0.7 and np.asarray(walls[0].visual.material.baseColorTexture).std() > 5


def test_the_rooms_of_views_in_no_group_are_drawn_apart_in_their_own_frames(home, tmp_path):
    out, lone = (
        shutil.copytree(home.out, tmp_path / "out"),
        [name for name in SPARSE if name not in LIVING][-2:],
    )
    links = [{"from": a, "to": b, "forbid": True} for a in lone for b in SPARSE if a != b]
    (out / "corrections.json").write_text(json.dumps({"links": links}))
    report = home.run(out, plan=True, camera_height=TRUTH["camera_height"])
    found = {floor["views"][0]: floor for floor in floors_of(out, "unplaced")}
    assert set(lone) <= found.keys() == set(report.unregistered) and "the plan" not in report.left_out
    for name in lone:
        corners = np.c_[ROOMS[name]["polygon"], np.zeros(len(ROOMS[name]["polygon"]))]
        true = shapely.Polygon((corners @ POSES[name].rotation.T + POSES[name].translation)[:, ::2])
        ours = shapely.Polygon(found[name]["rooms"][0]["polygon"])
        assert found[name]["group"] is None and ours.intersection(true).area > 0.75 * ours.union(true).area
    drawn = [
        shapely.Polygon(outline.get_points("xy"))
        for outline in ezdxf.readfile(out / "plan.dxf").modelspace().query('LWPOLYLINE[layer=="ROOMS"]')
    ]
    assert shapely.union_all(drawn).area == pytest.approx(sum(shapely.area(drawn)), rel=1e-3)
    assert "Rooms not yet placed" in (out / "plan.svg").read_text()


def test_a_project_measures_and_carries_pixels_and_its_filled_depth_keeps_the_matched(home):
    (a, b), project, room = LIVING[:2], home.project, ROOMS[LIVING[0]]
    spot = np.r_[POSES[a].centre[:2] * 0.5 + POSES[b].centre[:2] * 0.5 + 0.4, room["ceiling"]]

    def pixel(name, point):
        return (
            (to_uv(POSES[name].rotation @ point + POSES[name].translation) + 1) / 2 * project.views[name].size
        )

    carried = project.carry(a, pixel(a, spot), b)
    assert degrees_between(project.views[b].ray_of(carried), project.views[b].ray_of(pixel(b, spot))) < 4
    under = np.r_[POSES[b].centre[:2], room["floor"]]
    assert project.measure(a, pixel(a, spot), b, pixel(b, under)) == pytest.approx(
        length(spot - under), rel=0.07
    )
    matched, filled = project.depth(a), project.depth(a, filled=True)
    assert (
        filled.all()
        and 0.1 < (matched > 0).mean() < 1
        and np.array_equal(filled[matched > 0], matched[matched > 0])
    )
    with pytest.raises(sccm.InputError, match="inside"):
        project.point(a, [-5, 3])


def test_corrections_stay_text_and_follow_a_new_scale(home, tmp_path):
    out, floor = shutil.copytree(home.out, tmp_path / "out"), home.floors[0]
    room, name, height = floor["rooms"][0], "</text><b>&^J", {"camera_height": floor["camera_height"]}
    corner, moved = room["polygon"][0], np.add(room["polygon"][0], 0.2)
    other = max(floor["rooms"][1:], key=lambda each: each["area"])
    anchor = floor["anchors"][floor["views"].index(other["views"][0])]
    corrections = {
        "names": {room["views"][0]: name},
        "corners": [{"room": room["views"][0], "from": corner, "to": moved.tolist()} | height],
        "edits": [{"do": "split", "anchor": anchor, "ends": [other["polygon"][0], other["polygon"][2]]}],
        "length": {"ends": [[0, 0], [1, 0]], "metres": 2} | height,
        "units": "feet",
    }
    (out / "corrections.json").write_text(text := json.dumps(corrections))
    report = home.run(out)
    after = floors_of(out)[0]["rooms"][0]
    assert (report.new_pairs, report.scales[0], after["name"]) == (0, "known_length", name)
    assert (
        length(np.array(after["polygon"]) - 2 * moved).min() < 0.01
        and (out / "corrections.json").read_text() == text
    )
    assert len(floors_of(out)[0]["rooms"]) > len(floor["rooms"])
    shown = "".join(ElementTree.parse(out / "plan.svg").getroot().itertext()).replace("\n", "")
    assert name in shown and "sq ft" in shown


def test_a_photograph_and_a_panorama_are_located_and_a_stranger_is_not(home, matcher, tmp_path):
    view, before = home.project.views[LIVING[0]], (home.out / "manifest.json").read_bytes()
    pixels = np.asarray(Image.open(samples.SHOOT[0].with_name(LIVING[0])))
    turn = rigid.tilt(6, 30) @ rigid.yaw(40)
    for picture, turned in (
        (photograph(pixels, turn, 80), turn),
        (np.roll(pixels, pixels.shape[1] // 4, 1), rigid.yaw(90)),
    ):
        found = home.project.locate(picture, matcher=matcher, plot=tmp_path / "found.jpg")
        assert (
            length(found.centre - view.centre) < 0.15
            and rigid.rotation_degrees(found.rotation, turned @ view.rotation) < 2
        )
        assert found.fov == (pytest.approx(80, abs=4) if turned is turn else None)
        assert Image.open(io.BytesIO((tmp_path / "found.jpg").read_bytes())).height == 480
    assert (
        home.project.locate(sample(), matcher=matcher) is None
        and (home.out / "manifest.json").read_bytes() == before
    )


def test_a_doorway_pair_is_matched_by_a_voted_step_and_an_easy_one_pays_nothing(matcher):
    living, kitchen = samples.SHOOT[3], samples.SHOOT[5]
    found = matcher.match(living, kitchen, dense=False)
    true = POSES[kitchen.name].relative_to(POSES[living.name])
    assert (
        "vote" in found.timings
        and not found.warnings
        and degrees_between(found.translation, true.translation) < 8
    )
    assert "vote" not in matcher.match(samples.A, samples.B, dense=False).timings


@pytest.mark.parametrize("stored_lead", [None, 5])
def test_a_leaning_shoot_gets_a_level_world_though_the_network_prefers_the_lean(
    tmp_path, export, monkeypatch, stored_lead
):
    lean = rigid.tilt(20, 70)
    (pictures := tmp_path / "in").mkdir()
    for name in LIVING:
        pixels = np.asarray(Image.open(samples.SHOOT[0].with_name(name)))
        Image.fromarray(rotate(pixels, lean)).save(pictures / name, quality=95)

    def doubt(part, down, _):
        return -stored_lead * np.mean([(pose.rotation @ down)[1] > 0.97 for pose in part.poses.values()])

    if stored_lead:
        monkeypatch.setattr(gravity, "_doubt", doubt)
    sccm.reconstruct(pictures, tmp_path / "out", model=export.path)
    views = sccm.open_project(tmp_path / "out").views
    for name in LIVING:
        assert degrees_between(views[name].rotation[:, 1], lean @ -POSES[name].rotation[:, 2]) < 2


def test_a_refused_file_does_not_end_locating_for_the_others(home, export, tmp_path):
    """The other lies on its side."""
    pixels = np.asarray(Image.open(samples.SHOOT[0].with_name(LIVING[0])))
    (tmp_path / "notes.jpg").write_text("not a picture")
    Image.fromarray(np.rot90(photograph(pixels, rigid.tilt(6, 30) @ rigid.yaw(40), 80))).save(
        tmp_path / "wide.jpg"
    )
    files = [str(tmp_path / name) for name in ("notes.jpg", "wide.jpg")]
    options = ["--json", "--model", str(export.path), "--backend", "cpu"]
    ended = CliRunner().invoke(app, ["locate", str(home.out), *files, *options])
    answer = json.loads(ended.stdout)
    assert ended.exit_code == 1 and answer["pictures"]["notes.jpg"] is None
    assert list(answer["errors"]) == ["notes.jpg"] and "not a picture" in ended.stderr
    assert length(answer["pictures"]["wide.jpg"]["centre"] - home.project.views[LIVING[0]].centre) < 0.25
