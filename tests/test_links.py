"""The files in which users give links and corrections."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sccm import InputError
from sccm.sfm.reading.corrections import corrections_of, parse_corrections, read_corrections
from sccm.sfm.reading.links import Link, links_of, read_links
from sccm.sfm.reading.scripts import parse_script

NAMES = ["day 1/Front Hall.JPG", "été.jpg", "a/twin.jpg", "b/twin.jpg"]
HALL, SUMMER = NAMES[:2]
FILES = {
    "ours": '{"title": "x", "links": [{"from": "Front Hall.jpg", "to": "e\\u0301te\\u0301.jpg", "yaw": 270, "note": 1}]}',
    "Pannellum": '{"scenes": {"1": {"panorama": "https://example.org/p/Front%20Hall.jpg?v=2", "hotSpots": '
    '[{"type": "info", "yaw": 3}, {"sceneId": "2", "yaw": "-90"}]}, "2": {"title": "été"}}}',
    "Pannellum in a script": "pannellum.viewer('p', {scenes: { // it's here\n hall: {panorama: 'day 1\\\\Front Hall.JPG', "
    "title: 'Bob\\'s \"a, ]\"', hotSpots: [{sceneId: 'été', yaw: -90,},]}, /* } */ 'été': {}}});",
    "Marzipano": 'var APP_DATA = {"scenes": [{"id": "0-front-hall", "name": "Welcome", "linkHotspots": '
    '[{"yaw": -1.5707963267948966, "target": "1-t"}]}, {"id": "1-t", "name": "été", "linkHotspots": []}]};\n',
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("kind", FILES)
def test_each_kind_of_file_gives_the_same_link(tmp_path, kind, encoding):
    (tmp_path / "links").write_bytes(FILES[kind].encode(encoding))
    assert read_links(tmp_path / "links", NAMES) == [Link(HALL, SUMMER, -90)]


@pytest.mark.parametrize(
    ("link", "cause"),
    [
        ({"to": "kitchen.jpg"}, "kitchen.jpg"),
        ({"to": "twin.jpg"}, "not the name of one"),
        ({"to": HALL}, "itself"),
        ({"to": None}, "lacks"),
        *(({"yaw": yaw}, "no yaw") for yaw in ("north", float("nan"), 1e9, True, [3])),
        ({"forbid": "yes"}, "true or false"),
        ({"forbid": True}, "both linked and forbidden"),
    ],
)
def test_a_faulty_link_is_refused_with_its_cause(tmp_path, link, cause):
    (tmp_path / "links").write_text(
        json.dumps({"links": [{"from": SUMMER, "to": HALL}, {"from": HALL, "to": SUMMER} | link]})
    )
    with pytest.raises(InputError, match=cause):
        read_links(tmp_path / "links", NAMES)


KEYS = st.sampled_from(
    [
        "links",
        "scenes",
        "from",
        "to",
        "yaw",
        "hotSpots",
        "sceneId",
        "nodes",
        "nodeId",
        "position",
        "panorama",
        "id",
        "names",
        "length",
        "corners",
    ]
)
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.floats() | st.sampled_from(NAMES),
    lambda part: st.lists(part, max_size=3) | st.dictionaries(KEYS, part, max_size=4),
)


@given(ANYTHING)
def test_any_json_is_read_or_refused_in_words(content):
    for read in (links_of, corrections_of):
        try:
            assert read(content, NAMES) is not None
        except InputError as error:
            assert len(str(error)) > 15


def test_a_known_length_gives_the_camera_s_height():
    length = {"ends": [[0, 0], [3, 4]], "metres": 10, "camera_height": 0.8}
    assert corrections_of({"length": length}, NAMES).length.camera_metres == pytest.approx(1.6)
    with pytest.raises(InputError, match="one point"):
        corrections_of({"length": length | {"ends": [[1, 1], [1, 1]]}}, NAMES)
    with pytest.raises(InputError, match="Upgrade"):
        corrections_of({"version": 99}, NAMES)


def test_punctuation_between_digits_tells_names_apart():
    with pytest.raises(InputError, match="not the name"):
        links_of([{"from": "12.jpg", "to": "b"}], ["1-2.jpg", "b.jpg"])


SCENES = "{hall: {panorama: 'Front Hall.JPG', hotSpots: [{sceneId: 'été', %s, yaw: -.5}]}, 'été': {}}"


@pytest.mark.parametrize(
    "callback",
    [
        "createTooltipFunc: label",
        "clickHandlerFunc: function (event, args) { for (let i = 0; i < 3; i++) show(i, 'a, b'); }",
        "clickHandlerFunc: (event, args) => { if (args.n > 1) go({to: [1, 2]}); }",
        "clickHandlerFunc: () => viewer.lookAt(0, 90)",
        "text: `<b>Door</b>`",
    ],
)
@pytest.mark.parametrize(
    "around",
    [
        "pannellum.viewer('view', {scenes: %s});\nfunction label(div) { div.id = 1; }",
        '<style>#v { height: 90vh; }</style><p>It\'s [ours]</p><script>onload = () => { start({"scenes": %s}) }</script>',
    ],
)
def test_a_tour_is_read_from_its_script_or_its_page(around, callback):
    assert links_of(parse_script(around % (SCENES % callback)), NAMES) == [Link(HALL, SUMMER, -0.5)]


STORED = {  # as the last release took them
    "comments": "// ours\n{names: {'été': 'Küche <2>',}, /* none */ links: []} // the end",
    "a variable": '// ours\nvar corrections = {"names": {"été": "Küche <2>"}};\n',
    "a note": '{"names": {"été": "Küche <2>"}, "links": [{"from": "été", "to": "a/twin.jpg", "note": "door"}]}',
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("kind", STORED)
def test_corrections_written_by_hand_open_as_a_file_but_not_from_a_program(tmp_path, kind, encoding):
    (tmp_path / "corrections.json").write_bytes(content := STORED[kind].encode(encoding))
    assert read_corrections(tmp_path, NAMES).names == {SUMMER: "Küche <2>"}
    with pytest.raises(InputError, match=r"not JSON|'note'"):
        parse_corrections(content, NAMES)


@pytest.mark.parametrize(
    "text",
    [
        '{"links": [{"from": "été", "to": "a/twin.jpg", "forbidden": true}]}',
        '{"links": [{"from": "été", "to": "a/twin.jpg", "Yaw": 3}]}',
        '{"links": []}, "names": {"été": "Kitchen"}}',
        '{"links": []} {"links": [{"from": "été", "to": "a/twin.jpg"}]}',
        '{"links": []}] and more',
        '{"links": [{"from": "été", "to": "a/twin.jpg"}',
    ],
)
def test_what_would_be_misread_is_refused_by_every_reader(tmp_path, text):
    (path := tmp_path / "corrections.json").write_text(text)
    for read, source in (
        (read_links, path),
        (read_corrections, tmp_path),
        (parse_corrections, text.encode()),
    ):
        with pytest.raises(InputError, match=r"not JSON|Did you mean"):
            read(source, NAMES)
