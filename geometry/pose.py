"""Relative pose from matched rays."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from sccm.geometry import colmap
from sccm.geometry.colmap import pycolmap
from sccm.geometry.rigid import rotation_degrees
from sccm.geometry.sphere import Array, cross, degrees_between, dot, length, unit

MIN_MATCHES = 20
ROTATION_SHARE = 0.9  # if a rotation explains this share of the pose's inliers, there is no usable parallax
MATCH_DEGREES, START_DEGREES = 0.3, 1.0  # how far an independent match and a starting rotation are off
DIRECTION_GUESSES = 48
_WIDTH = 3600  # of the camera shown to COLMAP: ten pixels a degree


@dataclass(frozen=True)
class Motion:
    """X_b = rotation @ X_a + translation, with a unit translation, or None for a pure rotation."""

    rotation: Array
    translation: Array | None

    def errors(self, rays_a: Array, rays_b: Array) -> Array:
        """Degrees by which matches miss this motion; a match behind a camera misses by its parallax."""
        kind = np.result_type(rays_a, rays_b, np.float32)
        shape = np.broadcast_shapes(rays_a.shape, rays_b.shape)
        # As (3, N), since NumPy is slow along a last axis of three.
        a, b = (np.broadcast_to(rays, shape).reshape(-1, 3).T for rays in (rays_a, rays_b))
        b, turned = np.ascontiguousarray(b), self.rotation.astype(kind) @ a
        misses = np.sqrt(np.square(turned - b).sum(0))
        if self.translation is not None:
            along_a, along_b = (self.translation.astype(kind) @ rays for rays in (turned, b))
            spread = np.sqrt(np.abs(1 - (along_a * along_a + along_b * along_b) / 2) + 1e-12)
            in_front = (1 - misses * misses / 2 > along_a * along_b) & (along_b > along_a)
            misses = np.where(in_front, np.abs((self.essential.astype(kind) @ a * b).sum(0)) / spread, misses)
        return np.asarray(np.degrees(misses)).reshape(shape[:-1])

    @property
    def essential(self) -> Array:
        """The matrix that takes a ray of A to the normal of its epipolar plane in B."""
        assert self.translation is not None
        x, y, z = self.translation
        return np.asarray(np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]) @ self.rotation)

    @property
    def ahead(self) -> Array:
        """The direction of B in A's frame. There must be a translation."""
        assert self.translation is not None
        return np.asarray(-self.translation @ self.rotation)

    def inverse(self) -> "Motion":
        return Motion(self.rotation.T, None if self.translation is None else self.ahead)


def degrees_apart(one: Motion, other: Motion) -> float:
    """The larger of the differences in rotation and in direction."""
    if one.translation is None or other.translation is None:
        apart = 0.0 if one.translation is other.translation else 180
    else:
        apart = float(degrees_between(one.translation, other.translation))
    return max(rotation_degrees(one.rotation, other.rotation), apart)


def _procrustes(moments: Array) -> Array:
    left, _, right = np.linalg.svd(moments)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return np.asarray(left @ right)


def fit_rotation(rays_a: Array, rays_b: Array, degrees: float, seed: int = 0) -> Array:
    """The rotation that carries most matches to within `degrees`."""
    picks = np.random.default_rng(seed).integers(len(rays_a), size=(32, 2))
    guesses = _procrustes(rays_b[picks].transpose(0, 2, 1) @ rays_a[picks])
    misses = length(rays_a[:300] @ guesses.transpose(0, 2, 1) - rays_b[:300])
    rotation = guesses[np.minimum(misses, np.radians(2 * degrees)).sum(1).argmin()]
    for _ in range(5):
        weights = (1 + (length(rays_a @ rotation.T - rays_b) / np.radians(degrees)) ** 2) ** -2
        rotation = _procrustes((rays_b * weights[:, None]).T @ rays_a)
    return np.asarray(rotation)


def _linearised(motion: Motion, rays_a: Array, rays_b: Array) -> tuple[Array, Array, Array]:
    """Signed misses in radians, their (N, 5) slopes by a turn and by a sidestep, and the sidestep's two axes."""
    assert motion.translation is not None
    step, a = motion.translation, rays_a @ motion.rotation.T
    along_a, along_b, normals = a @ step, rays_b @ step, cross(a, rays_b)
    spread = np.sqrt(np.abs(1 - (along_a**2 + along_b**2) / 2) + 1e-4)
    side = unit(cross(step, np.eye(3)[np.abs(step).argmin()]))
    sides = np.stack([side, cross(step, side)])
    slopes = np.hstack([along_a[:, None] * rays_b - dot(a, rays_b)[:, None] * step, normals @ sides.T])
    return normals @ step / spread, slopes / spread[:, None], sides


def _information(
    motion: Motion, rays_a: Array, rays_b: Array, degrees: float, worth: float
) -> tuple[Array, Array, Array]:
    """The normal equations of the matches that are about within `degrees`, and the sidestep's axes."""
    misses, slopes, sides = _linearised(motion, rays_a, rays_b)
    weights = (1 + (motion.errors(rays_a, rays_b) / degrees) ** 2) ** -2
    weighted = slopes.T * weights * (worth / len(misses) / np.radians(MATCH_DEGREES) ** 2)
    return weighted @ slopes + 1e-3 * np.eye(5), weighted @ misses, sides


def refine_motion(
    start: Motion, rays_a: Array, rays_b: Array, scales: Sequence[float], worth: float = 1e4
) -> Motion:
    """One robust Gauss-Newton step for each scale, in degrees. There must be a translation.

    Neighbouring matches share their errors, so together they are `worth` fewer independent ones. Where those
    leave the rotation open, as a single doorway does, it stays near the start's.
    """
    motion, pull = start, np.diag([1, 1, 1, 0, 0]) / np.radians(START_DEGREES) ** 2
    for degrees in scales:
        moments, gradient, sides = _information(motion, rays_a, rays_b, degrees, worth)
        strayed = np.append(cv2.Rodrigues(motion.rotation @ start.rotation.T)[0], (0, 0))
        change = -np.linalg.solve(moments + pull, gradient + pull @ strayed)
        turn = cv2.Rodrigues(change[:3])[0]
        motion = Motion(turn @ motion.rotation, unit(motion.translation + change[3:] @ sides))
    return motion


def looseness(motion: Motion, rays_a: Array, rays_b: Array, degrees: float, worth: float) -> float:
    """Degrees by which the matches would let the motion move in its least certain direction."""
    if motion.translation is None:
        return 0.0
    moments = _information(motion, rays_a, rays_b, degrees, worth)[0]
    return float(np.degrees(np.linalg.eigvalsh(moments)[0] ** -0.5))


def fit_translation(rotations: Sequence[Array], rays_a: Array, rays_b: Array, degrees: float = 1.0) -> Motion:
    """The motion with one of these rotations that most matches fit. Two matches give a direction."""
    first, second = np.random.default_rng(0).integers(len(rays_a), size=(2, DIRECTION_GUESSES))
    scored = []
    for rotation in rotations:
        a = rays_a @ rotation.T.astype(rays_a.dtype)
        normals = cross(a, rays_b)
        steps = unit(cross(normals[first], normals[second]) + 1e-9)
        steps *= np.where(dot(steps, (rays_b - a)[first]) < 0, -1, 1)[:, None]
        along_a, along_b = steps @ a.T, steps @ rays_b.T
        off_line = np.abs(steps @ normals.T) / np.sqrt(np.abs(1 - (along_a**2 + along_b**2) / 2) + 1e-6)
        in_front = (dot(a, rays_b) > along_a * along_b) & (along_b > along_a)
        misses = np.degrees(np.where(in_front, off_line, length(a - rays_b))) / degrees
        scores = (1 / (1 + misses * misses)).sum(1)
        scored.append((scores.max(), Motion(rotation, steps[scores.argmax()].astype(float))))
    return max(scored, key=lambda entry: entry[0])[1]


def _fit_essential(rays_a: Array, rays_b: Array, degrees: float, seed: int) -> Motion | None:
    size = (_WIDTH, _WIDTH // 2)
    camera = colmap.camera(*size)
    pixels_a, pixels_b = (colmap.pixels_of(rays[:800], *size) for rays in (rays_a, rays_b))
    options = pycolmap.RANSACOptions(
        max_error=degrees * _WIDTH / 360 / 2**0.5,  # Sampson's error shares the miss between the two rays
        random_seed=seed % 2**31,
        min_num_trials=50,
        max_num_trials=1000,
        confidence=0.9999,
    )
    found = pycolmap.estimate_relative_pose(camera, pixels_a, camera, pixels_b, options)
    if found is None:
        return None
    return Motion(found["cam2_from_cam1"].rotation.matrix(), unit(found["cam2_from_cam1"].translation))


def estimate_motion(
    rays_a: Array,
    rays_b: Array,
    degrees: float = 0.4,
    seed: int = 0,
    polish: bool = True,
    start: Motion | None = None,
    worth: float = 1e4,
) -> Motion | None:
    """The motion that most matches fit to within `degrees`, or None. Give the matches in random order.

    A `start` with a translation is refined, as by `refine_motion`, and no other is looked for.
    """
    if len(rays_a) < MIN_MATCHES:
        return None
    rays_a, rays_b = rays_a.astype(float), rays_b.astype(float)
    # A rotation must fit in two directions, a pose only across the epipolar line.
    spin = Motion(fit_rotation(rays_a[:800], rays_b[:800], degrees, seed), None)
    spin_inliers = (spin.errors(rays_a, rays_b) < 1.25 * degrees).sum()
    if spin_inliers >= ROTATION_SHARE * len(rays_a):
        return Motion(fit_rotation(rays_a, rays_b, degrees, seed), None)
    scales = [1, 0.6, 0.6, 0.4, 0.4] if polish else [1, 1]
    if start is None or start.translation is None:
        start = _fit_essential(rays_a, rays_b, degrees, seed)
    else:
        scales = [4, 2, *scales]
    motion = start and refine_motion(start, rays_a, rays_b, [degrees * scale for scale in scales], worth)
    inliers = 0 if motion is None else (motion.errors(rays_a, rays_b) < degrees).sum()
    if max(inliers, spin_inliers) < MIN_MATCHES:
        return None
    return spin if spin_inliers >= ROTATION_SHARE * inliers else motion
