"""Joining and drawing rooms whose layouts are exact, since they are worked out from a plan."""

from types import SimpleNamespace

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from sccm.geometry import layout, rigid
from sccm.geometry.layout import Layout
from sccm.products.plan.model import Room, polygon_of
from sccm.products.plan.names import default_name
from sccm.products.plan.openings import seen_openings
from sccm.products.plan.outlines import PlacedLayout, fit_outline
from sccm.products.plan.rooms import common_axis, fit_rooms
from sccm.runtime.matching.wide_baseline.proposals import Step
from sccm.sfm.registering.components import Component
from sccm.sfm.registering.edges import Edge
from sccm.sfm.registering.registration import Registration
from sccm.sfm.rooms.conflicts import conflict, refuted_pairs, shared_doorway
from sccm.sfm.rooms.room_merging import RoomMerger
from sccm.sfm.rooms.room_pairs import Candidate
from sccm.sfm.rooms.storeys import storeys_of
from sccm.trainer.floor_plan import FloorPlan, Opening
from sccm.trainer.floor_plan import Room as TrueRoom
from sccm.trainer.objectives.layout import true_columns
from sccm.trainer.render.cameras import UPRIGHT

BOX = [(0, 0), (3, 0), (3, 2), (0, 2)]
ELL = [(3.09, 0), (7, 0), (7, 4), (5, 4), (5, 2), (3.09, 2)]
BAY = [(0, 0), (3, 0), (4, 1), (4, 3), (0, 3)]
DOOR = Opening("door", (0, 1), ((3.045, 0.7), (3.045, 1.3)), 0, 1.4)


def seen(polygons, room, spot, degrees=0.0, openings=(), error=1.0):
    """The plan's x and y are the world's x and z, and the camera is one unit high."""
    plan = FloorPlan([TrueRoom("hall", 0, each, 0, 1.7) for each in polygons], list(openings), 0.09)
    truth = true_columns(plan, room, np.array([*spot, 1]), rigid.yaw(degrees) @ UPRIGHT, 320)
    columns = np.c_[
        truth["walls"] + np.log(error),
        np.zeros(320),
        truth["directions"],
        8 * truth["corners"] - 4,
        8 * np.eye(5)[truth["kinds"]],
    ]
    return PlacedLayout(
        room,
        Layout(np.zeros((80, 160, 2), "f4"), columns),
        np.exp(-1j * np.radians(degrees)),
        complex(spot[1], spot[0]),
    )


def overlap(corners, polygon):
    ours, true = polygon_of(corners), shapely.Polygon(np.array(polygon)[:, ::-1])
    return ours.intersection(true).area / ours.union(true).area


@pytest.mark.parametrize("degrees", [0, 37, 200])
@pytest.mark.parametrize(("polygon", "spot"), [(BOX, (1, 0.7)), (ELL, (6, 1)), (BAY, (2, 1.5))])
def test_an_outline_has_its_room_s_corners_square_or_not(polygon, spot, degrees):
    view = seen([polygon], 0, spot, degrees)
    corners = fit_outline([view], common_axis([view]))
    assert len(corners) == len(polygon) and overlap(corners, polygon) > 0.96


def test_views_of_one_room_give_one_and_neighbours_share_a_wall_and_its_door():
    stands = (0, (1.5, 1), 10, 1.1), (1, (4, 1), 80, 1.08), (1, (6, 1.5), 170, 1)
    views = [seen([BOX, ELL], room, spot, degrees, [DOOR], error) for room, spot, degrees, error in stands]
    (box, _), (ell, sharing) = found = fit_rooms(views, common_axis(views))
    assert len(sharing) == 2 and min(overlap(box, BOX), overlap(ell, ELL)) > 0.8
    assert polygon_of(box).distance(polygon_of(ell)) == pytest.approx(layout.WALL_THICKNESS, abs=0.01)
    rooms = [
        Room("", [views.index(view) for view in own], corners, np.ones(1), 1.7) for corners, own in found
    ]
    (door,), windows = seen_openings(rooms, dict(enumerate(views)))
    assert set(door.rooms) == {0, 1} and abs(door.middle - (1 + 3.045j)) < 0.15 and not windows


@pytest.mark.parametrize(("depth", "count"), [(1.2, 0), (3.0, 1)])
def test_a_doorway_to_no_known_room_is_drawn_only_if_one_sees_through_its_foot(depth, count):
    view = seen([BOX], 0, (2, 1), openings=[DOOR])  # the doorway's foot is 1.3 away
    view.layout.log_depth[..., 0] = np.log(depth)
    room = Room("", [0], fit_outline([view], 1), np.ones(1), 1.7)
    assert len(seen_openings([room], {0: view})[0]) == count


@given(st.floats(-180, 180), st.complex_numbers(max_magnitude=5), st.complex_numbers(max_magnitude=5))
def test_a_step_moves_the_floor_as_its_pose_does(degrees, shift, place):
    step = Step(np.exp(1j * np.radians(degrees)), shift, drop=0.3)
    in_a, pose = shift + step.turn * place, step.pose
    assert pose.rotation @ [in_a.imag, 0.3, in_a.real] + pose.translation == pytest.approx(
        [place.imag, 0, place.real], abs=1e-9
    )
    again = Step.of(pose).then(step.inverse())
    assert (again.turn, again.shift, again.drop) == pytest.approx((1, 0, 0), abs=1e-9)


def merged(steps, count=3, origin="voted", bearings=()):
    layouts = dict.fromkeys(range(count), seen([BOX], 0, (1.5, 1)).layout)
    candidates = [
        Candidate(a, b, Step(1, shift, odds), origin if (a, b) in bearings else "voted")
        for a, b, shift, odds in steps
    ]
    clusters = RoomMerger(
        [{view: Step(1, 0)} for view in range(count)], layouts, candidates, [], bearings
    ).run()
    largest = max(clusters, key=lambda cluster: len(cluster.views))
    return {
        view: largest.views[0].inverse().then(step).shift for view, step in largest.views.items()
    }, largest.joins


def test_a_room_is_not_put_where_another_is_and_takes_its_next_best_place():
    places, _ = merged([(0, 1, 3.1j, 6), (0, 2, 3.1j, 3), (0, 2, -3.1j, 2)])
    assert places == pytest.approx({0: 0, 1: 3.1j, 2: -3.1j})


def test_two_weak_steps_that_agree_join_and_two_places_that_tie_do_not():
    assert len(merged([(0, 1, 3.1j, 6), (0, 2, 2.1, -1.2)])[0]) == 2
    places, joins = merged([(0, 1, 3.1j, 6), (0, 2, 2.1, -1.2), (1, 2, 2.1 - 3.1j, -1.2)])
    assert places[2] == pytest.approx(2.1) and 0.5 < joins[-1].chance < 0.95
    assert len(merged([(0, 1, 3.1j, 6), (0, 2, 2.1, 3), (0, 2, -2.1, 3)])[0]) == 2


def test_a_bearing_places_a_view_that_nothing_confirms_and_says_so():
    places, (join,) = merged([(0, 1, 2.1, -9)], 2, "user", [(0, 1)])
    assert places[1] == pytest.approx(2.1) and not join.is_verified


def test_storeys_are_told_apart_though_views_stand_on_the_stair():
    storeys, levels = storeys_of(np.array([0, 0.05, -0.03, -0.6, -1.3, -1.9, -1.85, -1.95]))
    assert storeys.tolist() == [0, 0, 0, 0, 1, 1, 1, 1] and levels == pytest.approx([0, -1.9], abs=0.05)


@pytest.mark.parametrize(
    ("pictures", "name"),
    [
        (["up/03_living_room.jpg"], "Living room"),
        (["1-hall 1.jpg", "2-hall 2.jpg"], "Hall"),
        (["4. bedroom 2.png"], "Bedroom 2"),
        (["07.jpg"], "07"),
    ],
)
def test_a_room_is_named_after_its_files(pictures, name):
    assert default_name(pictures) == name


HALL = [(0, 0), (4, 0), (4, 2), (0, 2)]


def hall(spot, degrees, door_at, polygon=HALL):
    door = Opening("door", (0, None), ((door_at, -0.045), (door_at + 0.6, -0.045)), 0, 1.4)
    view = seen([polygon], 0, spot, degrees, [door])
    return view.layout, Step(view.turn, view.shift)


@pytest.mark.parametrize(
    ("door_at", "polygon", "is_denied"),
    [(1.0, HALL, False), (1.1, HALL, False), (2.4, HALL, True), (1.0, BOX, True)],
)
def test_two_views_of_one_room_deny_nothing_but_a_look_alike_s_door_or_wall_is_denied(
    door_at, polygon, is_denied
):
    (a, to_a), (b, to_b) = hall((1.5, 1), 20, 1.0), hall((2.2, 1.2), -100, door_at, polygon)
    lost = conflict(a, b, step := to_a.inverse().then(to_b))
    assert lost > 1.5 if is_denied else lost < 0.1
    assert conflict(b, a, step.inverse()) == pytest.approx(lost, abs=0.02)


@pytest.mark.parametrize(
    ("door_at", "confidence", "linked", "refuted"),
    [(2.4, 0.7, [], [(0, 1)]), (1.0, 0.7, [], []), (2.4, 0.98, [], []), (2.4, 0.7, [(0, 1)], [])],
)
def test_a_doubtful_match_of_look_alike_rooms_is_refuted_unless_the_user_linked_them(
    door_at, confidence, linked, refuted
):
    layouts, steps = zip(hall((1.5, 1), 20, 1.0), hall((2.2, 1.2), -100, door_at), strict=True)
    part = SimpleNamespace(camera_height=1, layouts=dict(enumerate(layouts)), steps=steps)
    edge = Edge(1, 0, None, confidence, None, None)
    registration = Registration([Component(dict.fromkeys(range(2)), [edge])], [edge], {}, [])
    assert list(refuted_pairs(registration, [part], linked)) == refuted


@pytest.mark.parametrize(("slip", "width"), [(0, 0.6), (0.3, 0.3), (0.8, 0)])
def test_two_rooms_share_as_much_doorway_as_its_two_sides_overlap(slip, width):
    a, b = (seen([BOX, ELL], room, spot, openings=[DOOR]) for room, spot in enumerate([(1.5, 1), (4.5, 1)]))
    assert shared_doorway(a.layout, b.layout, Step(1, 3j + slip)) == pytest.approx(width, abs=0.08)


def test_of_two_places_that_tie_a_room_takes_that_which_fills_the_building_s_corner():
    layouts = dict.fromkeys(range(4), seen([BOX], 0, (1.5, 1)).layout)
    house = {0: Step(1, 0), 1: Step(1, 3.1j), 2: Step(1, 2.1)}
    candidates = [Candidate(0, 3, Step(1, shift, 3)) for shift in (-3.1j, 2.1 + 3.1j)]
    (whole,) = RoomMerger([house, {3: Step(1, 0)}], layouts, candidates, []).run(least_chance=0.9)
    assert whole.views[3].shift == pytest.approx(2.1 + 3.1j)


@pytest.mark.parametrize(("shift", "groups"), [(2.1, 2), (-2.1, 1)])
def test_a_room_is_not_put_before_a_window(shift, groups):
    window = Opening("window", (0, None), ((0.5, 2.045), (2.5, 2.045)), 0.6, 1.4)
    layouts = {view: seen([BOX], 0, (1.5, 1), openings=it).layout for view, it in enumerate(([window], []))}
    parts = [{view: Step(1, 0)} for view in layouts]
    assert len(RoomMerger(parts, layouts, [Candidate(0, 1, Step(1, shift, -1))], []).run()) == groups
