"""Rotations and rigid motions."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from sccm.geometry.sphere import Array, unit

DOWN = np.array([0.0, 1.0, 0.0])


@dataclass(frozen=True)
class Pose:
    """X_to = rotation @ X_from + translation. A camera's pose goes from the world to the camera."""

    rotation: Array
    translation: Array

    @staticmethod
    def at(centre: Array, rotation: Array) -> "Pose":
        return Pose(rotation, -rotation @ centre)

    @property
    def centre(self) -> Array:
        return np.asarray(-self.rotation.T @ self.translation)

    def inverse(self) -> "Pose":
        return Pose(self.rotation.T, self.centre)

    def relative_to(self, other: "Pose") -> "Pose":
        """The motion from `other`'s camera frame to this one's."""
        rotation = self.rotation @ other.rotation.T
        return Pose(rotation, self.translation - rotation @ other.translation)

    def after(self, first: "Pose") -> "Pose":
        """`first`, and then this motion."""
        return Pose(self.rotation @ first.rotation, self.rotation @ first.translation + self.translation)

    def turned(self, rotation: Array) -> "Pose":
        """The pose of this camera's panorama after `sphere.rotate`."""
        return Pose(rotation @ self.rotation, rotation @ self.translation)


def about(axis: Array, degrees: float) -> Array:
    return np.asarray(Rotation.from_rotvec(unit(np.asarray(axis, float)) * degrees, degrees=True).as_matrix())


def yaw(degrees: float) -> Array:
    """The rotation that rolls a panorama to the right."""
    return about(DOWN, degrees)


def tilt(degrees: float, heading: float) -> Array:
    """A rotation about the horizontal axis that points at `heading` degrees."""
    return about(yaw(heading)[:, 2], degrees)


def levelling(down: Array) -> Array:
    """The smallest rotation that takes `down` to the bottom of the panorama."""
    return np.asarray(Rotation.align_vectors([DOWN], [down])[0].as_matrix())


def rotation_degrees(a: Array, b: Array) -> float:
    """The angle between two rotations."""
    return float(np.degrees(Rotation.from_matrix(a @ b.T).magnitude()))


def is_rotation(matrix: Array, tolerance: float = 1e-3) -> bool:
    return bool(
        matrix.shape == (3, 3)
        and np.allclose(matrix @ matrix.T, np.eye(3), atol=tolerance)
        and np.linalg.det(matrix) > 0
    )
