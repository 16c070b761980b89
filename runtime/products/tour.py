"""A static tour: each view as an upright cube with the world's heading, and steps to the views in sight."""

import html
import json
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.spatial import KDTree

from sccm.base.files import atomic, stamp, write_bytes, write_json
from sccm.base.progress import track
from sccm.geometry import cube, rigid
from sccm.geometry.nearness import height_of
from sccm.geometry.sphere import Array, degrees_between, length, ray_grid, to_uv
from sccm.runtime.collection.crew import Crew
from sccm.runtime.products.cloud import read_nearness
from sccm.runtime.products.faces import Ledger, keep_only, stems_of, write_picture
from sccm.runtime.products.plan import Sheet, title_of
from sccm.runtime.products.site import Site

PAGE = Path(__file__).parent / "page"
MOST_ROWS = 2400  # faces of 1528 pixels, which phones cope with
CANDIDATES = 8
BEAM_DEGREES, BLOCKED = 5.0, 0.4
APART_DEGREES = 25  # of two steps in nearly one direction, only the nearer is offered


def _is_clear(site: Site, view: int, other: int) -> bool | None:
    """Whether a view sees past the other's place; None if it has no depth that way."""
    nearness, step = read_nearness(site, view), site.poses[other].relative_to(site.poses[view]).centre
    beam = nearness[ray_grid(*nearness.shape) @ step > np.cos(np.radians(BEAM_DEGREES)) * length(step)]
    return (
        bool(np.mean(beam[beam > 0] * length(step) > 1) < BLOCKED)
        if (beam > 0).sum() > 0.1 * len(beam)
        else None
    )


def _in_sight(site: Site, a: int, b: int) -> bool:
    """Depth is often missing along a baseline. A pair that matched is then given the benefit of the doubt."""
    verdicts = _is_clear(site, a, b), _is_clear(site, b, a)
    return False not in verdicts and (b in site.partners[a] or all(verdicts))


def choose_steps(site: Site) -> dict[int, list[int]]:
    """Both ways, the nearest first. Where sight does not connect the group, its links do."""
    views, centres = list(site.poses), dict(zip(site.poses, site.centres, strict=True))
    nearest = KDTree(site.centres).query(site.centres, min(CANDIDATES + 1, len(views)))[1]
    pairs = {(min(a, views[b]), max(a, views[b])) for a, row in zip(views, nearest, strict=True) for b in row}
    steps, islands = {view: list[int]() for view in views}, {view: {view} for view in views}

    def is_hidden(view: int, other: int) -> bool:
        ways = [centres[each] - centres[view] for each in (other, *steps[view])]
        return any(degrees_between(ways[0], way) < APART_DEGREES for way in ways[1:])

    for by_sight, offered in ((True, pairs), (False, set(site.links))):
        for a, b in sorted(offered, key=lambda pair: length(centres[pair[0]] - centres[pair[1]]).item()):
            joins = islands[a] is not islands[b]
            wanted = joins or (by_sight and a != b and not (is_hidden(a, b) or is_hidden(b, a)))
            if wanted and (not by_sight or _in_sight(site, a, b)):
                steps[a].append(b)
                steps[b].append(a)
                if joins:
                    small, large = sorted((islands[a], islands[b]), key=len)
                    large |= small
                    islands |= dict.fromkeys(small, large)
    return steps


def _cube(site: Site, view: int, stem: str, folder: Path) -> list[Path]:
    files, ledger = [folder / f"{stem}_{name}.jpg" for name in cube.FACES], Ledger(site, "cubes")
    if not ledger.is_fresh(view, turn := site.poses[view].rotation, files):
        pixels = site.original(view, MOST_ROWS).pixels
        for file, face in zip(files, cube.FACES.values(), strict=True):
            write_picture(file, cube.cut(pixels, face @ turn.T, cube.full_size(len(pixels))), 85)
        ledger.note(view, turn, files)
    return files


def _angles(way: Array) -> dict[str, float]:
    """Degrees to the right of the world's z, and up."""
    u, v = to_uv(way).tolist()
    return {"yaw": round(180 * u, 2), "pitch": round(-90 * v, 2)}


def _stops(site: Site, sheet: Sheet, cubes: dict[int, list[Path]]) -> list[dict[str, Any]]:
    steps, numbers = choose_steps(site), {view: at for at, view in enumerate(site.poses)}
    heights = [
        height_of(read_nearness(site, view)[::4, ::4], pose.rotation[:, 1])
        for view, pose in site.poses.items()
    ]
    drop = rigid.DOWN * np.median([height for height in heights if height] or [0.3])
    return [
        {
            "name": title_of(site.shelf.entries[view].name),
            "faces": [f"pictures/{file.name}" for file in cubes[view]],
            "plan": (sheet.at(pose.centre) / sheet.size).round(4).tolist(),
            "steps": [
                {"to": numbers[other]} | _angles(site.poses[other].centre + drop - pose.centre)
                for other in steps[view]
            ],
        }
        for view, pose in site.poses.items()
    ]


def _pannellum(stops: list[dict[str, Any]]) -> dict[str, Any]:
    kept = dict.fromkeys(("targetYaw", "targetPitch", "targetHfov"), "same")
    scenes = {
        f"view{number}": {
            "title": html.escape(stop["name"]),  # Pannellum reads its texts as HTML
            "type": "cubemap",
            "cubeMap": stop["faces"],
            "hotSpots": [
                {
                    "type": "scene",
                    "sceneId": f"view{step['to']}",
                    "text": html.escape(stops[step["to"]]["name"]),
                }
                | {"yaw": step["yaw"], "pitch": step["pitch"]}
                | kept
                for step in stop["steps"]
            ],
        }
        for number, stop in enumerate(stops)
    }
    default = {"firstScene": "view0", "autoLoad": True, "sceneFadeDuration": 400}
    return stamp("pannellum", 1) | {"default": default, "scenes": scenes}


def write_tour(site: Site, sheet: Sheet, plan: Image.Image, crew: Crew) -> None:
    """The depth maps must have been written."""
    folder, stems = site.shelf.store.claim("tour"), stems_of(site)
    cut = crew.map(lambda view: _cube(site, view, stems[view], folder / "pictures"), site.poses)
    cubes = dict(zip(site.poses, track(cut, "Cutting the tour", len(stems)), strict=True))
    keep_only(folder / "pictures", [file for files in cubes.values() for file in files])
    with atomic(folder / "plan.jpg") as scratch:
        plan.save(scratch, quality=88)
    stops = _stops(site, sheet, cubes)
    tour = stamp("tour", 1) | {"planYaw": _angles(sheet.turn[2])["yaw"], "stops": stops}
    page = (PAGE / "index.html").read_text("utf-8")
    for mark, file in (("/*STYLE*/", "tour.css"), ("/*SCRIPT*/", "tour.js")):
        page = page.replace(mark, (PAGE / file).read_text("utf-8"))
    write_json(folder / "pannellum.json", _pannellum(stops))
    write_bytes(
        folder / "index.html", page.replace("/*TOUR*/", json.dumps(tour).replace("<", "\\u003c")).encode()
    )
