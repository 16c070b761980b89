"""Placing views from links whose truth is known: cameras in an empty hall."""

import dataclasses
import itertools

import numpy as np
import pytest
from helpers import box_room
from scipy.sparse.csgraph import connected_components

from sccm.geometry import colmap, graph, rigid
from sccm.geometry.inverse_depth import height_of, map_of_matches
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import degrees_between, length, ray_grid, unit
from sccm.runtime.host.patches import tangents_of
from sccm.sfm.adjusting.bundle_adjustment import adjusted_model
from sccm.sfm.adjusting.tracks import refine_tracks
from sccm.sfm.pairing.pair_matching import DEPTH_ROWS, Transfers, TwoViewGeometry
from sccm.sfm.pairing.scheduler import PairScheduler
from sccm.sfm.reading.features import Features
from sccm.sfm.registering.cycle_consistency import edge_weights
from sccm.sfm.registering.edges import Edge
from sccm.sfm.registering.registration import register

HALL, BAY = (12.0, 1.5, 12.0), np.array([3.0, 0, 0])


def cameras(count, seed=0):
    rng = np.random.default_rng(seed)
    spots = np.column_stack([np.linspace(-4, 4, count), np.zeros(count), rng.uniform(-2, 2, count)])
    return [rigid.Pose.at(spot, rigid.yaw(rng.uniform(0, 360))) for spot in spots]


def edge(poses, a, b, confidence=0.95, shift=(0, 0, 0), seen=np.s_[:], stretch=1.0, turn=0.0):
    """With a `shift`, B is taken for a camera that far from its place, as in a look-alike."""
    ends = poses[a], rigid.Pose.at(poses[b].centre + shift, rigid.yaw(turn) @ poses[b].rotation)
    relative, maps = ends[1].relative_to(ends[0]), np.full((2, DEPTH_ROWS, 2 * DEPTH_ROWS), np.nan)
    for side, pose in enumerate(ends):
        maps[side][seen] = (
            length(relative.translation) * stretch**side / box_room(pose, DEPTH_ROWS, HALL)[0]
        )[seen]
    return Edge(
        a, b, Motion(relative.rotation, unit(relative.translation)), confidence, maps, (rigid.DOWN,) * 2
    )


def worst_miss(found, poses):
    """Metres, with the first view laid on its truth, and one scale."""
    first = min(found)
    ours, true = (
        np.array([each[view].relative_to(each[first]).centre for view in found]) for each in (found, poses)
    )
    return length(ours * np.vdot(ours, true) / np.vdot(ours, ours) - true).max()


def test_a_chain_of_pairs_is_scaled_by_depth_and_every_link_is_said_to_hold_it():
    poses = cameras(6)
    (component,) = register(6, [edge(poses, a, a + 1) for a in range(5)]).components
    assert worst_miss(component.averaged_poses(), poses) < 1e-3 and len(component.bridges()) == 5


def test_pairs_that_share_no_surface_are_scaled_by_the_floor_or_else_left_apart():
    poses, left, right = cameras(3), np.s_[:, :40], np.s_[:, 50:]
    (component,) = register(3, [edge(poses, 0, 1, seen=left), edge(poses, 1, 2, seen=right)]).components
    assert len(component.poses) == 3 and worst_miss(component.averaged_poses(), poses) < 0.01
    found = register(
        3, [edge(poses, 0, 1, seen=np.s_[:24, :40]), edge(poses, 1, 2, 0.9, seen=np.s_[:24, 50:])]
    )
    assert sorted(found.components[0].poses) == [0, 1] and [(each.a, each.b) for each in found.unsized] == [
        (1, 2)
    ]


@pytest.mark.parametrize("seed", range(6))
def test_the_surest_link_is_overruled_when_its_loops_deny_it(seed):
    poses = [cameras(7, seed)[at] for at in np.random.default_rng(seed).permutation(7)]
    wrong = edge(poses, 2, 3, 0.99, BAY)
    found = register(
        7,
        [wrong, *(edge(poses, *pair, 0.9) for pair in itertools.combinations(range(7), 2) if pair != (2, 3))],
    )
    assert len(found.components[0].poses) == 7 and wrong not in found.edges
    assert worst_miss(found.components[0].averaged_poses(), poses) < 0.01


def test_look_alikes_from_afar_do_not_outvote_neighbours():
    poses = cameras(12)
    near = [edge(poses, a, b, 0.93) for a in range(12) for b in range(a + 1, min(a + 3, 12))]
    afar = [edge(poses, a, b, 0.98, -2 * BAY) for a in range(4) for b in range(8, 12)]
    found = register(12, near + afar)
    assert set(found.edges) == set(near) and worst_miss(found.components[0].averaged_poses(), poses) < 0.01


def test_a_view_with_two_equal_places_is_contested_and_not_placed():
    poses = cameras(9)
    edges = [edge(poses, *pair) for pair in itertools.combinations((0, 2, 4, 6), 2)]
    found = register(
        9,
        [
            *edges,
            edge(poses, 0, 8),
            edge(poses, 2, 8),
            edge(poses, 4, 8, shift=BAY),
            edge(poses, 6, 8, shift=BAY),
        ],
    )
    assert found.contested == {8: [0, 2, 4, 6]} and sorted(found.components[0].poses) == [0, 2, 4, 6]


def test_a_view_is_not_put_beside_one_that_it_did_not_match():
    poses = cameras(3)
    edges = [edge(poses, 0, 1), edge(poses, 0, 2, 0.85, poses[1].centre - poses[2].centre + [0.2, 0, 0])]
    assert len(register(3, edges).components[0].poses) == 3
    assert len(register(3, edges, [(0, 1), (0, 2), (1, 2)]).components[0].poses) == 2


def test_a_long_loop_closes_although_its_links_drift():
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    poses = [rigid.Pose.at(10 * np.array([np.cos(angle), 0, np.sin(angle)]), np.eye(3)) for angle in angles]
    found = register(
        40, [edge(poses, *sorted((a, (a + 1) % 40)), stretch=1.003, turn=0.1) for a in range(40)]
    )
    (component,) = found.components
    assert len(found.edges) == 40 and not component.bridges()
    assert worst_miss(component.averaged_poses(), poses) < worst_miss(component.poses, poses) / 2


def test_one_stray_edge_does_not_make_a_long_walk_distrust_changes_of_light():
    angles = np.linspace(0, 5, 120)
    poses = [rigid.Pose.at(10 * np.array([np.cos(angle), 0, np.sin(angle)]), np.eye(3)) for angle in angles]
    flared = [edge(poses, a, a + 1) for a in range(119)]
    for each in flared:
        vars(each)["shading"] = 0.05 * (each.a % 20 == 9)
    found = register(120, [*flared, edge(poses, 0, 3, 0.6, turn=20)])
    assert len(found.components[0].poses) == 120


def test_a_second_look_confirms_a_doubtful_link_or_costs_it():
    poses = cameras(2)
    first, again, other = edge(poses, 0, 1, 0.6), edge(poses, 1, 0, 0.6), edge(poses, 1, 0, 0.6, (0, 0, 4))
    assert first.with_reverse_match(again).confidence > 0.7
    assert max(first.with_reverse_match(second).confidence for second in (other, None)) < 0.5


def test_a_survey_asks_again_only_about_what_is_open():
    poses, asked = cameras(8), []

    def match_all(pairs):
        for a, b in sorted(pairs):
            asked.append((a, b))
            true = edge(poses, a, b, 0.6 if min(a, b) < 4 <= max(a, b) else 0.95)
            found = min(a, b) >= 4 or max(a, b) < 4 or {a, b} == {3, 4}
            motion = true.motion if found else None
            yield (
                a,
                b,
                TwoViewGeometry(
                    np.zeros((0, 2)), np.zeros(0), motion, true.confidence, inverse_depth=true.maps
                ),
            )

    features = [Features(*[np.zeros(0)] * 3, (2, 1), np.zeros(0))] * 8
    assert (
        len(PairScheduler(features, match_all).run({(a, a + 1) for a in range(7)}).components[0].poses) == 8
    )
    assert asked[7:] == [(4, 3)]


@pytest.mark.parametrize("seed", range(8))
def test_bridges_are_the_edges_whose_loss_splits_a_graph(seed):
    rng = np.random.default_rng(seed)
    edges = np.unique(
        [
            *((rng.integers(at), at) for at in range(1, 14)),
            *(np.sort(rng.choice(14, 2, False)) for _ in range(4)),
        ],
        axis=0,
    )

    def splits(lost):
        matrix = np.zeros((14, 14))
        matrix[tuple(np.delete(edges, lost, 0).T)] = 1
        return connected_components(matrix, False)[0] > 1

    assert graph.bridges(14, edges) == [at for at in range(len(edges)) if splits(at)]


def test_nearness_from_true_matches_is_the_room_s_and_gives_the_camera_s_height():
    a, b = cameras(6)[:2]
    (depth, points), relative = box_room(a, 48, HALL), b.relative_to(a)
    motion, baseline = Motion(relative.rotation, unit(relative.translation)), length(relative.translation)
    found = map_of_matches(
        ray_grid(48, 96).reshape(-1, 3),
        unit(points @ b.rotation.T + b.translation).reshape(-1, 3),
        motion,
        48,
    )
    assert np.nanmax(np.abs(found * depth / baseline - 1)) < 1e-3 and np.isfinite(found).mean() > 0.98
    assert height_of(found / baseline, rigid.DOWN) == pytest.approx(1.5, abs=1e-3)


def test_tracks_of_corners_that_each_picture_found_a_little_elsewhere_become_one_point():
    rng, poses = np.random.default_rng(0), cameras(4)

    def carry(rays, a, b):
        ways, start = rays @ poses[a].rotation, poses[a].centre
        points = start + ways * ((np.sign(ways) * [6, 1.5, 4] - start) / ways).min(-1, keepdims=True)
        return unit(points @ poses[b].rotation.T + poses[b].translation)

    corners, numbers = unit(rng.normal(size=(250, 3))), np.arange(250, dtype=np.uint32)
    keypoints = [
        unit(carry(corners, 0, view) + rng.normal(0, np.radians(0.15), (250, 3))) for view in range(4)
    ]
    features = [
        Features(rays.astype("f4"), np.zeros((250, 3), "u1"), np.zeros(0), (3600, 1800), np.zeros(0))
        for rays in keypoints
    ]
    geometries = []
    for a, b in itertools.combinations(range(4), 2):
        transferred = carry(keypoints[a], a, b)
        nudged = unit(keypoints[a][:, None] + 1e-5 * tangents_of(keypoints[a]))
        transfers = Transfers(
            numbers, transferred, numbers >= 0, (carry(nudged, a, b) - transferred[:, None]) / 1e-5
        )
        snapped = np.column_stack([numbers, numbers])[:200]
        geometries.append(
            (a, b, TwoViewGeometry(snapped, np.ones(200, bool), edge(poses, a, b).motion, 1.0, transfers))
        )
    features, geometries = refine_tracks(features, geometries)
    for a, b, geometry in geometries:
        ours = features[a].keypoints[geometry.matches[:, 0]], features[b].keypoints[geometry.matches[:, 1]]
        assert (
            len(geometry.matches) == 250
            and np.quantile(degrees_between(carry(ours[0], a, b), ours[1]), 0.9) < 0.01
        )
    rough = {
        view: rigid.Pose.at(pose.centre + rng.normal(0, 0.02, 3), rigid.yaw(0.2) @ pose.rotation)
        for view, pose in enumerate(poses)
    }
    model = adjusted_model(rough, "abcd", features, geometries)
    assert worst_miss(colmap.poses_of(model), poses) < 1e-3 and model.compute_mean_track_length() > 3


def test_a_tie_that_misses_what_its_view_s_other_ties_match_loses_standing():
    poses = cameras(6)
    edges = [
        edge(poses, *pair, seen=np.s_[:28] if pair == (2, 3) else np.s_[:])
        for pair in itertools.combinations(range(6), 2)
    ]
    (worst, low), (_, next_lowest), *_ = sorted(edge_weights(edges).items(), key=lambda file: file[1])
    assert (worst.a, worst.b) == (2, 3) and 2 * low < next_lowest
    on_a_plain_floor = edge_weights([edge(poses, each.a, each.b, seen=np.s_[:28]) for each in edges])
    assert min(on_a_plain_floor.values()) > edges[0].weight


def lit(pose, lamp, exposure=1.0, flare=0.0):
    """The hall under one lamp. Flare is fixed to the camera."""
    points = box_room(pose, 64, HALL)[1]
    light = 0.3 + np.exp(-(length(points - lamp) ** 2) / 50)
    return (150 * (exposure * light * (1 + flare * ray_grid(64, 128)[..., 0])) ** 0.5).astype(np.uint8)


@pytest.mark.parametrize(("shift", "flare", "merged"), [(BAY, 0, 4), (BAY, 0.6, 5), (0, 0, 5)])
def test_among_look_alikes_a_room_lit_otherwise_is_a_copy_unless_all_pictures_differ_so(shift, flare, merged):
    poses = cameras(5)
    greys = [lit(pose, [0, 0, 0], 0.8 + 0.2 * view, flare) for view, pose in enumerate(poses)]
    greys[4] = lit(poses[4], [1.5, 0, 0], flare=flare)
    edges = [
        dataclasses.replace(edge(poses, a, b, shift=shift * ((a, b) == (0, 3))), greys=(greys[a], greys[b]))
        for a, b in [*itertools.combinations(range(4), 2), (2, 4)]
    ]
    assert len(register(5, edges).components[0].poses) == merged


@pytest.mark.parametrize(("sure", "placed"), [([(0, 1), (1, 2), (2, 3)], 5), ([(0, 2), (0, 3), (1, 3)], 4)])
def test_a_doubtful_edge_is_enough_from_one_picture_to_the_next_only_if_they_are_in_order(sure, placed):
    poses = cameras(6)
    found = register(
        6, [*(edge(poses, *pair) for pair in sure), edge(poses, 3, 4, 0.6), edge(poses, 1, 5, 0.6)]
    )
    assert sorted(found.components[0].poses) == list(range(placed))
