"""Stairs as the renderer states them, and as a plan takes them from one view's cells."""

from dataclasses import replace

import numpy as np
import pytest
from exact_house import TRUTH

from sccm.products.plan.stairs import SLOPE, fitted_flight
from sccm.sfm.rooms.storeys import storeys_of
from sccm.trainer.floor_plan import Room


def test_the_flight_s_frame_has_its_treads_at_height_zero():
    upstairs = Room("hall", 1, [], 3.0, 5.5)
    plan = replace(TRUTH, rooms=[*TRUTH.rooms, upstairs], stairs=[((1, 2), (1, 6))])
    corners = np.array([[1, 2, 0, 1], [1, 6, 3, 1], [1.45, 3, 2, 1]]) @ plan.to_flight().T
    assert corners == pytest.approx(np.array([[-1, 0, 0], [1, 0, 0], [-0.5, 1, 1.25]]))
    assert plan.height_over_stair(np.array([1.2, 4, 3])) == pytest.approx(1.5)
    assert plan.height_over_stair(np.array([1.5, 4, 3])) is None is TRUTH.height_over_stair(np.zeros(3))


@pytest.mark.parametrize("seed", range(6))
def test_a_flight_is_found_from_the_part_that_is_seen_and_a_level_thing_is_none(seed):
    rng, climb = np.random.default_rng(seed), (-1) ** seed
    heading, foot = np.exp(1j * rng.uniform(0, 6.3)), complex(*rng.normal(size=2))
    way, along = heading * 1j ** rng.integers(4), rng.uniform(0.4, 1.3, 200)
    places = foot + way * (along + 1j * rng.uniform(-0.3, 0.3, 200))
    stair = fitted_flight(places, climb * SLOPE * along + rng.normal(0, 0.05, 200), heading)
    assert abs(stair.ends[0] - foot) < 0.05 and stair.way == ("up" if climb > 0 else "down")
    assert (stair.ends[1] - stair.ends[0]) / stair.width == pytest.approx(way)
    assert fitted_flight(places, rng.uniform(0, 1, 200), heading) is None


@pytest.mark.parametrize(("under", "count"), [(0.7, 1), (1.3, 1), (1.9, 2)])
def test_a_lone_view_less_than_a_storey_under_the_others_is_on_a_stair(under, count):
    assert len(storeys_of(np.array([0, 0, 0, under]))[1]) == count
