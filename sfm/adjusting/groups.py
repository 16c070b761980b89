"""From registered components to groups: each is adjusted, stood upright and sized, and then they are joined."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sccm.base.spec import Backend
from sccm.geometry import rigid
from sccm.geometry.layout import Layout
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import length, quick_look, unit
from sccm.runtime.matching.wide_baseline.proposals import Step
from sccm.sfm.adjusting import alignment, models
from sccm.sfm.adjusting.bundle_adjustment import adjusted_model
from sccm.sfm.adjusting.gravity import find_down, seem_upside_down
from sccm.sfm.adjusting.tracks import MatchedPair
from sccm.sfm.reading.features import Features
from sccm.sfm.reading.images import ImageSet
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.registering.components import Component
from sccm.sfm.registering.registration import Registration
from sccm.sfm.results.report import Report
from sccm.sfm.rooms.layouts import estimate_layouts
from sccm.sfm.rooms.room_merging import Cluster
from sccm.sfm.workers import WorkerPool
from sccm.sfm.workspace import digest

TURNED_OVER = "The pictures seem to be upside down, so the world was turned over."
LEAST_POINTS = 10
SAME_DOWN = 0.995  # a cosine
# As a logarithm: a matched floor further than this from the layouts' is a table or a reflection.
SAME_HEIGHT = 0.15


def _adjusted(
    images: ImageSet, component: Component, features: Sequence[Features], pairs: Sequence[MatchedPair]
) -> Reconstruction:
    views, edges = sorted(component.poses), {(edge.a, edge.b): edge.confidence for edge in component.edges}
    if not component.inverse_depth:
        return Reconstruction(images, models.model_of_poses(component.poses, images.names, features), edges)
    cache, sizes = images.workspace.of("models"), list(dict.fromkeys(image.sphere_size for image in features))
    key = digest(
        [(view, images.files[view].name, images.keys[view]) for view in views], sorted(edges.items()), sizes
    )
    if not cache.has(key):
        cache.write(
            models.pack_model(adjusted_model(component.averaged_poses(), images.names, features, pairs)), key
        )
    adjusted = Reconstruction(images, models.unpack_model(cache.read(key)), edges)
    heights = [
        height * length(adjusted.poses[edge.a].centre - adjusted.poses[edge.b].centre)
        for edge in component.edges
        for height in edge.heights.values()
    ]
    return replace(adjusted, camera_height=float(np.median(heights)) if heights else None)


def with_gps_priors(
    part: Reconstruction, features: Sequence[Features], pairs: Sequence[MatchedPair]
) -> Reconstruction:
    """A long, upright component, adjusted again with its sound fixes. Any other is returned as it is."""
    if not (part.has_extent and (found := alignment.without_drift(part))):
        return part
    (poses, priors), images = found, part.images
    cache = images.workspace.of("models")
    key = digest(
        [(view, images.files[view].name, images.keys[view], images.features[view].fix) for view in poses],
        sorted(part.edges.items()),
        list(dict.fromkeys(image.sphere_size for image in features)),
        poses[min(poses)].rotation.round(3).tolist(),  # which tells the way down
    )
    if not cache.has(key):
        cache.write(models.pack_model(adjusted_model(poses, images.names, features, pairs, priors)), key)
    adjusted = replace(part, model=models.unpack_model(cache.read(key)))
    before, after = (
        sum(float(length(each.poses[a].centre - each.poses[b].centre)) for a, b in part.edges)
        for each in (part, adjusted)
    )
    return replace(adjusted, camera_height=part.camera_height and part.camera_height * after / before)


def adjust_components(
    images: ImageSet,
    registration: Registration,
    features: Sequence[Features],
    pairs: Sequence[MatchedPair],
    backend: Backend,
    pool: WorkerPool,
    report: Report,
) -> list[Reconstruction]:
    """Every view is in one of them, if only alone. Each has y down."""
    components = [*registration.components, *registration.same_spot]
    alone = set(range(len(features))) - {view for component in components for view in component.poses}
    components += [Component({view: Pose(np.eye(3), np.zeros(3))}) for view in sorted(alone)]

    if (is_inverted := seem_upside_down(images, backend)) and TURNED_OVER not in report.notes:
        report.notes.append(TURNED_OVER)

    def upright(component: Component) -> Reconstruction:
        part = _adjusted(images, component, features, pairs)
        down = find_down(part, backend, -1 if is_inverted else 1)
        claims = [images.features[view].down @ pose.rotation @ down for view, pose in part.poses.items()]
        # The edges looked for the floor where each picture took down to be.
        part = part if np.median(claims) > SAME_DOWN else replace(part, camera_height=None)
        return with_gps_priors(part.moved(1.0, rigid.levelling(down), np.zeros(3)), features, pairs)

    return list(pool.track(pool.map(upright, components), "Adjusting", len(components)))


def height_by_layout(part: Reconstruction, view: int, layout: Layout) -> float | None:
    """The camera's height at which a layout's depth fits the view's triangulated points."""
    pose = part.poses[view].turned(layout.level)
    if len(points := models.observed_points(part.model, view, 300)) < LEAST_POINTS:
        return None
    points = points @ pose.rotation.T + pose.translation
    depth = quick_look(layout.depth, unit(points))
    near = depth < max(4, np.median(depth))
    return float(np.median(length(points[near]) / depth[near]))


def with_layouts(parts: list[Reconstruction], backend: Backend, pool: WorkerPool) -> list[Reconstruction]:
    """The layouts also tell the camera's height, where no floor was matched."""
    downs = {view: pose.rotation[:, 1] for part in parts for view, pose in part.poses.items()}
    if not (layouts := estimate_layouts(parts[0].images, downs, backend, pool)):
        return parts

    def completed(part: Reconstruction) -> Reconstruction:
        own, height = {view: layouts[view] for view in part.poses}, part.camera_height
        indoors = [view for view, layout in own.items() if layout.is_indoors]
        found = [
            each
            for view in indoors[:: 1 + len(indoors) // 50]
            if (each := height_by_layout(part, view, own[view]))
        ]
        if found and not (height and abs(np.log(height / np.median(found))) < SAME_HEIGHT):
            height = float(np.median(found))
        return replace(part, layouts=own, camera_height=height if part.has_extent else 1.0)

    return list(map(completed, parts))


def joined(parts: Sequence[Reconstruction], cluster: Cluster) -> Reconstruction:
    """The cluster's components as one."""

    def placed(part: Reconstruction, step: Step) -> Reconstruction:
        to_cluster = step.pose.inverse()
        return part.moved(1 / (part.camera_height or 1), to_cluster.rotation, to_cluster.translation)

    first, *others = (placed(parts[number], step) for number, step in cluster.components.items())
    edges, layouts = dict(first.edges), dict(first.layouts)
    for other in others:
        models.absorb(first.model, other.model)
        edges, layouts = edges | other.edges, layouts | other.layouts
    return replace(
        first, edges=edges, layouts=layouts, joins={(join.a, join.b): join.chance for join in cluster.joins}
    )
