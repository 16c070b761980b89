"""Everything that is written once the groups are placed."""

from collections.abc import Mapping

import numpy as np

from sccm.base.files import atomic
from sccm.base.spec import Backend
from sccm.geometry.colmap import cloud_of
from sccm.products import geotags
from sccm.products.depth import cloud, stereo
from sccm.products.faces import keep_only
from sccm.products.geojson import GEOJSON, write_geojson
from sccm.products.pinhole import write_pinhole
from sccm.products.plan import top_view
from sccm.products.plan.omissions import notes_on
from sccm.products.plan.writing import Cloud, make_plan, write_plan
from sccm.products.tour.site import write_site
from sccm.runtime.writing.pointcloud import read_ply
from sccm.sfm.config import ReconstructionOptions
from sccm.sfm.pipeline import Result
from sccm.sfm.reading.corrections import Corrections
from sccm.sfm.results.project import FILLED
from sccm.sfm.results.report import Report
from sccm.sfm.workers import WorkerPool

MOST_POINTS = 1_500_000  # of the dense cloud, for a plan or as starting points
# For each option: the file or folder that shows that it was made, and the folders whose files a later run may keep.
FOLDERS = {
    "dense": "depth",
    "pinhole": "pinhole",
    "tour": "tour",
    "plan": "plan.json",
    "geotag": geotags.FOLDER,
}
REUSED = {
    "dense": ["depth"],
    "pinhole": [f"pinhole/images{size}" for size in ("", "_2", "_4")],
    "tour": ["tour/pictures"],
}


def _write_depth(result: Result, backend: Backend, pool: WorkerPool) -> None:
    """Maps for every group, and the cloud of the largest."""
    neighbours = [stereo.match_neighbours(group, list(group.poses), backend, pool) for group in result.groups]
    distances = [cloud.write_depths(*each, pool) for each in zip(result.groups, neighbours, strict=True)]
    if result.groups:
        cloud.write_cloud(result.groups[0], neighbours[0], distances[0], pool)
    wanted = [
        cloud.depth_path(group, view, kind)
        for group in result.groups
        for view in group.poses
        for kind in (".npy", FILLED)
    ]
    keep_only(result.images.workspace.out / "depth", wanted)


def write_products(
    result: Result,
    options: ReconstructionOptions,
    corrections: Corrections,
    backend: Backend,
    pool: WorkerPool,
    report: Report,
    times: Mapping[str, float] | None = None,
) -> None:
    """Notes in the report which views each product lacks. `times` are those that a track gave, by hash."""
    out, groups, names = result.images.workspace.out, result.groups, result.images.names
    placed = [[view for group in chosen for view in group.poses] for chosen in (groups[:1], groups)]
    shown = {"dense.ply": placed[0], "depth/": placed[1]} if options.dense else {}

    def points_of(number: int) -> Cloud:
        is_dense = options.dense and number == 0
        points, colours = (
            read_ply(out / "dense.ply", MOST_POINTS) if is_dense else cloud_of(groups[number].model)
        )
        return np.asarray(points, float), colours, is_dense

    if any(group.origin for group in groups):
        write_geojson(groups, out / GEOJSON)
    if options.dense:
        _write_depth(result, backend, pool)
    if groups:
        with atomic(out / ("top_view.png" if options.plan else "plan.png")) as scratch:
            top_view.annotated(groups[0], *top_view.ground(groups[0], *points_of(0))).save(scratch)
    if options.pinhole and groups:
        write_pinhole(groups[0], *points_of(0)[:2], pool)
        shown["pinhole/"] = placed[0]
    elif options.pinhole:
        keep_only(out / "pinhole", [])
    if options.plan:
        write_plan(plan := make_plan(result, corrections, points_of, pool), result, corrections)
        shown["the plan"] = [view for floor in (*plan.floors, *plan.unplaced) for view in floor.spots]
        report.notes += notes_on([*plan.floors, *plan.unplaced], plan.unapplied, names, corrections)
        if groups and not any(group.layouts for group in groups):
            report.notes.append(
                "This model has no layout network, so the plan shows no rooms, and there is no mesh."
            )
        if options.tour:
            shown["tour/"] = write_site([*groups, *result.alone], plan, result.graph, corrections, pool)
    if options.geotag:
        shown[f"{geotags.FOLDER}/"] = geotags.write_geotagged(result, times or {}, pool)
    lacking = {product: sorted(set(range(len(names))) - set(views)) for product, views in shown.items()}
    report.left_out = {
        product: [names[view] for view in views] for product, views in lacking.items() if views
    }
