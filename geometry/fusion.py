"""Fusing maps of inverse depth: from several pairs, and from other views."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from sccm.geometry.pose import Motion
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, length, quick_look, quick_uv, ray_grid, turned
from sccm.geometry.triangulation import inverse_depth_of
from sccm.geometry.warp import Warp

MATCH_DEGREES, CYCLE_DEGREES, LINE_DEGREES = 0.15, 0.7, 0.4
AGREEMENT = 0.03  # a share of the distance
LOOSEST = 0.08  # a pair that knows a distance less well says nothing, and the sky is such a distance


class Depth(NamedTuple):
    inverse_depth: Array  # zero where unknown
    trust: Array  # about how many sound witnesses it has
    slack: Array  # its expected error, as a share


def measured(there: Warp, back: Warp, motion: Motion, baseline: float) -> Depth:
    rays = ray_grid(*there.certainty.shape)
    inverse_depth, sine = inverse_depth_of(rays, there.rays, motion)
    gain = sine / np.maximum(length(rays - inverse_depth[..., None] * motion.ahead.astype(np.float32)), 0.5)
    slack = np.float32(np.radians(MATCH_DEGREES)) / np.maximum(gain * inverse_depth, 1e-6)
    returned, certainty = back.at(there.rays)
    misses = (np.degrees(length(returned - rays)) / CYCLE_DEGREES) ** 2
    misses += (motion.errors(rays, there.rays) / LINE_DEGREES) ** 2
    trust = np.sqrt(there.certainty * certainty) / (1 + misses) * (slack < LOOSEST)
    return Depth(inverse_depth.clip(0) / np.float32(baseline), trust, slack.clip(0, 1))


def consensus(maps: Sequence[Depth]) -> Depth:
    """At each cell, the mean of those that agree with the best supported."""
    inverse_depth, trust, slack = (np.stack(parts) for parts in zip(*maps, strict=True))
    reach = inverse_depth * (AGREEMENT + slack)
    agreeing = [
        np.abs(inverse_depth - one) <= (reach + own) / 2
        for one, own in zip(inverse_depth, reach, strict=True)
    ]
    best = np.argmax(
        [(trust * agree).sum(0) + 0.1 * own for agree, own in zip(agreeing, trust, strict=True)], 0
    )
    backing = trust * np.take_along_axis(np.array(agreeing), best[None, None], 0)[0]
    weights = (backing / (slack + 0.005)) ** 2
    total = weights.sum(0) + 1e-12
    dissent = (trust - backing).max(0)
    return Depth(
        (weights * inverse_depth).sum(0) / total,
        (backing.sum(0) - dissent / 2).clip(0),
        (weights * slack).sum(0) / total,
    )


def seen_from(inverse_depth: Array, motion: Pose) -> tuple[Array, Array]:
    """The ray and the inverse depth of each cell's point after a motion."""
    scaled = turned(ray_grid(*inverse_depth.shape), motion.rotation.T)
    scaled = scaled + inverse_depth[..., None] * motion.translation.astype(np.float32)
    size = np.maximum(length(scaled), 1e-6)
    return scaled / size[..., None], inverse_depth / size


def carried(depth: Depth, motion: Pose, least: float) -> Depth:
    """Its cells of more than the `least` trust, as another view would see them if nothing else hid them."""
    rows, sound = len(depth.inverse_depth), depth.trust > least
    rays, inverse_depth = seen_from(depth.inverse_depth, motion)
    column, row = ((quick_uv(rays)[sound] + 1) * np.array([rows, rows / 2], np.float32)).astype(int).T
    found = np.zeros((rows, 2 * rows), np.float32)
    np.maximum.at(found, (row.clip(0, rows - 1), column % (2 * rows)), inverse_depth[sound])
    # Seen from nearer, points leave gaps. A guess in each is put right by looking it up in the source.
    closed = cv2.morphologyEx(found, cv2.MORPH_CLOSE, np.ones((3, 5), np.uint8))
    guess = np.where(closed > (1 + 3 * AGREEMENT) * found, closed, found)
    rays, expected = seen_from(guess, motion.inverse())
    known, trust, slack = cv2.split(quick_look(cv2.merge(list(depth)), rays, nearest=True))
    holds = (guess > 0) & (np.abs(known - expected) < 2 * AGREEMENT * expected)
    return Depth(guess, trust * holds, (slack * guess / (expected + 1e-9)).clip(0.005, 1))


def denial(inverse_depth: Array, other: Depth, motion: Pose) -> Array:
    """How surely another view sees past each cell's point."""
    rays, expected = seen_from(inverse_depth, motion)
    nearest = cv2.dilate(other.inverse_depth, np.ones((3, 3), np.uint8))
    known, trust, slack = cv2.split(
        quick_look(cv2.merge([nearest, other.trust, other.slack]), rays, nearest=True)
    )
    return np.asarray(trust.clip(0, 1) * (expected > known * (1 + 2 * AGREEMENT + 2 * slack)))
