"""Stages of a reconstruction that took the parts of the view graph one by one."""

from collections.abc import Sequence
from dataclasses import replace

from sccm.base.spec import Backend
from sccm.runtime.matching.wide_baseline.voting import Hints
from sccm.sfm.pairing.pairs import Pairs
from sccm.sfm.reading.images import ImageSet
from sccm.sfm.reading.links import Link
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.registering.edges import Edge
from sccm.sfm.registering.registration import Registration
from sccm.sfm.results.outcomes import described, note_matching
from sccm.sfm.results.report import Report
from sccm.sfm.rooms.candidates import Candidate
from sccm.sfm.rooms.room_merging import Join
from sccm.sfm.rooms.room_pairs import add_candidates
from sccm.sfm.view_graph import ViewGraph
from sccm.sfm.workers import WorkerPool
from sccm.sfm.working_graph import WorkingGraph


def _graph(count: int, tried: Pairs, edges: Sequence[Edge], registration: Registration) -> WorkingGraph:
    attempts = dict.fromkeys(tried) | {(min(it.a, it.b), max(it.a, it.b)): it for it in edges}
    return WorkingGraph(count, attempts=attempts, registration=registration)


def find_candidates(
    parts: Sequence[Reconstruction],
    edges: Sequence[Edge],
    registration: Registration,
    hints: dict[tuple[int, int], Hints],
    allowed: Pairs | None,
    forbidden: Pairs,
    backend: Backend,
    pool: WorkerPool,
) -> list[Candidate]:
    graph = _graph(len(parts[0].images.files), set(), edges, registration)
    add_candidates(graph := replace(graph, hints=hints, forbidden=forbidden), parts, allowed, backend, pool)
    return graph.candidates


def build_graph(
    names: list[str],
    tried: Pairs,
    edges: list[Edge],
    registration: Registration,
    candidates: Sequence[Candidate],
    joins: Sequence[Join],
    groups: Sequence[Reconstruction],
    asked: Sequence[Link],
) -> ViewGraph:
    graph = _graph(len(names), tried, edges, registration)
    return described(replace(graph, candidates=[*candidates], joins=[*joins]), names, groups, asked)


def note_pairs(
    report: Report, images: ImageSet, tried: Pairs, edges: list[Edge], registration: Registration
) -> None:
    note_matching(report, images, _graph(len(images.files), tried, edges, registration))
