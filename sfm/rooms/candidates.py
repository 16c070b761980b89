"""A step that may lie between two views of different components."""

from dataclasses import dataclass, replace

from sccm.runtime.matching.wide_baseline.proposals import Step
from sccm.sfm.view_graph import Origin


@dataclass(frozen=True)
class Candidate:
    a: int
    b: int
    step: Step
    origin: Origin = "voted"

    def turned_round(self) -> "Candidate":
        return replace(self, a=self.b, b=self.a, step=self.step.inverse())
