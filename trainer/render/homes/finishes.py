"""The materials of a home. Most walls are near white, and most rooms share the same few finishes."""

from dataclasses import dataclass, replace

import numpy as np

from sccm.trainer.render import textures
from sccm.trainer.render.scene import Material, Scene

MIRROR = Material(np.full(3, 0.08), gloss=2.0)


def white(scene: Scene) -> Material:
    warmth = scene.rng.normal(0.015, 0.025) * np.array([1, 0, -1.5])
    return Material((scene.rng.uniform(0.8, 0.93) * (1 + warmth)).clip(0, 0.95), stain=0.01)


def wood(scene: Scene) -> Material:
    rng = scene.rng
    grain = 215 + rng.uniform(5, 22) * textures.noise(rng, 1.1, stretch=12)
    tile = np.repeat(grain.clip(0, 255).astype(np.uint8)[..., None], 3, -1)
    shade = np.array([1, 0.72, 0.45]) ** rng.uniform(0.2, 1.5) * rng.uniform(0.3, 1)
    return Material(shade, tile, rng.uniform(0.8, 2), 0.05, gloss=0.04 * scene.chance(0.4))


def paint(scene: Scene) -> Material:
    if scene.chance(0.55):
        return white(scene)
    if scene.chance(0.15):
        return replace(scene.textured("surface", (0.5, 2)), stain=0.05)
    strength = scene.rng.uniform(0.15, 1)
    return Material(strength * textures.colour(scene.rng, 0.35) + (1 - strength) * 0.88, stain=0.015)


def tiles(scene: Scene) -> Material:
    tile = textures.tiled(scene.rng)
    tile = (tile * min(2.5, scene.rng.uniform(130, 225) / tile.mean())).clip(0, 255).astype(np.uint8)
    return Material(np.ones(3), tile, scene.rng.uniform(1, 3.5), 0.04, gloss=scene.rng.uniform(0, 0.1))


def flooring(scene: Scene) -> Material:
    rng, kind = scene.rng, scene.rng.random()
    gloss = rng.uniform(0.02, 0.16) * scene.chance(0.55)
    if kind < 0.4:
        y, x = np.indices((textures.TEXTURE_SIZE,) * 2)
        board, ends = y // 16, rng.integers(0, 256, 16)
        shade = rng.normal(205, rng.uniform(3, 22), (16, 2))[board, (x + ends[board]) % 256 // 128]
        shade += rng.uniform(3, 18) * textures.noise(rng, 1.0, stretch=10).T - 40 * (y % 16 == 0)
        planks = np.repeat((shade if scene.chance(0.5) else shade.T).clip(0, 255)[..., None], 3, -1)
        return replace(wood(scene), tile=planks.astype(np.uint8), metres=rng.uniform(1.2, 3), gloss=gloss)
    if kind < 0.6:
        return replace(tiles(scene), gloss=gloss)
    if kind < 0.8:
        return Material(textures.colour(rng, 0.1), stain=rng.uniform(0.02, 0.12), gloss=gloss / 2)
    return scene.textured("surface", (0.6, 2.5), gloss)


@dataclass(frozen=True)
class Finishes:
    wall: Material
    floor: Material
    ceiling: Material
    trim: Material  # frames and skirting
    leaf: Material
    skirting: float  # its height; 0 for none
    architrave: float  # the width of a door's frame

    @staticmethod
    def draw(scene: Scene) -> "Finishes":
        rng = scene.rng
        trim = white(scene) if scene.chance(0.62) else wood(scene) if scene.chance(0.8) else scene.plain()
        ceiling = white(scene) if scene.chance(0.82) else (tiles, wood, paint)[rng.integers(3)](scene)
        leaf = trim if scene.chance(0.75) else wood(scene)
        skirting = rng.uniform(0.05, 0.16) * scene.chance(0.8)
        return Finishes(paint(scene), flooring(scene), ceiling, trim, leaf, skirting, rng.uniform(0.03, 0.12))

    def for_room(self, scene: Scene, kind: str, variety: float) -> "Finishes":
        wall = paint(scene) if scene.chance(variety) else self.wall
        floor = flooring(scene) if scene.chance(variety) else self.floor
        if kind in ("bathroom", "kitchen") and scene.chance(0.7):
            floor = tiles(scene)
            wall = tiles(scene) if scene.chance(0.25 + 0.4 * (kind == "bathroom")) else wall
        return replace(self, wall=wall, floor=floor)
