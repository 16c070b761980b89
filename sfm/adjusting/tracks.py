"""Moving keypoints to where the pictures' own pixels say that their partners are, so that a track is one point."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from sccm.geometry.sphere import Array, length, unit
from sccm.geometry.warp import tangents_of
from sccm.sfm.pairing.pair_matching import TwoViewGeometry
from sccm.sfm.reading.features import Features

MatchedPair = tuple[int, int, TwoViewGeometry]
ENOUGH_SHARP = 40  # a pair with fewer keeps the matches that only its warp gave
MOST_A_PAIR = 500
SHARP_DEGREES = 0.06
BATCH = 50_000  # matches that are solved for at once
STAY = 1e-3  # the pull of a keypoint's own place, against 1 for a match


class _Seen(NamedTuple):
    """Keypoints of one image found in another. They are numbered through all the images."""

    source: Array
    target: Array  # the keypoint beside it, or -1
    rays: Array
    slopes: Array
    sharp: Array
    pair: Array


def _seen(number: int, pair: MatchedPair, starts: Array) -> _Seen:
    a, b, geometry = pair
    transferred, target = geometry.transfers, np.full(starts[a + 1] - starts[a], -1, np.int32)
    target[geometry.matches[geometry.inliers, 0]] = starts[b] + geometry.matches[geometry.inliers, 1]
    kept = transferred.sharp | (transferred.sharp.sum() < ENOUGH_SHARP)
    parts = (
        (starts[a] + transferred.keypoints).astype(np.int32),
        target[transferred.keypoints],
        transferred.rays,
        transferred.slopes,
        transferred.sharp,
    )
    return _Seen(*(part[kept] for part in (*parts, np.full(len(kept), number, np.int32))))


def _shifts(rays: Array, seen: _Seen) -> tuple[Array, Array]:
    """Each keypoint's (east, south) shift in radians, and whether each match then holds."""
    sides, count = tangents_of(rays[seen.target]), len(seen.source)
    wanted = np.einsum("nij,nj->ni", sides, seen.rays - rays[seen.target]).ravel()
    carrying = sides @ seen.slopes.astype(np.float32).mT
    moves, lands = (
        sparse.bsr_array((blocks, columns, np.arange(count + 1)), (2 * count, 2 * len(rays))).tocsr()
        for blocks, columns in ((carrying, seen.source), (np.tile(np.eye(2), (count, 1, 1)), seen.target))
    )
    system, misses = lands - moves, np.zeros(count)
    for _ in range(3):
        weights = np.where(seen.sharp, 1, 0.05) / (1 + misses**2)
        weighted = system.T @ sparse.diags_array(weights.repeat(2))
        shifts = spsolve(
            (weighted @ system + STAY * sparse.eye_array(2 * len(rays))).tocsc(), weighted @ wanted
        )
        misses = np.degrees(length((system @ shifts - wanted).reshape(-1, 2))) / SHARP_DEGREES
    return shifts.reshape(-1, 2), misses < np.where(seen.sharp, 2, 8)


def _batches(seen: _Seen, count: int) -> list[Array]:
    """The matches between keypoints, in batches of whole tracks, which do not affect each other."""
    rows = np.flatnonzero(seen.target >= 0)
    links = sparse.coo_array(
        (np.ones(len(rows), bool), (seen.source[rows], seen.target[rows])), (count, count)
    )
    tracks = connected_components(links, False)[1][seen.source[rows]]
    order = np.argsort(tracks, kind="stable")
    cuts = np.unique(np.searchsorted(tracks[order], tracks[order][BATCH::BATCH]))
    return [batch for batch in np.split(rows[order], cuts) if len(batch)]


def refine_tracks(
    features: Sequence[Features], geometries: Sequence[MatchedPair]
) -> tuple[list[Features], list[MatchedPair]]:
    """Where a keypoint landed beside none, one is added. Pairs stored without transfers stay as they are."""
    starts = np.cumsum([0, *(len(image.keypoints) for image in features)])
    parts = [_seen(number, pair, starts) for number, pair in enumerate(geometries)]
    if not any(len(part.source) for part in parts):
        return list(features), list(geometries)
    rays = np.concatenate([image.keypoints for image in features])
    seen = _Seen(*map(np.concatenate, zip(*parts, strict=True)))
    del parts
    joined = seen.target >= 0
    shifts = np.zeros((len(rays), 2), np.float32)
    for rows in _batches(seen, len(rays)):
        keypoints, ends = np.unique([seen.source[rows], seen.target[rows]], return_inverse=True)
        batch = _Seen(*ends.reshape(2, -1), *(part[rows] for part in seen[2:]))
        shifts[keypoints], joined[rows] = _shifts(rays[keypoints], batch)
    moved = unit(rays + np.einsum("ni,nij->nj", shifts, tangents_of(rays))).astype(np.float32)
    transferred = unit(seen.rays + np.einsum("ni,nij->nj", shifts[seen.source], seen.slopes)).astype(
        np.float32
    )
    # Long tracks come first, and chance spreads the rest over the picture.
    merit = np.bincount(np.r_[seen.source, seen.target[joined]], None, len(rays))[seen.source] + 2 * joined
    merit = merit + np.random.default_rng(0).random(len(rays))[seen.source]

    points = [[moved[start:end]] for start, end in itertools.pairwise(starts)]
    colours, refined = [[image.colours] for image in features], list[MatchedPair]()
    bounds = np.searchsorted(seen.pair, np.arange(len(geometries) + 1))
    for (a, b, geometry), start, end in zip(geometries, bounds, bounds[1:], strict=False):
        if start < end:
            chosen = np.sort(start + np.argsort(-merit[start:end])[:MOST_A_PAIR])
            first = seen.source[chosen] - starts[a]
            second = seen.target[chosen] - starts[b]
            new = ~joined[chosen]
            second[new] = sum(map(len, points[b])) + np.arange(new.sum())
            points[b].append(transferred[chosen[new]])
            colours[b].append(features[a].colours[first[new]])
            geometry = TwoViewGeometry(
                np.column_stack([first, second]).astype(np.uint32), np.ones(len(first), bool), geometry.motion
            )
        refined.append((a, b, geometry))
    return [
        replace(image, keypoints=np.concatenate(places), colours=np.concatenate(tints))
        for image, places, tints in zip(features, points, colours, strict=True)
    ], refined
