"""What matching a pair returns, and its two encodings (docs/api.md)."""

import base64
import dataclasses
import io
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sccm.base.files import write_bytes
from sccm.geometry.sphere import Array
from sccm.runtime.verdicts import DOUBTFUL_POSE, FIXED_REGION, OPEN_DIRECTION, OPEN_SEAM, Status

__all__ = ["VERSION", "WARNINGS", "MatchResult", "Status"]

VERSION = 1
WARNINGS = {
    DOUBTFUL_POSE: "The pose is more likely wrong than right. The two may only look alike, or share too little: "
    "check the matches, or add a panorama between them.",
    FIXED_REGION: "Something that moves with the camera, such as a vehicle, a tripod or a logo, was left out.",
    OPEN_DIRECTION: "The photograph's narrow view leaves the direction of the step open. Give its field of view, or "
    "take it wider, with both near and far things in it.",
    OPEN_SEAM: "A picture's left and right edges do not meet, so it may not be a whole panorama. If it is an "
    "ordinary photograph, say so.",
}
_DENSE = ("warp", "certainty", "warp_ba", "certainty_ba")


@dataclass(frozen=True)
class MatchResult:
    status: Status
    score: float  # 0 to 1: how surely the two show the same place
    rays_a: Array  # (N, 3)
    rays_b: Array
    pixels_a: Array  # (N, 2) in the pictures as given
    pixels_b: Array
    confidence: Array  # (N,)
    inliers: Array  # (N,) bool
    rotation: Array | None = None  # (3, 3): X_b = rotation @ X_a + translation
    translation: Array | None = None  # (3,), of length 1
    warp: Array | None = None  # (H, W, 2): each cell of A's sphere as (u, v) in B
    certainty: Array | None = None  # (H, W)
    warp_ba: Array | None = None
    certainty_ba: Array | None = None
    points_b: Array | None = None  # (M, 2): where the given pixels of A lie in B
    points_certainty: Array | None = None  # (M,)
    timings: dict[str, float] = field(default_factory=dict, compare=False)  # seconds by stage
    pose_confidence: float | None = None  # the chance that the pose is within 5 degrees
    warnings: tuple[str, ...] = ()
    fov_a: float | None = (
        None  # for an ordinary photograph: the degrees across its width, as given or estimated
    )
    fov_b: float | None = None
    model_sha256: str | None = None  # of the checkpoint that answered

    @property
    def warnings_in_words(self) -> list[str]:
        return [WARNINGS[name] for name in self.warnings]

    def sparse(self) -> "MatchResult":
        """The same without the dense maps."""
        return dataclasses.replace(self, warp=None, certainty=None, warp_ba=None, certainty_ba=None)

    def _values(self) -> dict[str, Any]:
        """Timings are left out, so that the same request gives the same bytes."""
        names = [entry.name for entry in dataclasses.fields(self) if entry.name != "timings"]
        return {"version": VERSION} | {name: getattr(self, name) for name in names}

    def to_npz(self) -> bytes:
        file = io.BytesIO()
        values: dict[str, Any] = self._values() | {"warnings": np.array(self.warnings, str)}
        np.savez(file, **{name: value for name, value in values.items() if value is not None})
        return file.getvalue()

    def to_json(self) -> dict[str, Any]:
        values = self._values() | {"warnings": list(self.warnings)}
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                values[name] = _packed(value) if name in _DENSE else value.tolist()
        return values

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the `npz` encoding."""
        write_bytes(Path(path), self.to_npz())


def _packed(values: Array) -> dict[str, Any]:
    data = base64.b64encode(values.astype("<f4", copy=False).tobytes()).decode()
    return {"dtype": "float32", "shape": list(values.shape), "data": data}
