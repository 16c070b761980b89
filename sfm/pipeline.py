"""A reconstruction from top to bottom: from read pictures to groups of poses, their view graph and a report."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from sccm.base.spec import Backend
from sccm.sfm.adjusting.database import write_database
from sccm.sfm.adjusting.frames import in_final_frames
from sccm.sfm.adjusting.gps_joins import join_by_gps
from sccm.sfm.adjusting.groups import adjust_components, with_layouts
from sccm.sfm.adjusting.tracks import MatchedPair, refine_tracks
from sccm.sfm.config import ReconstructionOptions
from sccm.sfm.pairing import pairs as pairing
from sccm.sfm.pairing.pair_cache import PairCache
from sccm.sfm.pairing.scheduler import PairScheduler
from sccm.sfm.reading.corrections import Corrections
from sccm.sfm.reading.features import Features
from sccm.sfm.reading.images import ImageSet
from sccm.sfm.reading.links import Link
from sccm.sfm.reconstruction import Reconstruction, Scale
from sccm.sfm.results import outcomes
from sccm.sfm.results.project import Project
from sccm.sfm.results.report import Report
from sccm.sfm.rooms import room_pairs
from sccm.sfm.rooms.conflicts import refuted_pairs
from sccm.sfm.rooms.joining import join_rooms
from sccm.sfm.rooms.stair_joins import Statements
from sccm.sfm.view_graph import ViewGraph
from sccm.sfm.workers import WorkerPool


@dataclass(frozen=True)
class Result:
    images: ImageSet
    groups: list[Reconstruction]  # the largest first
    alone: list[Reconstruction]  # each of these stands on one spot, and is in no group
    graph: ViewGraph
    camera_metres: float | None
    links: list[Link] = field(default_factory=list)  # that the user gave


def _largest_first(groups: list[Reconstruction]) -> list[Reconstruction]:
    return sorted(groups, key=lambda group: (-len(group.poses), min(group.poses)))


def run(
    images: ImageSet,
    cache: PairCache,
    options: ReconstructionOptions,
    links: list[Link],
    corrections: Corrections,
    earlier: Project | None,
    backend: Backend,
    pool: WorkerPool,
    report: Report,
) -> Result:
    """Writes the database, and fills in the report."""
    names = images.names
    forbidden = pairing.numbered([(link.source, link.target) for link in links if link.forbid], names)

    # Pairs and the view graph: match a few pairs, register them, and ask about what that leaves open.
    listed = (
        []
        if options.pairs in pairing.STRATEGIES
        else pairing.listed(Path(options.pairs), [*names, *report.skipped])
    )
    first, reserve = pairing.first_and_reserve(options.pairs, images.features, options.neighbours, cache.has)
    scheduler = PairScheduler(images.features, cache.match_all, forbidden)
    graph = scheduler.graph
    graph.hints = room_pairs.hints_of(links, names)
    scheduler.run(first | pairing.numbered(listed, names) | graph.hints.keys(), reserve, options.neighbours)
    report.new_pairs = cache.new_pairs

    metres = corrections.length.camera_metres if corrections.length else options.camera_height

    def adjusted() -> tuple[list[Features], list[MatchedPair], list[Reconstruction]]:
        """Tracks, then bundle adjustment of each component by itself, and of a long one with its GPS fixes too."""
        registration = graph.registration
        features, verified = refine_tracks(
            images.features, [cache.read(it.a, it.b) for it in registration.edges]
        )
        parts = (
            adjust_components(images, registration, features, verified, backend, pool, report)
            if options.mapping
            else []
        )
        if parts and (len(parts) > 1 or metres or options.plan or options.dense):
            parts = with_layouts(parts, backend, pool)
        return features, verified, parts

    # The layouts show where a match has taken two rooms for one. Then the views are registered without it.
    features, verified, parts = adjusted()
    graph.refuted = set(refuted_pairs(graph.registration, parts, graph.hints))
    if graph.refuted:
        graph.register()
        features, verified, parts = adjusted()
    outcomes.note_matching(report, images, graph)

    # The database also has the matches of the pairs that were not believed.
    rest = (
        cache.first_try(*pair)
        for pair in sorted(graph.tried - {(min(a, b), max(a, b)) for a, b, _ in verified})
    )
    unverified = ((a, b, replace(geometry, motion=None)) for a, b, geometry in rest)
    write_database(images.workspace.out / "database.db", names, features, [*verified, *unverified])

    # Rooms: components that see each other only through a door are joined on the floor plan.
    if len(sized := [part for part in parts if part.layouts and part.camera_height]) > 1:
        allowed = None if options.pairs in ("auto", "all") else graph.tried
        said = Statements.of(corrections.storeys_among(names), links, names)
        parts = [part for part in parts if not (part.layouts and part.camera_height)]
        parts += join_rooms(graph, sized, allowed, said, backend, pool)

    # Alignment: the last run's frame, metres, and the place on Earth.
    groups = _largest_first([part for part in parts if part.has_extent])
    source: Scale = "known_length" if corrections.length else "camera_height"
    groups = _largest_first(join_by_gps(in_final_frames(groups, earlier, metres, source), forbidden))
    alone = [part for part in parts if not part.has_extent]

    if options.mapping:
        outcomes.note_groups(report, images, groups, links)
    asked = [*links, *(Link(a, b) for a, b in listed)]
    report.note_graph(saved := outcomes.described(graph, names, groups, asked))
    return Result(images, groups, alone, saved, metres, links)
