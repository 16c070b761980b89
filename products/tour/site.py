"""A static tour: each view as an upright cube with its world's heading, the steps between them, and the plan."""

import json
import re
from collections import Counter
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote

import numpy as np

from sccm.base.files import stamp, write_bytes, write_json
from sccm.geometry import cube, rigid
from sccm.geometry.sphere import Array, to_uv
from sccm.products.faces import FaceCache, keep_only, stems_of, write_picture
from sccm.products.plan.model import Floor
from sccm.products.plan.names import default_name
from sccm.products.plan.shapes import as_svg
from sccm.products.plan.sheets import draw_small
from sccm.products.plan.symbols import Frame
from sccm.products.plan.writing import Plan
from sccm.products.tour.steps import choose_steps, door_steps, stops_of
from sccm.sfm.reading.corrections import Corrections
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.view_graph import ViewGraph
from sccm.sfm.workers import WorkerPool

VERSION = 2
PAGE = Path(__file__).parent / "page"
MOST_ROWS = 2400  # faces of 1528 pixels, which phones cope with
Stop = dict[str, Any]


def _cube(group: Reconstruction, view: int, stem: str, folder: Path) -> list[Path]:
    files, cache = [folder / f"{stem}_{name}.jpg" for name in cube.FACES], FaceCache(group, "srgb_cubes")
    if not cache.is_fresh(view, turn := group.poses[view].rotation, files):
        pixels = group.original(view, MOST_ROWS).pixels
        for file, face in zip(files, cube.FACES.values(), strict=True):
            write_picture(file, cube.cut(pixels, face @ turn.T, cube.full_size(len(pixels))), 85)
        cache.note(view, turn, files)
    return files


def _angles(way: Array) -> dict[str, float]:
    """Degrees to the right of the world's z, and up."""
    u, v = to_uv(way).tolist()
    return {"yaw": round(180 * u, 2), "pitch": round(-90 * v, 2)}


def _inert(text: str) -> str:
    """Pannellum reads a text as HTML, and its standalone page as text. This one looks the same in both."""
    return re.sub(r"&(?=[#\w])", "&\u200b", text).replace("<", "‹").replace(">", "›")


def _pannellum(stops: list[Stop], first: int) -> dict[str, Any]:
    kept = dict.fromkeys(("targetYaw", "targetPitch", "targetHfov"), "same")
    scenes = {
        f"view{number}": {
            "title": _inert(stop["name"]),
            "type": "cubemap",
            "cubeMap": stop["faces"],
            # For reading it back as links, since the cube faces the world's z and not the picture's centre.
            "sccm": {"picture": quote(stop["id"]), "rotation": stop.get("rotation")},
            "hotSpots": [
                {"type": "scene", "sceneId": f"view{step['to']}", "text": _inert(stops[step["to"]]["name"])}
                | {"yaw": step["yaw"], "pitch": step["pitch"]}
                | kept
                for step in stop["steps"]
            ],
        }
        for number, stop in enumerate(stops)
    }
    default = {"firstScene": f"view{first}", "autoLoad": True, "sceneFadeDuration": 400}
    return stamp("pannellum", 2) | {"default": default, "scenes": scenes}


def _write_sheets(plan: Plan, stops: dict[int, Stop], folder: Path) -> list[dict[str, Any]]:
    """Also gives each stop its sheet, and its place on it."""
    sheets, numbers = [], {view: number for number, view in enumerate(stops)}
    for number, (floor, underlay) in enumerate(zip(plan.floors, plan.underlays, strict=True)):
        drawing, frame = draw_small(floor, underlay)
        write_bytes(folder / (file := f"plan-{number + 1}.svg"), as_svg([drawing]))

        def shares(places: Any, frame: Frame = frame, size: complex = drawing.size) -> list[Any]:
            at = frame.at(places)
            return list(np.stack([at.real / size.real, at.imag / size.imag], -1).round(4).tolist())

        rooms = [
            {
                "outline": shares(room.corners),
                "stops": [numbers[view] for view in room.views if view in stops],
            }
            for room in floor.rooms
        ]
        yaw = round(float(np.angle(floor.heading, deg=True)), 2)
        sheets.append({"title": floor.title, "picture": file, "yaw": yaw, "rooms": rooms})
        for view in floor.spots.keys() & stops.keys():
            stops[view] |= {"sheet": number, "plan": shares(floor.spots[view])}
    return sheets


def _steps(
    group: Reconstruction,
    stop_of: dict[int, int],
    graph: ViewGraph,
    floors: list[Floor],
    numbers: dict[int, int],
) -> dict[int, list[Stop]]:
    views = {group.images.files[view].name: stop for view, stop in stop_of.items()}
    ours = [
        (views[edge.a], views[edge.b], edge) for edge in graph.edges if edge.a in views and edge.b in views
    ]
    given = [(a, b) for a, b, edge in ours if edge.origin == "user" and edge.state != "forbidden"]
    forbidden = [(a, b) for a, b, edge in ours if edge.state == "forbidden"]
    steps = choose_steps(group, stop_of, given, forbidden)
    drop, poses = rigid.DOWN * (group.camera_height or 0.3), group.poses
    ways = {
        view: {other: poses[other].centre + drop - poses[view].centre for other in others}
        for view, others in steps.items()
    }
    for floor in floors:
        for view, other, door in door_steps(floor, steps, forbidden):
            way = door - floor.spots[view]
            ways[view].setdefault(other, np.array([way.imag, 1, way.real]))
    return {
        view: [{"to": numbers[other]} | _angles(way) for other, way in each.items()]
        for view, each in ways.items()
    }


def _titles(pictures: dict[int, str]) -> dict[int, str]:
    """As the plan names rooms, after their folder if there are several, and numbered where they are alike."""
    folders = {view: PurePosixPath(picture).parent for view, picture in pictures.items()}
    is_nested = len(set(folders.values())) > 1
    titles = {
        view: f"{folders[view]}: " * bool(is_nested and folders[view].name) + default_name([picture])
        for view, picture in pictures.items()
    }
    uses, seen = Counter(titles.values()), Counter[str]()
    for view in sorted(titles):
        seen[title := titles[view]] += 1
        titles[view] += f" {seen[title]}" * (uses[title] > 1)
    return titles


def write_page(folder: Path, stops: list[Stop], sheets: list[dict[str, Any]], first: int) -> None:
    tour = stamp("tour", VERSION) | {"first": first, "sheets": sheets, "stops": stops}
    page = (PAGE / "index.html").read_text("utf-8")
    for mark, file in (("/*STYLE*/", "tour.css"), ("/*SCRIPT*/", "tour.js")):
        page = page.replace(mark, (PAGE / file).read_text("utf-8"))
    write_json(folder / "pannellum.json", _pannellum(stops, first))
    write_bytes(
        folder / "index.html", page.replace("/*TOUR*/", json.dumps(tour).replace("<", "\\u003c")).encode()
    )


def write_site(
    parts: list[Reconstruction], plan: Plan, graph: ViewGraph, corrections: Corrections, pool: WorkerPool
) -> list[int]:
    """The groups' depth maps must have been written. Returns the views that are shown: one for each spot."""
    images, stop_maps = parts[0].images, [stops_of(part) for part in parts]
    folder, stems = images.workspace.out / "tour", stems_of(parts[0])
    part_of = {
        stop: part for part, stop_of in zip(parts, stop_maps, strict=True) for stop in stop_of.values()
    }
    cut = pool.map(lambda view: _cube(part_of[view], view, stems[view], folder / "pictures"), part_of)
    cubes = dict(zip(part_of, list(pool.track(cut, "Cutting the tour", len(part_of))), strict=True))
    keep_only(folder / "pictures", [file for files in cubes.values() for file in files])

    numbers, names = {view: number for number, view in enumerate(part_of)}, images.names
    renamed = {
        view: min(room.labels, key=lambda label: abs(label.place - floor.spots[view])).text
        for floor in plan.floors
        for room in floor.rooms
        for view in room.views
        if any(label.view is None or names[label.view] in corrections.names for label in room.labels)
    }
    titles = _titles({view: names[view] for view in part_of})
    stops: dict[int, Stop] = {
        view: {
            "id": names[view],
            "name": corrections.names.get(names[view]) or renamed.get(view) or titles[view],
            "faces": [f"pictures/{file.name}" for file in cubes[view]],
            "rotation": part_of[view].poses[view].rotation.round(5).ravel().tolist(),
            "steps": [],
        }
        for view in part_of
    }
    for part, stop_of in zip(parts, stop_maps, strict=True):
        for view, steps in (
            _steps(part, stop_of, graph, plan.floors, numbers).items() if part.has_extent else ()
        ):
            stops[view]["steps"] = steps
    opening = (
        numbers[stop]
        for each in stop_maps
        for view, stop in each.items()
        if names[view] == corrections.opening_view
    )
    first, sheets = next(opening, 0), _write_sheets(plan, stops, folder)
    write_page(folder, list(stops.values()), sheets, first)
    return list(stops)
