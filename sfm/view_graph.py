"""The saved view graph: every pair that was tried or asked for, and what became of it."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from sccm.base.files import read_stamped, stamp, write_json
from sccm.geometry.pose import Motion

FILE, VERSION = "view_graph.json", 1
Origin = Literal["matched", "voted", "user", "gps"]
State = Literal["used", "probable", "unverified", "rejected", "no_overlap", "forbidden", "skipped"]
HOLDING: tuple[State, ...] = ("used", "probable", "unverified")  # the states of edges that place views


@dataclass(frozen=True)
class GraphEdge:
    a: str
    b: str
    origin: Origin
    state: State
    reason: str
    confidence: float = 0.0
    rotation: list[list[float]] | None = None  # X_b = rotation @ X_a + translation
    translation: list[float] | None = None  # of length 1; None for two views from one spot


def motion_fields(motion: Motion) -> dict[str, Any]:
    return {name: None if part is None else part.round(6).tolist() for name, part in vars(motion).items()}


@dataclass(frozen=True)
class ViewGraph:
    edges: list[GraphEdge] = field(default_factory=list)

    def between(self, a: str, b: str) -> GraphEdge | None:
        return next((edge for edge in self.edges if {edge.a, edge.b} == {a, b}), None)

    def holding(self) -> Iterator[GraphEdge]:
        return (edge for edge in self.edges if edge.state in HOLDING)

    def neighbours(self, name: str) -> list[str]:
        return [edge.b if edge.a == name else edge.a for edge in self.holding() if name in (edge.a, edge.b)]

    def write(self, path: Path) -> None:
        write_json(path, stamp("view-graph", VERSION) | {"edges": [asdict(edge) for edge in self.edges]})

    @staticmethod
    def read(path: Path) -> "ViewGraph":
        return ViewGraph([GraphEdge(**edge) for edge in read_stamped(path, "view-graph", VERSION)["edges"]])
