"""A training pair as one of the compact model's coarse passes would see it, with its truth."""

import cv2
import numpy as np
from numpy.random import Generator

from sccm.geometry import rigid, sphere
from sccm.geometry.sphere import Array
from sccm.geometry.zoom import MAX_ZOOM, MIN_ZOOM, Lens, zoom_factors
from sccm.trainer.augment import Shot
from sccm.trainer.config import AugmentConfig
from sccm.trainer.objectives.aligning import choose_starts
from sccm.trainer.objectives.base import targets
from sccm.trainer.pairs import Example

MATCHABLE_SCALE = 2.0  # a cell whose size changes by more counts for less
LEAST_WEIGHT = 0.15


def _near_field_zoom(rng: Generator, a: Shot, b: Shot, turn: Array, epipole: Array) -> float:
    rays = sphere.ray_grid(16, 32)[3:-3]
    truth = targets(rays, a, b)
    factors = zoom_factors(rays, truth[..., :3] @ turn.T, epipole)[truth[..., 3] > 0]
    both = float(np.quantile(factors, rng.uniform(0.3, 0.9))) if factors.size else 1
    return min(both**0.5, MAX_ZOOM) if both >= MIN_ZOOM else 1.0


def _choose_frame(rng: Generator, a: Shot, b: Shot, related: bool, shares: AugmentConfig) -> Lens:
    """B's lens, whose axis is the epipole or zero. A guided pair's turn and epipole are as wrong as a first pass's."""
    if rng.random() >= shares.guided:
        lean = rng.uniform(0, shares.max_tilt) * (rng.random() < shares.tilted)
        return Lens(rigid.tilt(lean, rng.uniform(0, 360)), np.zeros(3))
    motion = b.pose.relative_to(a.pose)
    roughness = rng.choice([0.5, 1.5, 6], p=[0.5, 0.38, 0.12])
    turn = rigid.about(rng.normal(size=3), rng.normal(0, roughness)) @ motion.rotation.T
    has_baseline = related and sphere.length(motion.translation) > 1e-6
    direction = sphere.unit(turn @ motion.translation) * has_baseline
    epipole = sphere.unit(direction + rng.normal(0, np.radians(1.5 * roughness), 3))
    if rng.random() < 0.12:
        return Lens(turn, np.zeros(3))
    if has_baseline and rng.random() < shares.zoomed:
        return Lens(turn, epipole, _near_field_zoom(rng, a, b, turn, epipole))
    return Lens(turn, epipole)


def _interest(image: Array, rows: int) -> Array:
    """A weight for each cell: its area, and more where there is detail to match."""
    edges = np.abs(cv2.Laplacian(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), cv2.CV_32F))
    detail = sphere.resize(edges, rows)
    weights = 0.3 + (detail / (2 * detail.mean() + 1e-3)).clip(0, 1)
    return np.asarray(weights * sphere.row_areas(rows)[:, None].clip(0.2))


def _resemblance(rays: Array, source_epipole: Array, matches: Array, target_epipole: Array) -> Array:
    """A weight that falls where a cell's size changes past recognition, as on the ground underfoot.

    By the law of sines, size goes with the sine of the angle from the epipole.
    """
    before, after = (
        np.sqrt(np.abs(1.003 - along**2)) for along in (rays @ source_epipole, matches @ target_epipole)
    )
    shrinkage = np.minimum(before / after, after / before)
    return np.asarray(((MATCHABLE_SCALE * shrinkage) ** 2).clip(LEAST_WEIGHT, 1))


def prepare(rng: Generator, a: Shot, b: Shot, related: bool, rows: int, shares: AugmentConfig) -> Example:
    frame, motion = _choose_frame(rng, a, b, related, shares), b.pose.relative_to(a.pose)
    frame_a = Lens(np.eye(3), -frame.axis, frame.zoom)
    images = np.stack([frame_a.show(a.image, rows), frame.show(b.image, rows)])
    example = {"images": images, "epipole": frame.axis.astype(np.float32), "to_stored": frame.affine()}
    baseline = sphere.unit(motion.translation).astype(np.float32)
    epipoles = frame_a.to_shown(baseline @ motion.rotation), frame.to_shown(baseline)
    for stride in (16, 8):
        rays = sphere.ray_grid(rows // stride, 2 * rows // stride)
        both = np.stack([targets(frame_a.to_stored(rays), a, b), targets(frame.to_stored(rays), b, a)])
        both[0, ..., :3] = frame.to_shown(both[0, ..., :3])
        both[1, ..., :3] = frame_a.to_shown(both[1, ..., :3])
        weights = np.stack([_interest(image, rows // stride) for image in images])
        for side, truth in enumerate(both):
            alike = _resemblance(rays, epipoles[side], truth[..., :3], epipoles[1 - side])
            weights[side] *= np.where(truth[..., 4] > 0, alike, 1)
        example[f"truth{stride}"] = np.concatenate([both, weights[..., None]], -1, dtype=np.float32)
    levels_a = images[0], frame_a.show(a.image, len(a.image))
    return example | choose_starts(rng, levels_a, frame_a.to_stored, a, b, shares)
