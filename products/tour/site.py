"""A static tour: each view as an upright cube with its world's heading, the steps between them, and the plan."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from sccm.base.files import stamp, write_bytes, write_json
from sccm.geometry import cube, rigid
from sccm.geometry.sphere import Array, to_uv
from sccm.products.faces import FaceCache, keep_only, stems_of, write_picture
from sccm.products.plan.shapes import as_svg
from sccm.products.plan.sheets import draw_small
from sccm.products.plan.top_view import title_of
from sccm.products.plan.writing import Plan
from sccm.products.tour.steps import choose_steps, stops_of
from sccm.sfm.corrections import Corrections
from sccm.sfm.reconstruction import Reconstruction
from sccm.sfm.view_graph import ViewGraph
from sccm.sfm.workers import WorkerPool

VERSION = 2
PAGE = Path(__file__).parent / "page"
MOST_ROWS = 2400  # faces of 1528 pixels, which phones cope with
Stop = dict[str, Any]


def _cube(group: Reconstruction, view: int, stem: str, folder: Path) -> list[Path]:
    files, cache = [folder / f"{stem}_{name}.jpg" for name in cube.FACES], FaceCache(group, "cubes")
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
    return stamp("pannellum", 1) | {"default": default, "scenes": scenes}


def _write_sheets(plan: Plan, stops: dict[int, Stop], folder: Path) -> list[dict[str, Any]]:
    """Also gives each stop its sheet, and its place on it."""
    sheets = []
    for number, (floor, underlay) in enumerate(zip(plan.floors, plan.underlays, strict=True)):
        drawing, frame = draw_small(floor, underlay)
        write_bytes(folder / (file := f"plan-{number + 1}.svg"), as_svg([drawing]))
        sheets.append(
            {"title": floor.title, "picture": file, "yaw": round(float(np.angle(floor.heading, deg=True)), 2)}
        )
        for view in floor.spots.keys() & stops.keys():
            place = complex(frame.at(floor.spots[view]))
            stops[view] |= {
                "sheet": number,
                "plan": [round(place.real / drawing.size.real, 4), round(place.imag / drawing.size.imag, 4)],
            }
    return sheets


def _steps(
    group: Reconstruction, stop_of: dict[int, int], graph: ViewGraph, numbers: dict[int, int]
) -> dict[int, list[Stop]]:
    views = {group.images.files[view].name: stop for view, stop in stop_of.items()}
    ours = [
        (views[edge.a], views[edge.b], edge) for edge in graph.edges if edge.a in views and edge.b in views
    ]
    given = [(a, b) for a, b, edge in ours if edge.origin == "user" and edge.state != "forbidden"]
    steps = choose_steps(group, stop_of, given, [(a, b) for a, b, edge in ours if edge.state == "forbidden"])
    drop, poses = rigid.DOWN * (group.camera_height or 0.3), group.poses
    return {
        view: [
            {"to": numbers[other]} | _angles(poses[other].centre + drop - poses[view].centre)
            for other in others
        ]
        for view, others in steps.items()
    }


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
        view: room.name
        for floor in plan.floors
        for room in floor.rooms
        for view in room.views
        if any(names[it] in corrections.names for it in room.views)
    }
    stops: dict[int, Stop] = {
        view: {
            "id": names[view],
            "name": corrections.names.get(names[view]) or renamed.get(view) or title_of(names[view]),
            "faces": [f"pictures/{file.name}" for file in cubes[view]],
            "steps": [],
        }
        for view in part_of
    }
    for part, stop_of in zip(parts, stop_maps, strict=True):
        for view, steps in _steps(part, stop_of, graph, numbers).items() if part.has_extent else ():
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
