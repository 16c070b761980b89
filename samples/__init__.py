"""A rendered pair with its true pose, and a rendered shoot of a home."""

import json
from pathlib import Path

import numpy as np

from sccm.geometry.rigid import Pose

A, B = (Path(__file__).parent / name for name in ("a.jpg", "b.jpg"))
SHOOT = sorted((A.parent / "shoot").glob("*.jpg"))


def true_motion() -> Pose:
    """X_b = rotation @ X_a + translation, with a unit translation."""
    stored = json.loads((A.parent / "pose.json").read_text())
    return Pose(np.array(stored["rotation"]), np.array(stored["translation"]))


def shoot_camera_height() -> float:
    return float(json.loads((A.parent / "shoot.json").read_text())["camera_height"])
