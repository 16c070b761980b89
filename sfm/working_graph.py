"""The view graph during a run. Matching, registration and room merging each read it, and add what they find."""

from dataclasses import dataclass, field

from sccm.runtime.matching.wide_baseline.voting import Hints
from sccm.sfm.pairing.pairs import Pairs
from sccm.sfm.registering.edges import Edge
from sccm.sfm.registering.registration import Registration, register
from sccm.sfm.rooms.candidates import Candidate
from sccm.sfm.rooms.room_merging import Join


@dataclass
class WorkingGraph:
    """Its views are numbers, and a pair has the lower one first."""

    count: int
    forbidden: Pairs = field(default_factory=set)
    hints: dict[tuple[int, int], Hints] = field(default_factory=dict)  # for each pair that the user linked
    # What matching gave. Under the other order of a pair stands a thorough second try.
    attempts: dict[tuple[int, int], Edge | None] = field(default_factory=dict)
    registration: Registration = field(default_factory=lambda: Registration([], [], {}, []))
    candidates: list[Candidate] = field(default_factory=list)
    joins: list[Join] = field(default_factory=list)
    refuted: Pairs = field(default_factory=set)  # they match, but their rooms differ

    @property
    def tried(self) -> Pairs:
        return {(a, b) for a, b in self.attempts if a < b}

    def edges(self) -> list[Edge]:
        """One for each pair that matched and was not refuted, from both of its tries."""
        edges = []
        for a, b in sorted(self.tried - self.refuted):
            edge = self.attempts[a, b]
            if (b, a) in self.attempts:
                edge = edge.with_reverse_match(self.attempts[b, a]) if edge else self.attempts[b, a]
            edges += [edge] if edge else []
        return edges

    def register(self, last: bool = True) -> Registration:
        self.registration = register(self.count, self.edges(), self.tried, last)
        return self.registration
