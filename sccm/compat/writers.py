"""Writing one group's products in place, as programs could before a result was replaced whole."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from PIL import Image

from sccm.base.files import atomic, read_stamped
from sccm.base.spec import Backend
from sccm.compat.alignment import by_camera_height, upright
from sccm.compat.store import Store
from sccm.geometry.colmap import cloud_of
from sccm.products.depth import cloud, stereo
from sccm.products.geojson import GEOJSON, write_geojson
from sccm.products.pinhole import write_pinhole
from sccm.products.plan import top_view
from sccm.products.plan.model import Floor
from sccm.products.plan.sheets import Underlay
from sccm.products.plan.writing import Plan
from sccm.products.tour.site import write_site
from sccm.products.writers import MOST_POINTS
from sccm.runtime.writing.pointcloud import read_ply
from sccm.sfm.adjusting.alignment import by_gps
from sccm.sfm.config import ReconstructionOptions
from sccm.sfm.reading.corrections import Corrections
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.view_graph import ViewGraph
from sccm.sfm.workers import WorkerPool


@dataclass(frozen=True)
class Wishes:
    dense: bool = False
    pinhole: bool = False
    tour: bool = False
    camera_height: float | None = None

    def __post_init__(self) -> None:
        ReconstructionOptions(camera_height=self.camera_height)

    def with_earlier(self, store: Store) -> "Wishes":
        """What an earlier run made is made again, so that it stays in one world with the poses."""
        report = store.out / "report.json"
        height = read_stamped(report, "report", 1).get("camera_height") if report.exists() else None
        tour, pinhole = self.tour or store.holds("tour"), self.pinhole or store.holds("pinhole")
        dense = self.dense or tour or store.holds("depth")
        for product, wanted in (("depth", dense), ("dense.ply", dense), ("pinhole", pinhole), ("tour", tour)):
            if wanted:
                store.claim(product)  # so that a refusal comes before the work
        return replace(
            self, dense=dense, pinhole=pinhole, tour=tour, camera_height=self.camera_height or height
        )


def anchored(site: Reconstruction, wishes: Wishes, backend: Backend, crew: WorkerPool) -> Reconstruction:
    site = upright(site)
    if wishes.camera_height:
        site = by_camera_height(site, wishes.camera_height, backend, crew) or site
    return by_gps(site) or site


def write_positions(sites: list[Reconstruction], store: Store) -> None:
    if any(site.origin for site in sites):
        write_geojson(sites, store.claim(GEOJSON))
    elif store.holds(GEOJSON):
        (store.out / GEOJSON).unlink()


def write_tour(site: Reconstruction, sheet: top_view.Sheet, plan: Image.Image, crew: WorkerPool) -> None:
    """The depth maps must have been written."""
    heading, spots = complex(sheet.turn[2] @ [1j, 0, 1]), cast(Any, site.centres @ [1j, 0, 1]).tolist()
    floor = Floor(
        0, 0, "Floor plan", dict(zip(site.poses, spots, strict=True)), heading, 0.0, 1.0, site.scale != "none"
    )
    write_site([site], Plan([floor], [Underlay(plan, *sheet.corners)]), ViewGraph(), Corrections(), crew)


def make_products(site: Reconstruction, wishes: Wishes, backend: Backend, crew: WorkerPool) -> None:
    points, colours = cloud_of(site.model)
    if wishes.dense:
        neighbours = stereo.match_neighbours(site, list(site.poses), backend, crew)
        distance = cloud.write_depths(site, neighbours, crew)
        points, colours = read_ply(cloud.write_cloud(site, neighbours, distance, crew), MOST_POINTS)
    sheet, ground = top_view.ground(site, np.asarray(points, float), colours, wishes.dense)
    with atomic(site.images.workspace.out / "plan.png") as scratch:
        top_view.annotated(site, sheet, ground).save(scratch)
    if wishes.pinhole:
        write_pinhole(site, points, colours, crew)
    if wishes.tour:
        write_tour(site, sheet, ground, crew)
