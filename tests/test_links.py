"""The files in which users give links and corrections."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sccm import InputError
from sccm.sfm.corrections import corrections_of
from sccm.sfm.links import Link, links_of, read_links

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
    ["links", "scenes", "from", "to", "yaw", "hotSpots", "sceneId", "id", "names", "length", "corners"]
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
