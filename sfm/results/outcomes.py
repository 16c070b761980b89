"""Saying what became of each pair and each view: the view graph, and the report's findings."""

import math
from collections.abc import Iterator, Sequence

from sccm.geometry.pose import Motion
from sccm.geometry.sphere import length, share_of, to_uv, unit
from sccm.sfm.adjusting import alignment, gps_joins
from sccm.sfm.reading.images import ImageSet
from sccm.sfm.reading.links import Link
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.registering.edges import Edge
from sccm.sfm.registering.registration import Registration
from sccm.sfm.results.report import Report
from sccm.sfm.rooms.room_merging import PROVEN, Join
from sccm.sfm.view_graph import GraphEdge, Origin, State, ViewGraph, motion_fields
from sccm.sfm.working_graph import WorkingGraph

CONFIDENT, LIKELY = 0.9, 0.5
CONTRARY_DEGREES = 60.0


def _of_edge(edge: Edge, names: list[str], state: State, reason: str) -> GraphEdge:
    return GraphEdge(
        names[edge.a], names[edge.b], "matched", state, reason, edge.confidence, **motion_fields(edge.motion)
    )


def _matched(edges: list[Edge], registration: Registration, names: list[str]) -> Iterator[GraphEdge]:
    used, unsized = (
        {frozenset((edge.a, edge.b)) for edge in part} for part in (registration.edges, registration.unsized)
    )
    for edge in edges:
        if (pair := frozenset((edge.a, edge.b))) in used:
            on_one_spot = edge.motion.translation is None
            yield _of_edge(
                edge,
                names,
                "used",
                "They were taken from one spot." if on_one_spot else "They match, and the other pairs agree.",
            )
        elif pair in unsized:
            yield _of_edge(edge, names, "rejected", "They match, but nothing tells how far apart they stand.")
        elif edge.confidence > LIKELY:
            yield _of_edge(edge, names, "rejected", "They match, but other pairs speak against that place.")
        else:
            yield _of_edge(edge, names, "rejected", "Their match is too doubtful to place a view by.")


def _of_join(join: Join, group: Reconstruction) -> GraphEdge:
    relative, names = group.poses[join.b].relative_to(group.poses[join.a]), group.images.files
    state: State = "unverified" if not join.is_verified else "used" if join.chance > PROVEN else "probable"
    reason = {
        "unverified": "Nothing in the pictures confirms it. The given link alone places them.",
        "used": "What they see of each other fits, and so do their rooms.",
        "probable": "What they see of each other fits best so, but it is not proven. Look at the plan there.",
    }[state]
    motion = motion_fields(Motion(relative.rotation, unit(relative.translation)))
    return GraphEdge(
        names[join.a].name, names[join.b].name, join.candidate.origin, state, reason, join.chance, **motion
    )


def described(
    graph: WorkingGraph, names: list[str], groups: Sequence[Reconstruction], asked: Sequence[Link]
) -> ViewGraph:
    """Later findings about a pair replace earlier ones. `asked` are the user's links and listed pairs."""
    found = dict[frozenset[str], GraphEdge]()
    group_of = {view: group for group in groups for view in group.poses}

    def note(a: str, b: str, origin: Origin, state: State, reason: str, chance: float = 0.0) -> None:
        found[frozenset((a, b))] = GraphEdge(a, b, origin, state, reason, chance)

    for candidate in sorted(graph.candidates, key=lambda it: it.step.log_odds):
        chance = (1 + math.tanh(candidate.step.log_odds / 2)) / 2
        reason = (
            "Another place is likelier, or the rooms would collide."
            if chance > LIKELY
            else "Too little of one shows in the other."
        )
        note(
            names[candidate.a],
            names[candidate.b],
            candidate.origin,
            "rejected" if chance > LIKELY else "no_overlap",
            reason,
            chance,
        )
    for a, b in sorted(graph.tried):
        if frozenset((names[a], names[b])) not in found:
            note(names[a], names[b], "matched", "no_overlap", "They were not found to overlap.")
    for a, b in graph.refuted:
        note(names[a], names[b], "matched", "rejected", "They look alike, but their walls and doors differ.")
    joined = (_of_join(join, group_of[join.a]) for join in graph.joins if join.a in group_of)
    matched = _matched(graph.edges(), graph.registration, names)
    found |= {frozenset((edge.a, edge.b)): edge for edge in (*matched, *joined)}
    found |= {frozenset((edge.a, edge.b)): edge for edge in gps_joins.graph_edges(groups, names)}
    usable = set(names)
    for link in asked:
        if link.forbid:
            note(link.source, link.target, "user", "forbidden", "The user has forbidden it.")
        elif lost := {link.source, link.target} - usable:
            note(link.source, link.target, "user", "skipped", f"{min(lost)} was skipped.")
        elif frozenset((link.source, link.target)) not in found:
            note(link.source, link.target, "user", "no_overlap", "They were not found to overlap.")
    return ViewGraph(sorted(found.values(), key=lambda edge: sorted((edge.a, edge.b))))


def note_matching(report: Report, images: ImageSet, graph: WorkingGraph) -> None:
    registration = graph.registration
    names, believed = images.names, {frozenset((edge.a, edge.b)) for edge in registration.edges}
    denied = [edge for edge in graph.edges() if frozenset((edge.a, edge.b)) not in believed]
    report.images, report.pairs, report.doubtful_pairs = len(names), len(graph.tried), len(denied)
    report.verified_pairs = len(registration.edges)
    report.same_spot_pairs = sum(edge.motion.translation is None for edge in registration.edges)
    report.same_spot_views = max((len(component.poses) for component in registration.same_spot), default=0)
    report.contested = {
        names[view]: [names[at] for at in others] for view, others in registration.contested.items()
    }
    unsized = {(edge.a, edge.b) for edge in registration.unsized}
    overruled = [edge for edge in denied if edge.confidence > CONFIDENT and (edge.a, edge.b) not in unsized]
    bridges = [edge for part in registration.components if len(part.poses) > 2 for edge in part.bridges()]
    report.overruled_pairs, report.sole_links = (
        [[names[view] for view in pair] for pair in sorted(sorted((edge.a, edge.b)) for edge in found)]
        for found in (overruled, bridges)
    )
    report.fixed_share = max(map(share_of, images.ego_masks.values()), default=0.0)
    if any(file.mask for file in images.files):
        report.without_mask = [file.name for file in images.files if not file.mask]


def _contradicted(group: Reconstruction, links: Sequence[Link]) -> Iterator[tuple[Link, float]]:
    """With the degrees by which each misses."""
    poses = {group.images.files[view].name: pose for view, pose in group.poses.items()}
    for link in (link for link in links if {link.source, link.target} <= poses.keys()):
        way = poses[link.target].relative_to(poses[link.source]).centre
        if link.yaw is not None and length(way) > 0:
            miss = abs((180 * float(to_uv(way)[0]) - link.yaw + 180) % 360 - 180)
            if miss > CONTRARY_DEGREES:
                yield link, miss


def note_groups(
    report: Report, images: ImageSet, groups: Sequence[Reconstruction], links: Sequence[Link]
) -> None:
    report.groups = [[images.files[view].name for view in group.poses] for group in groups]
    report.mean_track_lengths = [group.model.compute_mean_track_length() for group in groups]
    report.scales = [group.scale for group in groups]
    report.origins = [list(group.origin) if group.origin else None for group in groups]
    report.far_fixes = [
        images.files[view].name for it in groups if it.origin for view in alignment.far_fixes(it)
    ]
    placed = {name for group in report.groups for name in group}
    report.unregistered = [name for name in images.names if name not in placed]
    report.contested = {name: others for name, others in report.contested.items() if name not in placed}
    for number, group in enumerate(groups):
        if report.camera_height and group.scale == "gps":
            report.notes.append(
                f"GPS gives the scale of sparse/{number}, so --camera-height was not used there."
            )
        elif report.camera_height and not group.camera_height:
            report.notes.append(
                f"No floor was found in sparse/{number}, so --camera-height was not used there."
            )
        if not group.origin and any(images.features[view].gps.size for view in group.poses):
            report.notes.append(
                f"The GPS fixes of sparse/{number} are too few or too loose, for its size, to place it."
                " If a track gave them, check --gpx-offset."
            )
        for link, miss in _contradicted(group, links):
            report.overruled_links.append([link.source, link.target])
            report.notes.append(
                f"{link.target} was placed {miss:.0f} degrees from where the link in {link.source} points."
            )
