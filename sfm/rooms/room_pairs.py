"""The steps that may lie between views which registration left in different components."""

import io
import itertools
import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from sccm.base.spec import Backend
from sccm.geometry.layout import Layout
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import quick_look, ray_grid, turned
from sccm.runtime.matching.wide_baseline.proposals import Step
from sccm.runtime.matching.wide_baseline.voting import Hints
from sccm.sfm.pairing.pair_cache import MATCHER_VERSION
from sccm.sfm.pairing.pairs import Pairs, sequential
from sccm.sfm.pairing.retrieval import descriptors_of, most_alike
from sccm.sfm.pairing.tasks import Tasks
from sccm.sfm.reading.images import ImageSet
from sccm.sfm.reading.links import Link
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.registering.edges import Edge
from sccm.sfm.rooms.candidates import Candidate
from sccm.sfm.rooms.layouts import RoomViews
from sccm.sfm.workers import WorkerPool
from sccm.sfm.working_graph import WorkingGraph
from sccm.sfm.workspace import digest

FEW_VIEWS = 40  # with more, each view is tried only against its partners and those next in order
PARTNERS = 16  # the views most like it
LEAST_CELLS = 12
DISPUTED = 0.85  # the confidence of an edge that registration refuses only if others deny it


def hints_of(links: Sequence[Link], names: Sequence[str]) -> dict[tuple[int, int], Hints]:
    """For each linked pair, the lower view first. Links of skipped pictures are left out."""
    numbers, hints = {name: view for view, name in enumerate(names)}, dict[tuple[int, int], Hints]()
    for link in (link for link in links if not link.forbid and {link.source, link.target} <= numbers.keys()):
        source, target = numbers[link.source], numbers[link.target]
        there, back = hints.get(pair := (min(source, target), max(source, target)), (None, None))
        yaw = (there if source < target else back) if link.yaw is None else math.radians(link.yaw)
        hints[pair] = (yaw, back) if source < target else (there, yaw)
    return hints


def choose_room_pairs(images: ImageSet, labels: list[int], indoors: Collection[int]) -> Pairs:
    """Between views with different labels. Among many views, a component's size adds to the work only so far."""
    count, descriptors = len(labels), descriptors_of(images.features)
    if count <= FEW_VIEWS:
        return {(a, b) for a, b in itertools.combinations(range(count), 2) if labels[a] != labels[b]}
    sizes, uses = np.bincount(labels), np.zeros(count, int)
    allowance = PARTNERS * sizes.clip(0, FEW_VIEWS // 2)
    allowance[sizes.argmax()] = (
        0  # what is apart looks for the largest component, and not the other way round
    )
    found = {(a, b) for a, b in sequential(count, 3) if labels[a] != labels[b]}
    alike = (
        pair
        for pair in most_alike(descriptors, PARTNERS, np.array(labels))
        if any(view in indoors for view in pair)
    )
    for a, b in sorted(alike, key=lambda pair: (-float(descriptors[pair[0]] @ descriptors[pair[1]]), pair)):
        if any(allowance[labels[view]] > 0 and uses[view] < PARTNERS for view in (a, b)):
            found.add((a, b))
            uses[[a, b]] += 1
            allowance[[labels[a], labels[b]]] -= 1
    return found


def _upright(hint: float | None, layout: Layout) -> float | None:
    if hint is None:
        return None
    x, _, z = layout.level @ [math.sin(hint), 0, math.cos(hint)]
    return math.atan2(x, z)


def vote_on_pairs(
    images: ImageSet,
    layouts: dict[int, Layout],
    pairs: Pairs,
    hints: dict[tuple[int, int], Hints],
    backend: Backend,
    pool: WorkerPool,
) -> list[Candidate]:
    rooms, cache = RoomViews(images, layouts, backend), images.workspace.of("steps")

    def hints_for(a: int, b: int) -> Hints:
        there, back = hints.get((a, b), (None, None))
        return _upright(there, layouts[a]), _upright(back, layouts[b])

    def keys_of(a: int, b: int) -> tuple[str, str, str]:
        return rooms.key(a), rooms.key(b), digest(MATCHER_VERSION, hints_for(a, b))

    def vote(pair: tuple[int, int]) -> None:
        steps = pool.call(Tasks.vote, Tasks(backend), rooms.of(pair[0]), rooms.of(pair[1]), hints_for(*pair))
        np.savez(
            file := io.BytesIO(), steps=np.array([(it.turn, it.shift, it.log_odds) for it in steps], complex)
        )
        cache.write(file.getvalue(), *keys_of(*pair))

    def cached(a: int, b: int) -> Iterator[Candidate]:
        with np.load(io.BytesIO(cache.read(*keys_of(a, b)))) as stored:
            for turn, shift, log_odds in stored["steps"].tolist():
                yield Candidate(
                    a, b, Step(turn, shift, log_odds.real), "user" if (a, b) in hints else "voted"
                )

    missing = [pair for pair in sorted(pairs) if not cache.has(*keys_of(*pair))]
    views = sorted({view for pair in missing for view in pair})
    list(pool.track(pool.map(rooms.describe, views), "Describing rooms", len(views)))
    list(pool.track(pool.map(vote, missing), "Looking through doors", len(missing)))
    return [candidate for pair in sorted(pairs) for candidate in cached(*pair)]


def sized_by_layouts(edge: Edge, layouts: dict[int, Layout]) -> Candidate | None:
    """A matched pair knows its direction alone. The layouts' depth of what it matched gives its length."""
    sizes = []
    for view in (edge.a, edge.b):
        if (seen := edge.inverse_depth(view)) is not None:
            rays = turned(ray_grid(*seen.shape)[seen > 0.05], layouts[view].level.T)
            sizes.append(seen[seen > 0.05] * quick_look(layouts[view].depth, rays))
    if not sizes or len(size := np.concatenate(sizes)) < LEAST_CELLS:
        return None
    pose, (first, second) = edge.step_from(edge.a), (layouts[edge.a].level, layouts[edge.b].level)
    upright = Pose(second @ pose.rotation @ first.T, second @ pose.translation * np.median(size))
    chance = min(max(edge.confidence, 0.01), 0.99)
    is_level = upright.rotation[1, 1] > math.cos(math.radians(8))
    return (
        Candidate(edge.a, edge.b, Step.of(upright, math.log(chance / (1 - chance))), "matched")
        if is_level
        else None
    )


def add_candidates(
    graph: WorkingGraph,
    parts: Sequence[Reconstruction],
    allowed: Pairs | None,
    backend: Backend,
    pool: WorkerPool,
) -> Pairs:
    """Returns the pairs that were voted on.

    Components whose confident matches contradict each other look alike, and only the user may join those.
    """
    images = parts[0].images
    label = {view: number for number, part in enumerate(parts) for view in part.poses}
    layouts = {view: layout for part in parts for view, layout in part.layouts.items()}

    def between(a: int, b: int) -> frozenset[int]:
        return frozenset((label[a], label[b]) if a in label and b in label else ())

    crossing = [edge for edge in graph.edges() if len(between(edge.a, edge.b)) == 2]
    unsized = {(edge.a, edge.b) for edge in graph.registration.unsized}
    disputed = {
        between(it.a, it.b) for it in crossing if it.confidence > DISPUTED and (it.a, it.b) not in unsized
    }
    if allowed is None:
        labels = [label.get(view, len(parts)) for view in range(len(images.files))]
        allowed = choose_room_pairs(images, labels, {view for view in layouts if layouts[view].is_indoors})
    pairs = {
        pair for pair in allowed - graph.forbidden if between(*pair) not in disputed
    } | graph.hints.keys()
    pairs = {pair for pair in pairs if len(between(*pair)) == 2}
    matched = (
        sized_by_layouts(edge, layouts) for edge in crossing if between(edge.a, edge.b) not in disputed
    )
    graph.candidates += [
        *vote_on_pairs(images, layouts, pairs, graph.hints, backend, pool),
        *filter(None, matched),
    ]
    return pairs
