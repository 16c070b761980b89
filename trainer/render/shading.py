"""The per-ray inner loops of the renderer, compiled with Numba."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import cv2
import numpy as np

from sccm.base.errors import require
from sccm.geometry.sphere import Array
from sccm.trainer.render.textures import TEXTURE_SIZE

F = TypeVar("F", bound=Callable[..., Any])
LEVELS = 8
_LEVEL_START = np.cumsum([0] + [(TEXTURE_SIZE >> level) ** 2 for level in range(LEVELS)])
# Columns of the material table, after the linear colour.
TILE, STAIN, GLOW, GLOSS = 3, 4, 5, 6


def compiled(function: F) -> F:
    return cast(F, require("numba", "train").njit(cache=True, fastmath=True, error_model="numpy")(function))


def pyramid(tile: Array) -> Array:
    """A tile and its halvings as one list of texels."""
    levels = [np.ascontiguousarray(tile)]
    for _ in range(LEVELS - 1):
        levels.append(cv2.resize(levels[-1], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
    return np.concatenate([level.reshape(-1, 3) for level in levels])


@compiled
def _texel(tiles: Array, tile: int, u: float, v: float, footprint: float) -> tuple[float, float, float]:
    """Trilinear lookup; `footprint` is the size of a pixel in tiles."""
    detail = min(max(math.log2(footprint * TEXTURE_SIZE + 1e-9), 0.0), LEVELS - 1.001)
    red = green = blue = 0.0
    for level in range(int(detail), int(detail) + (2 if detail > 0 else 1)):
        size, share = TEXTURE_SIZE >> level, (1 - abs(detail - level)) / 255
        x, y = u * size - 0.5, v * size - 0.5
        left, top = math.floor(x), math.floor(y)
        for row in range(top, top + 2):
            for column in range(left, left + 2):
                weight = share * (1 - abs(x - column)) * (1 - abs(y - row))
                at = _LEVEL_START[level] + (row & (size - 1)) * size + (column & (size - 1))
                red += weight * tiles[tile, at, 0]
                green += weight * tiles[tile, at, 1]
                blue += weight * tiles[tile, at, 2]
    return red, green, blue


@compiled
def surfaces(
    hits: Array,
    barycentric: Array,
    points: Array,
    rays: Array,
    footprints: Array,
    triangles: Array,
    uv: Array,
    owners: Array,
    materials: Array,
    tiles: Array,
) -> tuple[Array, Array]:
    """Linear albedo and the normal that faces the ray, at each hit. Tile 0 holds the stains."""
    albedo, normals = np.zeros_like(rays), np.zeros_like(rays)
    last, nx, ny, nz, density = -1, 0.0, 0.0, 0.0, 0.0
    for i in range(len(hits)):
        t = hits[i]
        if t < 0:
            continue
        du1, dv1 = uv[t, 1, 0] - uv[t, 0, 0], uv[t, 1, 1] - uv[t, 0, 1]
        du2, dv2 = uv[t, 2, 0] - uv[t, 0, 0], uv[t, 2, 1] - uv[t, 0, 1]
        if t != last:
            p = triangles[t]
            ax, ay, az = p[1, 0] - p[0, 0], p[1, 1] - p[0, 1], p[1, 2] - p[0, 2]
            bx, by, bz = p[2, 0] - p[0, 0], p[2, 1] - p[0, 1], p[2, 2] - p[0, 2]
            nx, ny, nz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
            area = math.sqrt(nx * nx + ny * ny + nz * nz) + 1e-20
            nx, ny, nz = nx / area, ny / area, nz / area
            density, last = math.sqrt(abs(du1 * dv2 - du2 * dv1) / area), t
        facing = nx * rays[i, 0] + ny * rays[i, 1] + nz * rays[i, 2]
        side = -1.0 if facing > 0 else 1.0
        normals[i, 0], normals[i, 1], normals[i, 2] = side * nx, side * ny, side * nz
        footprint, m = footprints[i] / math.sqrt(abs(facing) + 0.01), owners[t]
        red = green = blue = shade = 1.0
        if materials[m, TILE] >= 0:
            u = uv[t, 0, 0] + barycentric[i, 0] * du1 + barycentric[i, 1] * du2
            v = uv[t, 0, 1] + barycentric[i, 0] * dv1 + barycentric[i, 1] * dv2
            red, green, blue = _texel(tiles, int(materials[m, TILE]), u, v, footprint * density)
        if materials[m, STAIN] > 0:
            x, y, z = points[i, 0], points[i, 1], points[i, 2]
            u, v = (x, y) if abs(nz) > 0.7 else ((y, z) if abs(nx) > abs(ny) else (x, z))
            stain = _texel(tiles, 0, (u + 0.3 * v) / 17, (v - 0.3 * u) / 17, footprint / 17)[m % 3]
            shade = max(0.1, 1 + 5 * materials[m, STAIN] * (stain - 0.5))
        albedo[i, 0] = shade * materials[m, 0] * red * red
        albedo[i, 1] = shade * materials[m, 1] * green * green
        albedo[i, 2] = shade * materials[m, 2] * blue * blue
    return albedo, normals


@compiled
def illuminate(
    albedo: Array, normals: Array, points: Array, glow: Array, lit: Array, lights: Array, ambient: Array
) -> Array:
    """Radiance under ambient light and (n, 6) point lights, the first of which `lit` shadows."""
    radiance = np.empty_like(albedo)
    for i in range(len(albedo)):
        nx, ny, nz = normals[i, 0], normals[i, 1], normals[i, 2]
        fill = 1 + 0.18 * nz + 0.12 * nx + 0.06 * ny
        red, green, blue = ambient[0] * fill, ambient[1] * fill, ambient[2] * fill
        for k in range(len(lights)):
            x, y, z = lights[k, 0] - points[i, 0], lights[k, 1] - points[i, 1], lights[k, 2] - points[i, 2]
            squared = x * x + y * y + z * z
            power = max(0.0, nx * x + ny * y + nz * z) / (math.sqrt(squared) * (squared + 1.5) + 1e-6)
            if k < lit.shape[1]:
                power *= lit[i, k]
            red = red + power * lights[k, 3]
            green = green + power * lights[k, 4]
            blue = blue + power * lights[k, 5]
        radiance[i, 0] = albedo[i, 0] * (red + glow[i])
        radiance[i, 1] = albedo[i, 1] * (green + glow[i])
        radiance[i, 2] = albedo[i, 2] * (blue + glow[i])
    return radiance
