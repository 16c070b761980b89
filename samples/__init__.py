"""A rendered pair and its true pose."""

import json
from pathlib import Path

import numpy as np

from sccm.geometry.rigid import Pose

A, B = (Path(__file__).parent / name for name in ("a.jpg", "b.jpg"))


def true_motion() -> Pose:
    """X_b = rotation @ X_a + translation, with a unit translation."""
    stored = json.loads((A.parent / "pose.json").read_text())
    return Pose(np.array(stored["rotation"]), np.array(stored["translation"]))
