"""Room merging from top to bottom: the candidates that the view graph needs, and the groups that they make."""

from collections.abc import Sequence

from sccm.base.spec import Backend
from sccm.sfm.adjusting.groups import joined
from sccm.sfm.pairing.pairs import Pairs
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.rooms.candidates import Candidate
from sccm.sfm.rooms.proposed_steps import propose_on_pairs
from sccm.sfm.rooms.room_merging import LEAST_CHANCE, PROVEN, Cluster, RoomMerger
from sccm.sfm.rooms.room_pairs import add_candidates
from sccm.sfm.rooms.stair_joins import Statements
from sccm.sfm.workers import WorkerPool
from sccm.sfm.working_graph import WorkingGraph


def join_rooms(
    graph: WorkingGraph,
    parts: Sequence[Reconstruction],
    allowed: Pairs | None,
    said: Statements,
    backend: Backend,
    pool: WorkerPool,
) -> list[Reconstruction]:
    """Each part has layouts and a camera height. Without `allowed`, the pairs are chosen here."""
    layouts = {view: layout for part in parts for view, layout in part.layouts.items()}
    bearings = [pair for pair, given in graph.hints.items() if given != (None, None)]
    matched = [(edge.a, edge.b) for edge in graph.registration.edges]

    def merged(least_chance: float) -> list[Cluster]:
        steps = [part.steps for part in parts]
        return RoomMerger(steps, layouts, graph.candidates, matched, bearings, said).run(least_chance)

    pairs = add_candidates(graph, parts, allowed, backend, pool)
    if backend.spec.proposes:  # a proposal costs far more than a vote, so it is spared where those are sure
        cluster_of = {view: cluster for cluster in merged(PROVEN) for view in cluster.views}
        open_pairs = sorted(
            (a, b) for a, b in pairs - graph.hints.keys() if cluster_of[a] is not cluster_of[b]
        )
        steps = propose_on_pairs(parts[0].images, layouts, open_pairs, backend, pool)
        graph.candidates += [Candidate(a, b, step) for (a, b), step in zip(open_pairs, steps, strict=True)]
    clusters = merged(LEAST_CHANCE)
    graph.joins = [join for cluster in clusters for join in cluster.joins]
    return [joined(parts, cluster) for cluster in clusters]
