"""Relative pose from matched rays."""

from dataclasses import dataclass

import numpy as np

from sccm.geometry import colmap
from sccm.geometry.colmap import pycolmap
from sccm.geometry.sphere import Array, dot, length, unit

MIN_MATCHES = 20
ROTATION_SHARE = 0.9  # if a rotation explains this share of the pose's inliers, there is no usable parallax
_WIDTH = 3600  # of the camera shown to COLMAP: ten pixels a degree


@dataclass(frozen=True)
class Motion:
    """X_b = rotation @ X_a + translation, with a unit translation, or None for a pure rotation."""

    rotation: Array
    translation: Array | None

    def errors(self, rays_a: Array, rays_b: Array) -> Array:
        """Degrees by which matches miss this motion; a match behind a camera misses by its parallax."""
        turned = rays_a @ self.rotation.T
        parallax = length(turned - rays_b)
        if self.translation is None:
            return np.asarray(np.degrees(parallax))
        normal_a, normal_b = np.cross(self.translation, turned), np.cross(self.translation, rays_b)
        spread = np.sqrt((dot(normal_a, normal_a) + dot(normal_b, normal_b)) / 2 + 1e-12)
        in_front = (dot(normal_a, normal_b) > 0) & ((rays_b - turned) @ self.translation > 0)
        return np.asarray(np.degrees(np.where(in_front, np.abs(dot(normal_a, rays_b)) / spread, parallax)))

    @property
    def ahead(self) -> Array:
        """The direction of B in A's frame. There must be a translation."""
        assert self.translation is not None
        return np.asarray(-self.translation @ self.rotation)

    def inverse(self) -> "Motion":
        return Motion(self.rotation.T, None if self.translation is None else self.ahead)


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


def _fit_essential(rays_a: Array, rays_b: Array, degrees: float, seed: int, polish: bool) -> Motion | None:
    size = (_WIDTH, _WIDTH // 2)
    camera, (pixels_a, pixels_b) = (
        colmap.camera(*size),
        (colmap.pixels_of(rays, *size) for rays in (rays_a, rays_b)),
    )
    options = pycolmap.RANSACOptions(
        max_error=degrees * _WIDTH / 360 / 2**0.5,  # Sampson's error shares the miss between the two rays
        random_seed=seed % 2**31,
        min_num_trials=50,
        max_num_trials=1000,
        confidence=0.9999,
    )
    found = pycolmap.estimate_relative_pose(camera, pixels_a[:800], camera, pixels_b[:800], options)
    if found is None:
        return None
    pose = found["cam2_from_cam1"]
    for share in (1.0, 0.6, 0.4) if polish else (1.0,):
        errors = Motion(pose.rotation.matrix(), unit(pose.translation)).errors(rays_a, rays_b)
        if (inliers := errors < max(share * degrees, 0.05)).sum() >= MIN_MATCHES:
            refined = pycolmap.refine_relative_pose(pose, camera, pixels_a, camera, pixels_b, inliers)
            pose = refined["cam2_from_cam1"] if refined else pose
    return Motion(pose.rotation.matrix(), unit(pose.translation))


def estimate_motion(
    rays_a: Array, rays_b: Array, degrees: float = 0.4, seed: int = 0, polish: bool = True
) -> Motion | None:
    """The motion that most matches fit to within `degrees`, or None. Give the matches in random order."""
    if len(rays_a) < MIN_MATCHES:
        return None
    rays_a, rays_b = rays_a.astype(float), rays_b.astype(float)
    # A rotation must fit in two directions, a pose only across the epipolar line.
    spin = Motion(fit_rotation(rays_a, rays_b, degrees, seed), None)
    spin_inliers = (spin.errors(rays_a, rays_b) < 1.25 * degrees).sum()
    if spin_inliers >= ROTATION_SHARE * len(rays_a):
        return spin
    motion = _fit_essential(rays_a, rays_b, degrees, seed, polish)
    inliers = 0 if motion is None else (motion.errors(rays_a, rays_b) < degrees).sum()
    if max(inliers, spin_inliers) < MIN_MATCHES:
        return None
    return spin if spin_inliers >= ROTATION_SHARE * inliers else motion
