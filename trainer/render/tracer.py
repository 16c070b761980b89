"""Photographing a finished scene with Embree."""

from dataclasses import dataclass

import cv2
import numpy as np

from sccm.base.errors import require
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, dot, length, look, ray_grid, resize, to_rays, unit
from sccm.trainer.render import shading
from sccm.trainer.render.cameras import UPRIGHT
from sccm.trainer.render.scene import Scene
from sccm.trainer.render.textures import noise

SHADOWED_LIGHTS = 2
CLEARANCE = 0.35
_SUBPIXELS = np.array([[0.33, 0.2], [-0.33, -0.2]], np.float32)


@dataclass(frozen=True)
class Hits:
    triangle: Array  # -1 for the sky
    distance: Array
    points: Array
    albedo: Array
    normals: Array


class Tracer:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        counts = [len(triangles) for triangles, _, _ in scene.parts]
        self._triangles = np.concatenate([triangles for triangles, _, _ in scene.parts])
        self._uv = np.concatenate(
            [np.zeros((len(part), 3, 2), "f4") if uv is None else uv for part, uv, _ in scene.parts],
            dtype="f4",
        )
        self._owners = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        stains = np.stack([noise(scene.rng, slope) for slope in (1.0, 1.25, 1.5)], -1)
        tiles, numbers, table = [(128 + 40 * stains).clip(0, 255).astype(np.uint8)], dict[int, int](), []
        for _, _, material in scene.parts:
            if material.tile is not None and id(material.tile) not in numbers:
                numbers[id(material.tile)] = len(tiles)
                tiles.append(material.tile)
            number = numbers.get(id(material.tile), -1)
            table.append([*material.colour**2, number, material.stain, material.glow, material.gloss])
        self._materials = np.array(table, np.float32)
        self._tiles = np.stack([shading.pyramid(tile) for tile in tiles])
        self._lights = np.array([np.concatenate(light) for light in scene.lights], np.float32).reshape(-1, 6)
        self._sky = scene.library.sky(scene.rng) * np.float32(scene.sky_gain)
        self._embree = require("embreex.rtcore_scene", "train").EmbreeScene()
        require("embreex.mesh_construction", "train").TriangleMesh(self._embree, self._triangles)

    def _distances(self, origins: Array, rays: Array) -> Array:
        origins = np.ascontiguousarray(np.broadcast_to(origins, rays.shape), np.float32)
        return np.asarray(self._embree.run(origins, rays.astype(np.float32), query="DISTANCE"))

    def can_stand(self, point: Array, previous: Array | None) -> bool:
        if not self._scene.is_clear(point, 0.15):
            return False
        if self._distances(point, ray_grid(8, 16).reshape(-1, 3)).min() < CLEARANCE:
            return False
        if previous is None:
            return True
        return bool(self._distances(point, unit(previous - point)[None])[0] > length(previous - point))

    def _cast(self, origins: Array, rays: Array, pixel: float) -> Hits:
        origins = np.ascontiguousarray(np.broadcast_to(origins, rays.shape), np.float32)
        found = self._embree.run(origins, rays, output=1)
        triangle = np.where(found["geomID"] < 0, -1, found["primID"]).astype(np.int32)
        distance = np.where(triangle < 0, 0, found["tfar"]).astype(np.float32)
        points = origins + rays * distance[:, None]
        albedo, normals = shading.surfaces(
            triangle,
            np.column_stack([found["u"], found["v"]]),
            points,
            rays,
            distance * np.float32(pixel),
            self._triangles,
            self._uv,
            self._owners,
            self._materials,
            self._tiles,
        )
        return Hits(triangle, distance, points, albedo, normals)

    def _property(self, hits: Hits, column: int) -> Array:
        return np.asarray(
            self._materials[:, column].take(self._owners.take(hits.triangle)) * (hits.triangle >= 0)
        )

    def _radiance(self, hits: Hits, rays: Array, lit: Array) -> Array:
        glow, ambient = self._property(hits, shading.GLOW), self._scene.ambient.astype(np.float32)
        radiance = shading.illuminate(
            hits.albedo, hits.normals, hits.points, glow, lit, self._lights, ambient
        )
        sky = np.flatnonzero(hits.triangle < 0)
        radiance[sky] = look(self._sky, rays.take(sky, 0) @ UPRIGHT.T.astype(np.float32))
        return radiance

    def _shadows(self, points: Array, rows: int) -> Array:
        """How much of each shadowing light reaches each pixel, from (h, w, 3) points of a coarser grid."""
        lit = np.ones((*points.shape[:2], SHADOWED_LIGHTS), np.float32)
        flat = points.reshape(-1, 3)
        for index, light in enumerate(self._lights[:SHADOWED_LIGHTS, :3]):
            distance = length(light - flat)
            free = self._distances(flat, (light - flat) / distance[:, None]) > distance
            lit[..., index] = free.reshape(lit.shape[:2])
        return resize(cv2.blur(lit, (2, 2), anchor=(0, 0)), rows).reshape(-1, SHADOWED_LIGHTS)

    def _reflections(self, hits: Hits, rays: Array, chosen: Array, rows: int) -> Array:
        """The glossy part of each pixel's radiance, traced at the (h, w) `chosen` pixels only."""
        gloss = self._property(hits, shading.GLOSS)
        shiny = gloss[chosen] > 0
        at = chosen[shiny]
        normals, cosine = hits.normals[at], -dot(hits.normals[at], rays[at])[:, None]
        mirrored = rays[at] + 2 * cosine * normals
        bounced = self._cast(hits.points[at] + 0.01 * normals, mirrored, 4 * np.pi / rows)
        seen = self._radiance(bounced, mirrored, np.ones((len(at), SHADOWED_LIGHTS), np.float32))
        picture = np.zeros((*chosen.shape, 3), np.float32)
        picture[shiny] = seen * (0.4 + 2.5 * (1 - cosine) ** 3)
        return np.asarray(resize(cv2.blur(picture, (3, 3)), rows).reshape(-1, 3) * gloss[:, None])

    def photograph(self, pose: Pose, rows: int) -> tuple[Array, Array]:
        """An (H, 2H, 3) uint8 picture and the radial depth at each pixel's centre, infinite in the sky."""
        shape, pixel = (rows, 2 * rows), np.pi / rows
        rotation, centre = pose.rotation.astype(np.float32), pose.centre.astype(np.float32)
        rays = ray_grid(*shape).reshape(-1, 3) @ rotation
        hits = self._cast(centre, rays, pixel)
        coarse = np.arange(len(rays)).reshape(shape)[1::3, 1::3]
        lit = self._shadows(hits.points[coarse] + 0.02 * hits.normals[coarse], rows)
        radiance = self._radiance(hits, rays, lit)

        # Two more rays smooth each outline.
        owners = np.where(hits.triangle < 0, -1, self._owners.take(hits.triangle)).reshape(shape).astype("f4")
        outline = np.flatnonzero(cv2.Laplacian(owners, cv2.CV_32F))
        cells = np.column_stack([outline % shape[1], outline // shape[1]]).astype(np.float32) + 0.5
        total = radiance[outline].clip(0, 2)
        for offset in _SUBPIXELS:
            extra = to_rays((cells + offset) / np.array([rows, rows / 2], np.float32) - 1) @ rotation
            total += self._radiance(self._cast(centre, extra, pixel), extra, lit[outline]).clip(0, 2)
        radiance[outline] = total / (1 + len(_SUBPIXELS))

        if self._materials[:, shading.GLOSS].any():
            radiance += self._reflections(hits, rays, coarse, rows)
        depth = np.where(hits.triangle < 0, np.float32(np.inf), hits.distance)
        return _develop(radiance.reshape(*shape, 3)), depth.reshape(shape)


def _develop(radiance: Array) -> Array:
    """Automatic exposure, a little bloom and a shoulder in the highlights."""
    rows = len(radiance)
    small = resize(radiance, max(rows // 8, 4))
    gain = np.float32(0.36 / (small[len(small) // 6 : -len(small) // 6].clip(0, 1.5).mean() + 0.03))
    bloom = resize(cv2.GaussianBlur((small * gain - 1).clip(0, 4), (0, 0), 1.0), rows)
    exposed = cv2.addWeighted(radiance, float(gain), bloom, 0.15, 0)
    return np.asarray(cv2.convertScaleAbs(np.sqrt(np.abs(exposed / (0.8 + 0.45 * exposed))), alpha=255))
