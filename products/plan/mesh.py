"""A doll's house: each room's floor and walls, textured from its panoramas. Walls are seen from inside only."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from PIL import Image

from sccm.base.files import write_bytes
from sccm.geometry.sphere import Array, quick_look, unit
from sccm.products.plan.model import Floor, Room, walls_of
from sccm.sfm.reconstruction import Reconstruction

TEXELS, MOST_TEXELS, MOST_VIEWS = 110, 2048, 4  # for a camera height, and for a side
DOOR_HEIGHT = 1.33
TO_GLTF = np.array([1.0, -1.0, -1.0])  # its y is up


def _in_world(floor: Floor, places: Array, heights: Array | float) -> Array:
    return np.asarray(
        floor.unit * np.stack(np.broadcast_arrays(places.imag, floor.level - heights, places.real), -1)
    )


def _texture(group: Reconstruction, floor: Floor, room: Room, points: Array) -> Image.Image:
    """Each texel from the nearest view that sees it, though not from under its tripod."""
    colours, best = np.full(points.shape, 200, np.uint8), np.zeros(points.shape[:2], np.float32)
    views = room.views or [min(floor.spots, key=lambda view: abs(floor.spots[view] - room.corners.mean()))]
    for view in views[:: -(-len(views) // MOST_VIEWS)]:
        pose, layout, panorama = group.poses[view], group.layouts[view], group.images.panorama(view)
        local = ((points @ pose.rotation.T + pose.translation) / (group.camera_height or 1)).astype(
            np.float32
        )
        place = local @ layout.level.T @ [1j, 0, 1]
        is_hidden = np.abs(place) > 1.25 * layout.wall_distance[layout.column_of(place)] + 0.1
        merit = (
            np.where(is_hidden | (np.abs(place) < 0.4), 0.05, 1)
            / (1 + np.abs(place))
            * panorama.covers(unit(local))
        )
        colours = np.where((merit > best)[..., None], quick_look(panorama.pixels, unit(local)), colours)
        best = np.maximum(best, merit)
    Image.fromarray(colours).save(file := io.BytesIO(), "JPEG", quality=85)
    return Image.open(file)


def _triangles(shape: shapely.Geometry) -> Array:
    """(T, 3, 2), each anticlockwise."""
    triangles = shapely.orient_polygons(shapely.get_parts(shapely.constrained_delaunay_triangles(shape)))
    return np.asarray(shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3])


def _ticks(extent: float) -> Array:
    count = int(np.clip(extent * TEXELS, 4, MOST_TEXELS))
    return (np.arange(count) + 0.5) * extent / count


def _surfaces(
    group: Reconstruction, floor: Floor, room: Room
) -> Iterator[tuple[str, Array, Array, Image.Image]]:
    """A name, the triangles' corners, their places in the texture from its bottom left, and that texture."""
    left, bottom, right, top = room.polygon.bounds
    flat = _triangles(room.polygon)[:, ::-1]
    grid = left + _ticks(right - left) + 1j * (top - _ticks(top - bottom)[:, None])
    shares = (flat - [left, bottom]) / [right - left, top - bottom]
    yield (
        "floor",
        _in_world(floor, flat @ [1, 1j], 0),
        shares,
        _texture(group, floor, room, _in_world(floor, grid, 0)),
    )
    if room.is_outdoors:
        return

    along, normals = walls_of(room.corners)
    way, ring, parts = np.r_[0, np.cumsum(np.abs(along))], np.r_[room.corners, room.corners[:1]], []
    for at, (corner, normal) in enumerate(zip(room.corners, normals, strict=True)):
        wall = shapely.box(way[at], 0, way[at + 1], room.ceiling)
        for door in (door for door in floor.doors if door.kind != "shut" and door.rooms[1] is not None):
            if np.abs((ends := (np.array(door.ends) - corner) / normal).real).max() < 0.3:
                wall -= shapely.box(
                    way[at] + ends.imag.min(),
                    -1,
                    way[at] + ends.imag.max(),
                    min(DOOR_HEIGHT, room.ceiling - 0.05),
                )
        parts.append(_triangles(wall))
    flat, heights = np.concatenate(parts), room.ceiling - _ticks(room.ceiling)[:, None]
    texture = _texture(group, floor, room, _in_world(floor, np.interp(_ticks(way[-1]), way, ring), heights))
    yield (
        "walls",
        _in_world(floor, np.interp(flat[..., 0], way, ring), flat[..., 1]),
        flat / [way[-1], room.ceiling],
        texture,
    )


def _unlit(tree: dict[str, Any]) -> None:
    """The pictures are lit already."""
    tree["extensionsUsed"] = ["KHR_materials_unlit"]
    for material in tree["materials"]:
        material["extensions"] = {"KHR_materials_unlit": {}}


def write_mesh(path: Path, groups: list[Reconstruction], floors: list[Floor]) -> None:
    """The first group is in its own world, turned so that y is up. The others stand in a row beside it."""
    import trimesh

    scene, right = trimesh.Scene(), None
    for number, group in enumerate(groups):
        own = [floor for floor in floors if floor.group == number and floor.rooms]
        if not (
            across := [x * floor.unit for floor in own for room in floor.rooms for x in room.corners.imag]
        ):
            continue
        shift: float = 0.0 if right is None else right - min(across)
        right = shift + max(across) + own[0].unit
        for floor, (at, room) in [(it, each) for it in own for each in enumerate(it.rooms)]:
            for kind, corners, shares, texture in _surfaces(group, floor, room):
                material = trimesh.visual.material.PBRMaterial(
                    baseColorTexture=texture, metallicFactor=0.0, roughnessFactor=1.0
                )
                visual = trimesh.visual.TextureVisuals(shares.reshape(-1, 2), material)
                vertices = corners.reshape(-1, 3) * TO_GLTF + [shift, 0, 0]
                mesh = trimesh.Trimesh(
                    vertices, np.arange(len(vertices)).reshape(-1, 3), visual=visual, process=False
                )
                scene.add_geometry(mesh, geom_name=f"{floor.title}, {at + 1} {room.name}, {kind}")
    write_bytes(path, trimesh.exchange.gltf.export_glb(scene, tree_postprocessor=_unlit))
