"""Links from other programs' tours and from our own, and the pictures that their scenes mean."""

import json
import zipfile
from pathlib import Path

import pytest
from helpers import encoded, sample

from sccm import InputError
from sccm.geometry import rigid
from sccm.products.tour.site import write_page
from sccm.runtime.options import Options
from sccm.sfm.config import ReconstructionOptions
from sccm.sfm.reading.inputs import gather_inputs
from sccm.sfm.reading.links import Names, links_of, read_links

FLOORS = ["ground/1.jpg", "ground/2.jpg", "upper/2.jpg", "upper/3.jpg"]
STAIR = [("ground/2.jpg", "upper/2.jpg", 40), ("upper/2.jpg", "ground/2.jpg", -150)]
TOURS = {
    "Pannellum": """{scenes: {1: {panorama: 'img/Ground/2.JPG', hotSpots: [{sceneID: '3', yaw: 40}]},
        3: {basePath: '/tour/upper/', panorama: 'web/2.webp', hotspots: [{sceneId: 1, yaw: 210}]}}}""",
    "Pannellum's tiles": """{scenes: {a: {multiRes: {basePath: './t/ground/2'}, hotSpots: [{sceneId: 'b', yaw: 40}]},
        b: {cubeMap: ['upper/2_f.jpg'], hotSpots: [{sceneId: 'a', yaw: -150}]}}}""",
    "Marzipano": """var APP_DATA = {scenes: [{id: '0-ground_2', linkHotspots: [{target: '1-2', yaw: 0.698}]},
        {id: '1-2', name: 'Upper 2', linkHotspots: [{target: '0-ground_2', yaw: -2.618}]}]}""",
    "krpano": """<?xml version="1.0" encoding="UTF-8"?>
        <krpano version="1.21"><!-- ---- <scene name="old"/> --><include url="skin.xml?a=1&b=2"/>
        <action name="go"><![CDATA[ if (a < b) loadscene(%1); ]]></action>
        <scene name="scene_2" title="2" thumburl="panos/ground/2.tiles/thumb.jpg">
          <hotspot name="logo" url="logo.png" ath="3"/><hotspot ath="40.0" linkedscene="Scene_2_1"/></scene>
        <scene name="scene_2_1"><image prealign="2|0|0"><sphere url="%SWFPATH%/upper/2.jpg"/></image>
          <hotspot ath="-150" onclick="tween(alpha, 0); loadscene('scene_2', null, MERGE);"/></scene></krpano>""",
    "Photo Sphere Viewer": """[{id: '1', panorama: 'ground/2.jpg', links: [{nodeId: '2', position: {yaw: '40deg'}}]},
        {id: '2', panorama: 'upper/2.jpg', links: [{nodeId: '1', position: {yaw: 3.665, pitch: 0}}]}]""",
    "Photo Sphere Viewer in a page": """<script>const base = 'x/'; tour.setNodes([
        {id: 'a', panorama: base + 'ground/2.jpg', links: [{nodeId: 'b', longitude: '0.698rad'}]},
        {id: 'b', panorama: `${base}upper/2.jpg`, panoData: {fullWidth: 3600},
         links: [{nodeId: 'a', position: {textureX: 300, textureY: 900}}]}], 'a');</script>""",
}


def read(folder, text, names=FLOORS):
    (folder / "tour").write_text(text)
    return [(it.source, it.target, it.yaw and round(it.yaw)) for it in read_links(folder / "tour", names)]


@pytest.mark.parametrize("kind", TOURS)
def test_each_tour_gives_the_stair_between_two_pictures_of_one_name(tmp_path, kind):
    assert read(tmp_path, TOURS[kind]) == STAIR


@pytest.mark.parametrize(
    ("first", "second", "names", "cause"),
    [
        ("2.jpg", "upper/3.jpg", FLOORS, "fits 'ground/2.jpg' and 'upper/2.jpg'"),
        ("ground/2.jpg", "upper/1.jpg", FLOORS, "'upper/1.jpg' is not the name"),
        ("ground/9.jpg", "upper/3.jpg", FLOORS, "'ground/9.jpg' is not the name"),
        ("ground/2.jpg", "upper/2.jpg", ["1.jpg", "2.jpg", "3.jpg"], "both seem to be '2.jpg'"),
    ],
)
def test_a_scene_never_takes_a_picture_of_another_floor(first, second, names, cause):
    scenes = {"1": {"panorama": first, "hotSpots": [{"sceneId": "3"}]}, "3": {"panorama": second}}
    with pytest.raises(InputError, match=cause):
        links_of({"scenes": scenes}, names)


def test_a_name_s_folders_count_from_its_end():
    find = Names(["2.jpg", "upper/2.jpg", "1/2/p.jpg", "2/1/p.jpg"]).find
    given = "images/2.jpg", "C:\\tour\\upper\\2.jpg", "www/2/1/p.jpg"
    assert list(map(find, given)) == ["2.jpg", "upper/2.jpg", "2/1/p.jpg"]


def test_a_scene_that_its_viewer_turns_gives_no_bearing(tmp_path):
    for text in (
        TOURS["krpano"].replace("2|0|0", "0|90|0"),
        TOURS["Photo Sphere Viewer"].replace("id: '2',", "id: '2', sphereCorrection: {pan: '30deg'},"),
    ):
        assert read(tmp_path, text) == [STAIR[0], (*STAIR[1][:2], None)]


def test_xml_defines_no_entities_and_must_be_whole(tmp_path):
    text = '<!DOCTYPE k [<!ENTITY a "ground/1">]><krpano><scene name="&a;"><hotspot linkedscene="b"/></scene></krpano>'
    with pytest.raises(InputError, match="'&a;' is not the name"):
        read(tmp_path, text)
    with pytest.raises(InputError, match="not well-formed"):
        read(tmp_path, text.replace("</scene>", ""))


def test_our_own_tour_gives_the_bearings_in_its_pictures(tmp_path):
    """One camera faces the world's x, and the other its -z. The second stands 130 degrees right of z."""
    rotations = [0, 0, -1, 0, 1, 0, 1, 0, 0], rigid.yaw(180).ravel().tolist()
    stops = [
        {"id": name, "name": "Stair", "faces": ["x.jpg"], "rotation": rotation}
        | {"steps": [{"to": to, "yaw": yaw, "pitch": -30}]}
        for name, rotation, to, yaw in zip(FLOORS[1:3], rotations, (1, 0), (130, 30), strict=True)
    ]
    write_page(tmp_path, stops, [], 0)
    assert read(tmp_path, (tmp_path / "pannellum.json").read_text()) == STAIR


def test_an_earlier_release_s_tour_gives_neighbours_and_no_false_bearing(tmp_path):
    with zipfile.ZipFile(Path(__file__).parent / "stored/output1.zip") as archive:
        text = archive.read("out/tour/pannellum.json").decode()
    assert read(tmp_path, text, ["a.jpg", "b.jpg"]) == [("a.jpg", "b.jpg", None), ("b.jpg", "a.jpg", None)]


def test_pixels_become_bearings_and_what_a_tour_lacks_is_told(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for side in "ab":
        (folder / f"{side}.jpg").write_bytes(encoded(sample(side, (200, 100))))

    def gathered(nodes):
        (tmp_path / "tour.json").write_text(json.dumps({"nodes": nodes}))
        return gather_inputs(
            folder, folder, tmp_path, ReconstructionOptions(Options()), tmp_path / "tour.json"
        )

    found = gathered(
        [
            {"id": "a", "links": [{"nodeId": "b", "position": {"textureX": 150, "textureY": 55}}]},
            {"id": "b", "links": [{"nodeId": "a", "position": {"textureX": 75, "textureY": 27}}]},
        ]
    )
    assert [link.yaw for link in found.links] == [90, None] and "1 of the 2 links" in found.notes[0]
    assert gathered([{"id": "a"}, {"id": "b"}]).notes[0].startswith("tour.json gave no links")
