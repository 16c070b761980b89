"""A picture of where a new one was taken: its spot and heading on the plan, and the old view beside the new."""

import json
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from sccm.base.files import atomic
from sccm.geometry.sphere import Array, look, quick_look, ray_grid, resize, unit
from sccm.products.plan.model import Floor, read_floor
from sccm.products.plan.shapes import Path as Outline
from sccm.products.plan.shapes import Text, as_image
from sccm.products.plan.sheets import draw_small
from sccm.products.plan.symbols import ACCENT, GREY, INK
from sccm.runtime.reading.panorama import Panorama
from sccm.sfm.localisation import Location
from sccm.sfm.results.project import Project

HEIGHT = 480


def _floor(project: Project, location: Location) -> Floor:
    """Without a plan, the views' places stand for it."""
    if (path := project.path / "plan.json").exists():
        return read_floor(
            next(
                floor
                for floor in json.loads(path.read_bytes())["floors"]
                if location.nearest in floor["views"]
            )
        )
    places = np.array([project.views[name].centre @ [1j, 0, 1] for name in project.groups[location.group]])
    scale = float(np.abs(places - places.mean()).max()) / 4
    return Floor(location.group, 0, "", dict(enumerate((places / scale).tolist())), 1, 0.0, scale, False)


def _plan(project: Project, location: Location) -> Image.Image:
    floor = _floor(project, location)
    spot, way = complex(location.centre @ [1j, 0, 1]) / floor.unit, complex(location.rotation[2] @ [1j, 0, 1])
    others, floor.spots[-1] = list(floor.spots.values()), spot
    (drawing, frame), circle = draw_small(floor, None), np.exp(2j * np.pi * np.arange(16) / 16)
    here, half = complex(frame.at(spot)), np.radians(location.fov or 30) / 2
    fan = here + 11 * np.exp(1j * (np.angle(frame.at(spot + way) - here) + np.linspace(-half, half, 9)))
    drawing.shapes += [Outline(frame.at(other) + 0.7 * circle, GREY) for other in others]
    drawing.shapes += [
        Outline(np.r_[here, fan], "#f6b79f", ACCENT),
        Outline(here + 1.6 * circle, ACCENT),
        Text(2 + 1j * (drawing.size.imag + 4), floor.title, 3.5, INK, "start"),
    ]
    drawing.size += 6j
    return as_image([drawing])


def _old_view(project: Project, location: Location, old: Panorama, rays: Array) -> Array:
    """As from the new spot, where the old view has a depth; else only turned to the new heading."""
    view = project.views[location.nearest]
    ways, offset = rays @ location.rotation @ view.rotation.T, view.rotation @ (location.centre - view.centre)
    if not project.has_depth(view.name):
        return quick_look(old.pixels, ways)
    depth, seen = project.depth(view.name, filled=True), ways
    depth = cv2.medianBlur(np.where(depth > 0, depth, depth.max() + 1e-6), 5)
    along = ways @ offset
    for _ in range(6):  # how far along each ray the old view's surface lies
        reach = np.sqrt((along**2 + look(depth, seen) ** 2 - offset @ offset).clip(0)) - along
        seen = unit(seen + unit(offset + ways * reach[..., None]))
    return quick_look(old.pixels, seen)


def write_comparison(path: Path, project: Project, location: Location, old: Panorama) -> None:
    """From the left: the plan, the old view and the new."""
    new, (width, height) = location.picture, location.picture.size
    if new.pinhole:
        shape = HEIGHT, round(HEIGHT * width / height)
        rays = new.to_rays((np.moveaxis(np.indices(shape)[::-1], 0, -1) + 0.5) * height / HEIGHT)
        shown = resize(new.pinhole.pixels, *shape)
    else:
        rays, shown = ray_grid(HEIGHT, 2 * HEIGHT), resize(new.pixels, HEIGHT)
    plan, gap = np.asarray(_plan(project, location)), np.full((HEIGHT, 8, 3), 255, np.uint8)
    parts = (
        resize(plan, HEIGHT, round(HEIGHT * plan.shape[1] / len(plan))),
        gap,
        _old_view(project, location, old, rays),
        gap,
        shown,
    )
    with atomic(path) as scratch:
        Image.fromarray(np.hstack(parts)).save(scratch, quality=90)
