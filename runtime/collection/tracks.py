"""Moving keypoints to where the pictures' own pixels say that their partners are, so that a track is one point."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sccm.geometry.patches import tangents_of
from sccm.geometry.sphere import Array, length, unit
from sccm.runtime.collection.linking import Link
from sccm.runtime.collection.records import Summary

Linked = tuple[int, int, Link]
ENOUGH_SHARP = 40  # a link with fewer keeps the matches that only its warp gave
MOST_A_LINK = 500
SHARP_DEGREES = 0.06
STAY = 1e-3  # the pull of a keypoint's own place, against 1 for a match


class _Seen(NamedTuple):
    """Keypoints of one image found in another. They are numbered through all the images."""

    source: Array
    target: Array  # the keypoint beside it, or -1
    rays: Array
    slopes: Array
    sharp: Array
    link: Array


def _seen(number: int, linked: Linked, starts: Array) -> _Seen:
    a, b, link = linked
    landed, target = link.landings, np.full(starts[a + 1] - starts[a], -1)
    target[link.matches[link.inliers, 0]] = starts[b] + link.matches[link.inliers, 1]
    kept = landed.sharp | (landed.sharp.sum() < ENOUGH_SHARP)
    parts = starts[a] + landed.keypoints, target[landed.keypoints], landed.rays, landed.slopes, landed.sharp
    return _Seen(*(part[kept] for part in (*parts, np.full(len(kept), number))))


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


def refine_tracks(images: Sequence[Summary], links: Sequence[Linked]) -> tuple[list[Summary], list[Linked]]:
    """Where a keypoint landed beside none, one is added. Links stored without landings stay as they are."""
    starts = np.cumsum([0, *(len(image.keypoints) for image in images)])
    parts = [_seen(number, linked, starts) for number, linked in enumerate(links)]
    if not any(len(part.source) for part in parts):
        return list(images), list(links)
    rays = np.concatenate([image.keypoints for image in images])
    seen = _Seen(*map(np.concatenate, zip(*parts, strict=True)))
    joined = seen.target >= 0
    shifts = np.zeros((len(rays), 2))
    if joined.any():
        shifts, joined[joined] = _shifts(rays, _Seen(*(part[joined] for part in seen)))
    moved = unit(rays + np.einsum("ni,nij->nj", shifts, tangents_of(rays))).astype(np.float32)
    landed = unit(seen.rays + np.einsum("ni,nij->nj", shifts[seen.source], seen.slopes)).astype(np.float32)
    # Long tracks come first, and chance spreads the rest over the picture.
    merit = np.bincount(np.r_[seen.source, seen.target[joined]], None, len(rays))[seen.source] + 2 * joined
    merit = merit + np.random.default_rng(0).random(len(rays))[seen.source]

    points = [[moved[start:end]] for start, end in itertools.pairwise(starts)]
    colours, refined = [[image.colours] for image in images], list[Linked]()
    bounds = np.searchsorted(seen.link, np.arange(len(links) + 1))
    for (a, b, link), start, end in zip(links, bounds, bounds[1:], strict=False):
        if start < end:
            chosen = np.sort(start + np.argsort(-merit[start:end])[:MOST_A_LINK])
            first, second, new = (
                seen.source[chosen] - starts[a],
                seen.target[chosen] - starts[b],
                ~joined[chosen],
            )
            second[new] = sum(map(len, points[b])) + np.arange(new.sum())
            points[b].append(landed[chosen[new]])
            colours[b].append(images[a].colours[first[new]])
            link = Link(
                np.column_stack([first, second]).astype(np.uint32), np.ones(len(first), bool), link.motion
            )
        refined.append((a, b, link))
    return [
        replace(image, keypoints=np.concatenate(places), colours=np.concatenate(tints))
        for image, places, tints in zip(images, points, colours, strict=True)
    ], refined
