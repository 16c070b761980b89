"""Storeys and edits, on a house whose truth is known."""

import json
from dataclasses import replace

import numpy as np
import pytest
import shapely
from exact_house import (
    AREAS,
    METRES,
    NAMES,
    POSES,
    RISE,
    House,
    anchor_of,
    edit,
    floor_of,
    layouts,
    link,
    point,
    room_of,
)

from sccm import InputError
from sccm.products.plan.omissions import notes_on
from sccm.runtime.matching.wide_baseline.proposals import Step
from sccm.sfm.reading.corrections import corrections_of, parse_corrections
from sccm.sfm.rooms.room_merging import RoomMerger
from sccm.sfm.rooms.room_pairs import Candidate
from sccm.sfm.rooms.storeys import folder_storeys, storeys_of

KITCHEN, BY_THE_LANDING = [link(0, 3), link(3, 0)], [link(0, 4), link(4, 0)]
WHOLE = KITCHEN + BY_THE_LANDING
SQUARE = METRES**2


@pytest.fixture(scope="module")
def plan():
    return House().plan(links=WHOLE)


def areas(plan):
    return {
        tuple(room["views"]): room["area"] for it in plan["floors"] + plan["unplaced"] for room in it["rooms"]
    }


def has_two_storeys(plan):
    lower, upper = floor_of(plan, 0), floor_of(plan, 5)
    assert (lower["storey"], upper["storey"]) == (0, 1) and lower["group"] == upper["group"]
    assert lower["floor_y"] - upper["floor_y"] == pytest.approx(RISE * METRES, abs=0.05)
    for floor in (lower, upper):
        assert [shapely.Polygon(room["polygon"]).area for room in floor["rooms"]] == pytest.approx(
            AREAS, rel=0.02
        )
    below, above = (shapely.Polygon(room_of(plan, view)["polygon"]) for view in (1, 6))
    assert below.intersection(above).area > 0.9 * below.area


def test_a_link_to_a_landing_gives_two_storeys_and_stairs_that_are_not_floor(plan):
    has_two_storeys(plan)
    assert [[stair["way"] for stair in floor["stairs"]] for floor in plan["floors"]] == [["up"], ["down"]]
    assert room_of(plan, 0)["area"] < AREAS[0] - 0.5
    assert [floor["title"] for floor in plan["floors"]] == ["Storey 1", "Storey 2"]


@pytest.mark.parametrize(
    "said",
    [
        {"links": [*KITCHEN, link(0, 5), link(5, 0)]},
        {"links": [*KITCHEN, link(5, 0, stair="down")]},
        {"links": [*KITCHEN, link(0, 5)], "storeys": {NAMES[1]: 0, NAMES[7]: 1}},
    ],
)
def test_a_link_from_floor_to_floor_lays_one_storey_over_the_other(said):
    has_two_storeys(House().plan(**said))


def test_a_stair_may_lead_down_and_a_lone_view_between_two_is_a_landing():
    down = House().plan(links=[*KITCHEN, link(0, 5, stair="down")])
    assert floor_of(down, 5)["floor_y"] > floor_of(down, 0)["floor_y"]
    house = House(components=[[0, 1, 2, 3], [4], [5, 6, 7, 8]])
    plan = house.plan(links=[link(0, 4, stair="up"), link(4, 5, stair="up")])
    assert len(plan["floors"]) == 2 and room_of(plan, 4) is None
    assert NAMES[4] in next(notes_on(house.drawn.floors, [], NAMES, house.corrections))


def test_a_floor_between_two_others_keeps_its_rooms():
    assert storeys_of(np.array([0, 0, 0, 0, -0.9, -0.9, -0.95]))[0].tolist() == [0] * 4 + [1] * 3


def test_a_room_that_a_link_places_gets_a_door_and_an_open_space_all_its_names(plan):
    floor = floor_of(plan, 3)
    (door,) = (door for door in floor["doors"] if floor["rooms"].index(room_of(plan, 3)) in door["rooms"])
    assert door["kind"] == "guessed" and np.mean(door["ends"], 0) == pytest.approx(
        point(plan, 0, 1.5, 2), abs=0.2
    )
    assert (room_of(plan, 1)["name"], room_of(plan, 6)["name"]) == ("Lounge / Dining", "Bedroom")
    named = House().plan(names={NAMES[6]: "Bed", NAMES[7]: "Study"})
    assert [label["text"] for label in room_of(named, 6)["labels"]] == ["Bed", "Study"]


def test_the_given_height_sets_the_scale_whatever_the_last_result_had():
    house = House()
    house.plan(links=WHOLE)
    for name, view in house.earlier.views.items():
        house.earlier.views[name] = type(view)(name, 0, view.rotation, 0.89 * view.translation, view.size)
    after = house.plan(links=WHOLE)
    assert after["floors"][0]["camera_height"] == pytest.approx(METRES)
    assert room_of(after, 1)["area"] == pytest.approx(AREAS[1], rel=0.02)


def test_folders_and_statements_give_storeys_and_titles_to_parts_that_are_apart():
    names = [f"{'ground_floor' if at < 4 else 'Upstairs'}/{name}" for at, name in enumerate(NAMES)]
    plan = House(names).plan()
    assert [(floor_of(plan, view)["storey"], floor_of(plan, view)["title"]) for view in (0, 5)] == [
        (0, "Ground floor"),
        (1, "Upstairs"),
    ]
    plan = House().plan(storeys={NAMES[0]: 0, NAMES[5]: -1}, titles={NAMES[1]: "Garden level"})
    assert [floor_of(plan, view)["title"] for view in (0, 5)] == ["Garden level", "Basement"]


@pytest.mark.parametrize(
    ("folders", "storeys"),
    [
        (["Basement", "1st floor", "second-floor"], [-1, 0, 1]),
        (["ground", "first floor", "loft"], [0, 1, 2]),
        (["house/EG", "house/1. OG"], [0, 1]),
        (["level 10", "level 2"], [1, 0]),
        (["day 1", "day 2"], []),
        (["upstairs", "garden"], []),
    ],
)
def test_only_folders_named_for_floors_are_a_hint(folders, storeys):
    assert [storey for storey, _ in folder_storeys(f"{it}/a.jpg" for it in folders).values()] == storeys


def test_an_edit_follows_its_view_through_a_join_a_cut_and_a_new_scale_and_a_wall_keeps_its_window():
    house = House()
    apart = house.plan()
    edits = [edit(apart, 1, "corner", room=(5, 2), at=(7, 0), to=(8, 0))]
    length = {"ends": [[0, 0], [1, 0]], "metres": 2, "camera_height": METRES}
    for said, factor in (({"links": WHOLE}, 1), ({}, 1), ({"length": length}, 4)):
        plan = house.plan(edits=edits, **said)
        assert room_of(plan, 1)["area"] == pytest.approx(factor * (AREAS[1] + 2 * SQUARE), rel=0.02)
        (window,) = floor_of(plan, 1)["windows"]
        assert np.mean(window["ends"], 0) == pytest.approx(point(plan, 1, 7.625, 1.5), abs=0.2)
        assert not plan["unapplied"]


def test_rooms_are_split_merged_dropped_and_put_outdoors(plan):
    edits = [
        edit(plan, 1, "split", ends=[(4, 2.2), (6, 2.2)]),
        edit(plan, 3, "outdoors", at=(1, 3)),
        edit(plan, 6, "split", ends=[(6.5, 1), (6.5, 2)]),
        edit(plan, 6, "name", at=(6.8, 2), text="Wardrobe"),
        edit(plan, 8, "drop", at=(1, 3)),
        edit(plan, 5, "merge", ends=[(2, 1), (4, 1)]),
    ]
    after = House().plan(links=WHOLE, edits=edits)
    lounge, dining = room_of(after, 1), room_of(after, 2)
    assert (lounge["name"], dining["name"], room_of(after, 8), after["unapplied"]) == (
        "Lounge",
        "Dining",
        None,
        [],
    )
    assert (lounge["area"], dining["area"]) == pytest.approx(
        np.multiply([2.155, 1.755], 3.91 * SQUARE), rel=0.03
    )
    assert floor_of(after, 0)["area"] == pytest.approx(floor_of(plan, 0)["area"] - AREAS[2] - 0.8, abs=0.4)
    whole, wardrobe = floor_of(after, 5)["rooms"]
    assert (whole["name"], wardrobe["name"]) == ("Landing / Bedroom", "Wardrobe")
    assert [door["rooms"] for door in floor_of(after, 5)["doors"]] == [(0, None)]  # that of the dropped room
    assert floor_of(after, 5)["windows"][0]["room"] == 1


def test_doors_windows_and_stairs_are_added_moved_retyped_and_removed(plan):
    stair = floor_of(plan, 0)["stairs"][0]["ends"]
    edits = [
        edit(plan, 1, "change", at=(7, 1.5), kind="door"),
        edit(plan, 1, "change", at=(7, 1.5), ends=[(4, 4.1), (4.6, 3.9)]),
        edit(plan, 1, "change", at=(3, 1), kind="archway"),
        edit(plan, 3, "remove", at=(1.5, 2)),
        edit(plan, 3, "add", kind="window", ends=[(0, 2.5), (0, 3.5)]),
        edit(plan, 0, "remove") | {"at": np.mean(stair, 0).tolist()},
        edit(plan, 1, "add", kind="stair down", ends=[(5, 1), (6.5, 1)]),
        edit(plan, 1, "measure", ends=[(3.09, 3), (7, 3)]),
        edit(plan, 3, "wall", room=(1, 3), at=(0, 3), to=(-1, 2.5)),
    ]
    after = House().plan(links=WHOLE, edits=edits)
    floor = floor_of(after, 0)
    assert {(door["kind"], None in door["rooms"]) for door in floor["doors"]} == {
        ("open", True),
        ("archway", False),
    }
    assert np.mean(floor["doors"][0]["ends"], 0) == pytest.approx(point(after, 1, 4.3, 4), abs=0.1)
    assert np.mean(floor["windows"][0]["ends"], 0) == pytest.approx(point(after, 3, -1, 3), abs=0.1)
    assert [room["area"] for room in floor["rooms"]] == pytest.approx(
        np.add(AREAS, [0, -0.9 * SQUARE, 1.91 * SQUARE]), rel=0.02
    )
    assert (
        floor["measurements"][0]["length"] == pytest.approx(3.91 * METRES, abs=0.01)
        and not after["unapplied"]
    )


def test_what_cannot_be_applied_changes_nothing_and_is_told(plan):
    refused = {
        "cross": edit(plan, 0, "corner", room=(1, 1), at=(0, 0), to=(4, 1)),
        "no corner": edit(plan, 1, "corner", room=(5, 2), at=(5, 2), to=(5, 3)),
        "cover": edit(plan, 0, "wall", room=(1, 1), at=(1, 2), to=(1, 5)),
        "no wall": edit(plan, 1, "add", kind="door", ends=[(5, 2), (5.6, 2)]),
        "no door": edit(plan, 1, "remove", at=(5, 2)),
        "no room": edit(plan, 1, "drop", at=(20, 2)),
        "one room": edit(plan, 1, "merge", ends=[(4, 1), (5, 3)]),
        "one point": edit(plan, 1, "split", ends=[(4, 1), (4, 1)]),
        "far from": edit(plan, 1, "measure", ends=[(4, 1), (1e6, 1)]),
    }
    house = House()
    after = house.plan(links=WHOLE, edits=list(refused.values()), names={NAMES[4]: "Stair"})
    assert areas(after) == areas(plan)
    assert [it["entry"] for it in after["unapplied"]] == [*range(len(refused)), NAMES[4]]
    assert all(words in it["reason"] for words, it in zip(refused, after["unapplied"], strict=False))
    assert "edits[3] (add) is not applied" in " ".join(
        notes_on([], house.drawn.unapplied, NAMES, house.corrections)
    )


@pytest.mark.parametrize("seed", range(3))
def test_corrections_in_any_order_lose_nothing_unsaid_and_undoing_restores_the_areas(plan, seed):
    rng, house = np.random.default_rng(seed), House()
    choices = [
        *(("links", it) for it in (KITCHEN, BY_THE_LANDING, [link(2, 7, stair="up")])),
        *(("names", {NAMES[view]: f"Name {view}"}) for view in (2, 3, 8)),
        *(("storeys", {NAMES[view]: storey}) for view, storey in ((0, 0), (6, 1))),
        ("edits", [edit(plan, 1, "corner", room=(5, 1), at=(7, 0), to=(7.5, -0.5))]),
        ("edits", [edit(plan, 1, "split", ends=[(4, 2.5), (6, 2.5)])]),
        ("edits", [edit(plan, 0, "merge", ends=[(2.5, 1), (2.5, 3)])]),
        ("edits", [edit(plan, 0, "add", kind="window", ends=[(0.2, 2), (0.9, 2)])]),
        ("edits", [edit(plan, 3, "wall", room=(1, 3), at=(1, 4), to=(1, 4.5))]),
        ("edits", [edit(plan, 8, "drop", at=(1, 3))]),
        ("edits", [edit(plan, 8, "outdoors", at=(1, 3))]),
        ("edits", [edit(plan, 6, "measure", ends=[(4, 1), (6, 1)])]),
    ]

    def drawn(chosen):
        said = {"links": [], "names": {}, "storeys": {}, "edits": []}
        for key, value in (choices[at] for at in chosen):
            said[key] = said[key] | value if isinstance(value, dict) else said[key] + value
        plan = house.plan(**said)
        told = {(it["key"], it["entry"]) for it in plan["unapplied"]}
        applied = {it["do"] for at, it in enumerate(said["edits"]) if ("edits", at) not in told}
        assert {view for view in range(len(NAMES)) if not room_of(plan, view)} == {4} | (
            {8} if "drop" in applied else set()
        )
        for picture, name in said["names"].items():
            assert ("names", picture) in told or name in room_of(plan, NAMES.index(picture))["name"]
        for picture, storey in said["storeys"].items():
            assert ("storeys", picture) in told or floor_of(plan, NAMES.index(picture))["storey"] == storey
        shown = {
            "corner": shapely.Polygon(room_of(plan, 1)["polygon"]).contains(
                shapely.Point(point(plan, 1, 7.2, -0.2))
            ),
            "split": room_of(plan, 1) != room_of(plan, 2),
            "merge": room_of(plan, 0) == room_of(plan, 3),
            "add": len(floor_of(plan, 0)["windows"]) == 2,
            "wall": shapely.Polygon(room_of(plan, 3)["polygon"]).contains(
                shapely.Point(point(plan, 3, 1, 4.3))
            ),
            "drop": not room_of(plan, 8),
            "outdoors": room_of(plan, 8)["outdoors"] if room_of(plan, 8) else "outdoors" in applied,
            "measure": floor_of(plan, 6)["measurements"],
        }
        assert {do for do, is_shown in shown.items() if is_shown} == applied
        return areas(plan)

    first, chosen = drawn([]), rng.permutation(len(choices))[:12].tolist()
    halfway = [drawn(chosen[:count]) for count in (4, 8, 12)][1]
    assert drawn(chosen[:8]) == pytest.approx(halfway, abs=0.002)
    drawn([at for at in chosen if rng.random() < 0.5])
    assert drawn([]) == pytest.approx(first, abs=0.002)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"links": [link(0, 4, stair=True)]}, '"up" or "down"'),
        ({"links": [link(0, 4, stair="up"), link(4, 0, stair="up")]}, "each above the other"),
        ({"storeys": {NAMES[0]: 0.5}}, "storeys"),
        ({"titles": {"attic.jpg": "Attic"}}, "attic"),
        ({"edits": [{"do": "paint"}]}, "'split'"),
        ({"edits": [{"do": "drop", "at": [0, 0]}]}, "anchor"),
    ],
)
def test_a_wrong_statement_is_refused_by_its_name(content, words):
    with pytest.raises(InputError, match=words):
        parse_corrections(json.dumps(content).encode(), NAMES)


def test_a_removed_picture_takes_its_corrections_along(plan):
    length = {"ends": [[0, 0], [1, 0]], "metres": 1, "camera_height": 1.5, "anchor": anchor_of(plan, 0)}
    said = {
        "edits": [edit(plan, view, "drop", at=(1, 1)) for view in (0, 5)],
        "storeys": {"1-hall": 0},
        "length": length,
    }
    kept = corrections_of(said, NAMES).without([NAMES[0]])
    assert (
        corrections_of(kept.stored(), NAMES[1:]) == kept and len(kept.edits) == 1 and kept.length.metres == 1
    )


@pytest.mark.parametrize(("origin", "storeys"), [("user", 1), ("voted", 2)])
def test_a_link_is_no_stair_if_doors_meet_at_any_step_along_its_bearings(origin, storeys):
    views = [0, 3, 0, 3, 1, 2, 1, 2]  # the hall and the kitchen, and then the large room
    parts = [{at: Step.of(POSES[views[at]]) for at in range(start, start + 4)} for start in (0, 4)]
    true = Step.of(POSES[1].relative_to(POSES[0]))
    candidates = [
        Candidate(0, 4, Step(true.turn, 3 * true.shift, -3), "user"),
        Candidate(0, 4, Step(true.turn, true.shift, -3.9), origin),
    ]
    seen = {at: layouts()[view] for at, view in enumerate(views)}
    (whole,) = RoomMerger(parts, seen, candidates, [], [(0, 4)]).run()
    assert len({round(step.drop) for step in whole.views.values()}) == storeys


@pytest.mark.parametrize(("links", "storeys"), [(1, 2), (2, 1)])
def test_links_that_agree_on_a_level_place_are_no_stair_though_no_doors_meet(links, storeys):
    views = [0, 3, 0, 3, 1, 2, 1, 2]
    parts = [{at: Step.of(POSES[views[at]]) for at in range(start, start + 4)} for start in (0, 4)]
    pairs = [(1, 4), (3, 6)][:links]  # the kitchen has no door to the large room
    true = replace(Step.of(POSES[1].relative_to(POSES[3])), log_odds=-3)
    seen = {at: layouts()[view] for at, view in enumerate(views)}
    (whole,) = RoomMerger(parts, seen, [Candidate(*pair, true, "user") for pair in pairs], [], pairs).run()
    assert len({round(step.drop) for step in whole.views.values()}) == storeys
