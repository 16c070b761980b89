"""The work that a run hands to worker processes, where it has them: matching a pair, and voting on one."""

from dataclasses import dataclass, field

from sccm.base.spec import Backend
from sccm.runtime.matching.wide_baseline.proposals import Step, propose_steps
from sccm.runtime.matching.wide_baseline.rooms import RoomView
from sccm.runtime.matching.wide_baseline.voting import Hints
from sccm.runtime.options import Options
from sccm.sfm.pairing.pair_matching import Job, PairMatcher
from sccm.sfm.reading.ego_masks import EgoMasks


@dataclass
class Tasks:
    """For one run, whose options and ego masks do not change."""

    backend: Backend
    _matcher: PairMatcher | None = field(default=None, init=False)

    def match(self, options: Options, ego_masks: EgoMasks | None, job: Job) -> tuple[str, str, bytes]:
        self._matcher = self._matcher or PairMatcher(self.backend, options, ego_masks)
        return job[0][0], job[1][0], self._matcher.match(*job)

    def vote(self, a: RoomView, b: RoomView, hints: Hints) -> list[Step]:
        return propose_steps(a, b, hints, self.backend.spec)
