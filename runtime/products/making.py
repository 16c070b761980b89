"""Everything that is written once the groups are placed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sccm.base.errors import InputError
from sccm.base.files import atomic, read_stamped, stamp, write_json
from sccm.base.spec import Backend
from sccm.geometry.colmap import cloud_of
from sccm.geometry.sphere import to_uv
from sccm.runtime.collection.crew import Crew
from sccm.runtime.collection.store import Store
from sccm.runtime.products import cloud, plan, stereo, world
from sccm.runtime.products.pinhole import write_pinhole
from sccm.runtime.products.site import Site
from sccm.runtime.products.tour import write_tour
from sccm.runtime.writing.pointcloud import read_ply

MOST_POINTS = 1_500_000  # of the dense cloud, for a plan or as starting points
GEOJSON = "positions.geojson"


@dataclass(frozen=True)
class Wishes:
    dense: bool = False
    pinhole: bool = False
    tour: bool = False
    camera_height: float | None = None

    def __post_init__(self) -> None:
        if self.camera_height is not None and not (
            math.isfinite(self.camera_height) and self.camera_height > 0
        ):
            raise InputError(
                "--camera-height must be the lens's height over the floor in metres, such as 1.6."
            )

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


def anchored(site: Site, wishes: Wishes, backend: Backend, crew: Crew) -> Site:
    site = world.upright(site)
    if wishes.camera_height:
        site = world.by_camera_height(site, wishes.camera_height, backend, crew) or site
    return world.by_gps(site) or site


def write_positions(sites: list[Site], store: Store) -> None:
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": place[::-1].tolist()},
            "properties": {
                "name": site.shelf.entries[view].name,
                "group": number,
                "heading": round(float(180 * to_uv(pose.rotation[2])[0] % 360), 2),
            },
        }
        for number, site in enumerate(sites)
        if site.origin
        for (view, pose), place in zip(
            site.poses.items(), world.to_degrees(site.centres, site.origin), strict=True
        )
    ]
    if features:
        write_json(
            store.claim(GEOJSON), stamp("positions", 1) | {"type": "FeatureCollection", "features": features}
        )
    elif store.holds(GEOJSON):
        (store.out / GEOJSON).unlink()


def make_products(site: Site, wishes: Wishes, backend: Backend, crew: Crew) -> None:
    points, colours = cloud_of(site.model)
    if wishes.dense:
        neighbours = stereo.match_neighbours(site, list(site.poses), backend, crew)
        distance = cloud.write_depths(site, neighbours, crew)
        points, colours = read_ply(cloud.write_cloud(site, neighbours, distance, crew), MOST_POINTS)
    sheet, ground = plan.ground(site, np.asarray(points, float), colours, wishes.dense)
    with atomic(site.shelf.store.out / "plan.png") as scratch:
        plan.annotated(site, sheet, ground).save(scratch)
    if wishes.pinhole:
        write_pinhole(site, points, colours, crew)
    if wishes.tour:
        write_tour(site, sheet, ground, crew)
