"""Scenes that repeat themselves."""

import itertools

import numpy as np
import pytest
import shapely

from sccm import InputError
from sccm.trainer.config import AugmentConfig, DataConfig
from sccm.trainer.pairs import TrainingPairs
from sccm.trainer.render import props
from sccm.trainer.render.dataset import Recipe, render_split, stage
from sccm.trainer.render.homes.details import with_balcony_and_glazed_doors
from sccm.trainer.render.homes.partition import draw_building
from sccm.trainer.render.library import Library
from sccm.trainer.render.scene import Scene
from sccm.trainer.scenes import read_scenes


@pytest.fixture(scope="module")
def buildings(tmp_path_factory):
    root = tmp_path_factory.mktemp("buildings")
    render_split(Recipe(rows=32, views=8, kind="buildings"), root, "test", range(2, 5))
    return read_scenes(root / "test")


def test_copies_are_exact_and_solid():
    scene = Scene(np.random.default_rng(0), Library(None))
    with scene.placed([0, 0, 1]), scene.repeated([([5, 0, 0], 0), ([-5, 0, 0], np.pi)]):
        props.prop(scene, "furniture")
        scene.lights.append((np.array([1, 0, 2]), np.ones(3)))
    first, second = np.split(np.concatenate([triangles for triangles, _, _ in scene.parts]), 2)
    np.testing.assert_allclose(first * [-1, -1, 1], second, atol=1e-5)
    np.testing.assert_allclose([spot for spot, _ in scene.lights], [[6, 0, 3], [-6, 0, 3]], atol=1e-5)
    assert scene.triangle_count == 2 * len(first)
    assert [scene.is_clear([x, 0, 1.1], 0) for x in (-5, 0, 5)] == [False, True, False]


def test_a_hall_overlaps_widely_and_rooms_barely(buildings):
    hall, corridor, tour = (np.array([share for *_, share in scene.pairs]) for scene in buildings)
    assert np.median(hall) > 0.5 and corridor.min() < 0.03 and ((tour > 0.01) & (tour < 0.2)).any()
    assert all(np.ptp([view.pose.centre[2] for view in scene.views]) < 1e-6 for scene in buildings)


def test_a_look_alike_is_of_the_same_scene_and_has_nothing_to_match(buildings):
    shares = AugmentConfig(look_alike=1, unrelated=0, same_place=0, flip=0)
    pairs = TrainingPairs(buildings, DataConfig(), shares, 32, lambda _, *pair: pair, 0)
    for a, b, related in (pairs[number] for number in range(5)):
        assert not related and a.depth.max() < 0 and a.pose.centre[2] == pytest.approx(b.pose.centre[2])


def test_a_vehicle_is_near_and_in_the_same_place_in_every_view(tmp_path):
    render_split(Recipe(rows=32, views=2, kind="drive"), tmp_path, "test", range(1))
    a, b = (view.read_depth()[24:] for view in read_scenes(tmp_path / "test")[0].views)
    assert np.median(a) < 1.3 and np.median(np.abs(a - b)) < 0.02


@pytest.mark.parametrize("options", [{"kind": "castle"}, {"kind": "drive", "walk": True}])
def test_a_bad_kind_is_named(options):
    with pytest.raises(InputError, match="kind"):
        Recipe(**options)


@pytest.mark.parametrize("kind", ["tour", "corridor"])
def test_a_stroll_takes_short_steps_in_sight_of_each_other(kind):
    tracer, poses = stage(Recipe(views=12, walk=True, kind=kind), "test", 1)
    for a, b in itertools.pairwise(poses):
        assert 0.9 < np.linalg.norm(a.centre - b.centre) < 2.2 and tracer.can_stand(a.centre, b.centre)


def test_a_detailed_home_has_its_balcony_outside_behind_an_open_door_and_its_stair_in_its_hall():
    rng = np.random.default_rng(0)
    buildings = [with_balcony_and_glazed_doors(rng, draw_building(rng, 0.5)) for _ in range(6)]
    balconies = [(each.plan, balcony) for each in buildings for balcony in each.plan.balconies]
    stairs = [(each.plan, stair) for each in buildings for stair in each.plan.stairs]
    assert balconies and stairs
    assert all(shapely.Polygon(plan.rooms[0].polygon).contains(shapely.LineString(it)) for plan, it in stairs)
    for plan, balcony in balconies:
        door, outline = plan.openings[balcony.door], shapely.Polygon(balcony.polygon)
        assert door.passable and outline.distance(shapely.LineString(door.ends)) < plan.wall_thickness
        assert not any(
            outline.intersects(shapely.Polygon(it.polygon)) for it in plan.rooms if it.floor == balcony.floor
        )
        assert plan.balcony_floor(np.r_[outline.centroid.coords[0], door.bottom + 1.5]) == door.bottom


def test_a_home_whose_outline_falls_apart_is_drawn_again():
    building = draw_building(np.random.default_rng([31, 0, 27]))
    assert all(footprint.geom_type == "Polygon" for footprint in building.footprints)
    assert any(opening.rooms[1] is None for opening in building.plan.openings)
