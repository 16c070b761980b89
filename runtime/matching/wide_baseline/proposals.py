"""The likely poses of two upright views at one height, each with its chance."""

import math
from dataclasses import dataclass

import numpy as np

from sccm.base.spec import ModelSpec
from sccm.geometry import rigid
from sccm.geometry.layout import Layout
from sccm.geometry.pose import Motion
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import unit
from sccm.runtime.calls import fitted
from sccm.runtime.matching.evidence import Evidence
from sccm.runtime.matching.wide_baseline.evidence import weigh_steps
from sccm.runtime.matching.wide_baseline.rooms import RoomView
from sccm.runtime.matching.wide_baseline.voting import Hints, match_cells, vote

RIGHT_DEGREES = 12.0  # of a step that counts as right, in both bearings


@dataclass(frozen=True)
class Step:
    """The place p on B's floor is `shift + turn * p` on A's, in camera heights."""

    turn: complex
    shift: complex
    log_odds: float = 0.0
    drop: float = 0.0  # by which B stands lower

    def inverse(self) -> "Step":
        return Step(self.turn.conjugate(), -self.turn.conjugate() * self.shift, self.log_odds, -self.drop)

    def then(self, other: "Step") -> "Step":
        """From A to B by this one, and from B to C by the other."""
        return Step(self.turn * other.turn, self.shift + self.turn * other.shift, 0.0, self.drop + other.drop)

    @property
    def pose(self) -> Pose:
        """From A's upright frame to B's."""
        centre = np.array([self.shift.imag, self.drop, self.shift.real])
        return Pose.at(centre, rigid.yaw(-math.degrees(np.angle(self.turn))))

    @staticmethod
    def of(pose: Pose, log_odds: float = 0.0) -> "Step":
        """The opposite of `pose`."""
        (x, drop, z), turn = pose.centre, pose.rotation[2] @ [1j, 0, 1] + pose.rotation[0] @ [1, 0, -1j]
        return Step(complex(turn / abs(turn)), complex(z, x), log_odds, float(drop))

    def motion(self, a: Layout, b: Layout) -> Motion:
        """Between the pictures' own frames."""
        pose = self.pose
        return Motion(b.level.T @ pose.rotation @ a.level, unit(b.level.T @ pose.translation))

    def degrees_from(self, other: "Step") -> float:
        """The larger miss of the two bearings."""
        sides = (self.shift, other.shift), (self.inverse().shift, other.inverse().shift)
        return max(abs(float(np.angle(ours * theirs.conjugate(), deg=True))) for ours, theirs in sides)


def weighed_steps(a: RoomView, b: RoomView, hints: Hints = (None, None)) -> list[tuple[Step, Evidence]]:
    matches = match_cells(a, b)
    steps = vote(a, b, matches, hints)
    found = (Step(complex(turn), complex(shift)) for turn, shift in zip(*steps, strict=True))
    return list(zip(found, weigh_steps(a, b, matches, steps), strict=True))


def propose_steps(
    a: RoomView, b: RoomView, hints: Hints = (None, None), spec: ModelSpec | None = None
) -> list[Step]:
    """The likeliest first. `spec` is of the model that described the rooms."""
    model = fitted(spec, "steps")
    steps = (
        Step(step.turn, step.shift, model.log_odds(evidence)) for step, evidence in weighed_steps(a, b, hints)
    )
    return sorted(steps, key=lambda step: -step.log_odds)
