"""Furniture by the kind of room. Each piece has its back at y = 0, faces -y, and returns its size."""

from collections.abc import Callable

import numpy as np

from sccm.geometry.sphere import Array
from sccm.trainer.render import props
from sccm.trainer.render.homes.finishes import MIRROR, tiles, white, wood
from sccm.trainer.render.scene import Material, Scene

Piece = Callable[[Scene], Array]


def _joinery(scene: Scene) -> Material:
    return white(scene) if scene.chance(0.45) else wood(scene) if scene.chance(0.7) else scene.plain()


def _cupboards(scene: Scene, width: float, depth: float, low: float, high: float, material: Material) -> None:
    scene.block([-width / 2, 0.02 - depth, low], [width / 2, 0, high], Material(material.colour * 0.6))
    count = max(1, round(width / 0.55))
    fronts = np.array([[((x + 0.5) / count - 0.5) * width, -depth, (low + high) / 2] for x in range(count)])
    scene.boxes(fronts, [width / count - 0.012, 0.04, high - low - 0.02], material)
    scene.boxes(fronts + np.array([0.15, -0.03, 0]), [0.02, 0.03, 0.14], Material(np.full(3, 0.3)))
    scene.boxes(
        [[x * width / 2, -depth / 2, (low + high) / 2] for x in (-1, 1)], [0.02, depth, high - low], material
    )


def _ornaments(scene: Scene, size: Array, most: int) -> None:
    for _ in range(scene.rng.integers(most + 1)):
        spot = [scene.rng.uniform(-0.4, 0.4) * size[0], -size[1] * scene.rng.uniform(0.3, 0.6), size[2]]
        with scene.placed(spot, scene.rng.normal(0, 0.5)):
            props.prop(scene, "small")


def bed(scene: Scene) -> Array:
    width, depth, height = size = scene.rng.uniform([0.9, 1.9, 0.42], [1.9, 2.1, 0.7])
    frame = _joinery(scene)
    scene.block([-width / 2, -0.07, 0], [width / 2, 0, height + scene.rng.uniform(0.2, 0.8)], frame)
    scene.block([-width / 2 + 0.04, 0.04 - depth, 0], [width / 2 - 0.04, 0, 0.25], frame)
    x, y = np.meshgrid(np.linspace(-1, 1, 16), np.linspace(-1, 1, 16))
    drape = height - 0.35 * np.maximum(abs(x), -y) ** 14 + scene.rng.normal(0, 0.008, x.shape)
    cover = white(scene) if scene.chance(0.4) else scene.any_material()
    scene.surface(
        np.dstack([np.tanh(2 * x) * width * 0.53, (np.tanh(2 * y) * 0.52 - 0.5) * depth, drape]), cover
    )
    pillows = [[side * width / 4, -0.3, height + 0.07] for side in (-1, 1)]
    scene.boxes(pillows, [width * 0.42, 0.35, 0.16], scene.any_material())
    return size


def sofa(scene: Scene) -> Array:
    width, depth, height = size = scene.rng.uniform([0.8, 0.8, 0.7], [2.8, 1, 1])
    cloth, seats = scene.any_material(), max(1, round(width / 0.8))
    scene.block([-width / 2, -depth, 0.06], [width / 2, 0, 0.3], cloth)
    scene.block([-width / 2, -0.2, 0.3], [width / 2, 0, height], cloth)
    scene.boxes(
        [[side * (width / 2 - 0.08), -depth / 2, 0.42] for side in (-1, 1)], [0.18, depth, 0.4], cloth
    )
    centres = ((np.arange(seats) + 0.5) / seats - 0.5) * (width - 0.3)
    scene.boxes(
        [[x, -depth / 2 - 0.1, 0.37] for x in centres], [(width - 0.4) / seats, depth - 0.2, 0.15], cloth
    )
    scene.boxes([[x, -0.3, 0.62] for x in centres], [0.4, 0.14, 0.36], scene.any_material())
    return size


def wardrobe(scene: Scene) -> Array:
    size = scene.rng.uniform([0.8, 0.45, 1.7], [2.6, 0.65, 2.25])
    _cupboards(scene, size[0], size[1], 0, size[2], MIRROR if scene.chance(0.08) else _joinery(scene))
    return size


def sideboard(scene: Scene) -> Array:
    size, material = scene.rng.uniform([0.45, 0.35, 0.45], [2, 0.55, 1]), _joinery(scene)
    _cupboards(scene, size[0], size[1], 0.05, size[2], material)
    scene.boxes([0, -size[1] / 2, size[2]], [size[0], size[1], 0.02], material)
    if size[0] > 1.1 and scene.chance(0.4):
        scene.boxes([0, -0.15, size[2] + 0.42], [1.1, 0.04, 0.65], Material(np.full(3, 0.08), gloss=0.1))
    _ornaments(scene, size, 3)
    return size


def counter(scene: Scene) -> Array:
    """Kitchen units, most with cupboards above."""
    size, material = scene.rng.uniform([1.2, 0.6, 0.88], [3.6, 0.64, 0.93]), _joinery(scene)
    width, depth, height = size
    _cupboards(scene, width, depth - 0.03, 0.1, height - 0.04, material)
    scene.block([-width / 2, 0.1 - depth, 0], [width / 2, 0, 0.1], Material(material.colour * 0.5))
    scene.block([-width / 2, -depth, height - 0.04], [width / 2, 0, height], scene.any_material())
    scene.block([-width / 2, -0.01, height], [width / 2, 0, 1.45], tiles(scene))
    appliance = Material(np.full(3, scene.rng.uniform(0.1, 0.8)), gloss=0.1)
    scene.boxes(
        [scene.rng.uniform(-0.25, 0.25) * width, -depth / 2, 0.5], [0.58, depth + 0.03, 0.85], appliance
    )
    if scene.chance(0.75):
        _cupboards(scene, width, 0.33, 1.45, scene.rng.uniform(2.05, 2.25), material)
    _ornaments(scene, size, 4)
    return np.array([width, depth, 2.1])


def bath(scene: Scene) -> Array:
    width, depth, height = size = scene.rng.uniform([0.9, 0.7, 0.5], [1.75, 0.8, 0.6])
    enamel = white(scene)
    scene.boxes([[0, y, height / 2] for y in (-0.04, 0.04 - depth)], [width, 0.08, height], enamel)
    scene.boxes(
        [[x * (width / 2 - 0.04), -depth / 2, height / 2] for x in (-1, 1)], [0.08, depth, height], enamel
    )
    scene.block([-width / 2, -depth, 0], [width / 2, 0, 0.12], enamel)
    scene.block([-width / 2, -0.01, 0], [width / 2, 0, 2], tiles(scene))
    return size


def basin(scene: Scene) -> Array:
    width, depth, height = size = scene.rng.uniform([0.5, 0.4, 0.8], [1.4, 0.55, 0.9])
    _cupboards(scene, width, depth, scene.rng.choice([0, 0.4]), height - 0.05, _joinery(scene))
    scene.boxes([0, -depth / 2, height - 0.025], [width, depth + 0.03, 0.05], white(scene))
    scene.lathe(
        [0, -depth / 2, height], np.array([[0.1, 0], [0.2, 0.08], [0.17, 0.08], [0, 0.01]]), white(scene)
    )
    scene.block([-width / 2, -0.02, 1.05], [width / 2, 0, scene.rng.uniform(1.7, 2.1)], MIRROR)
    return np.array([size[0], size[1], 2])


def toilet(scene: Scene) -> Array:
    enamel = white(scene)
    scene.block([-0.2, -0.18, 0.38], [0.2, 0, 0.8], enamel)
    scene.lathe([0, -0.42, 0], np.array([[0.14, 0], [0.12, 0.2], [0.22, 0.4], [0, 0.43]]), enamel)
    return np.array([0.45, 0.68, 0.8])


def radiator(scene: Scene) -> Array:
    width = scene.rng.uniform(0.5, 1.4)
    scene.boxes(
        [[x, -0.08, 0.45] for x in np.arange(-width / 2, width / 2, 0.06)], [0.04, 0.08, 0.6], white(scene)
    )
    return np.array([width, 0.13, 0.75])


def dining_set(scene: Scene) -> Array:
    width, depth = scene.rng.uniform([0.8, 0.7], [2.2, 1.05])
    top, seat = _joinery(scene), scene.any_material()
    with scene.placed([0, -depth / 2 - 0.4, 0]):
        scene.boxes([0, 0, 0.73], [width, depth, 0.04], top)
        legs = [[x * (width / 2 - 0.06), y * (depth / 2 - 0.06), 0.36] for x in (-1, 1) for y in (-1, 1)]
        scene.boxes(legs, [0.06, 0.06, 0.72], top)
        for x, side in ((x, side) for x in np.arange(0.35 - width / 2, width / 2, 0.65) for side in (-1, 1)):
            with scene.placed([x, side * (depth / 2 + 0.1), 0], scene.rng.normal(np.pi * (side < 0), 0.15)):
                scene.boxes([0, 0, 0.45], [0.42, 0.42, 0.05], seat)
                scene.boxes([0, 0.2, 0.75], [0.42, 0.03, 0.35], seat)
                scene.boxes(
                    [[a, b, 0.3] for a in (-0.19, 0.19) for b in (-0.19, 0.19)], [0.03, 0.03, 0.6], top
                )
    return np.array([width, depth + 0.8, 0.9])


def gathered(scene: Scene) -> Array:
    size = props.prop(scene, "furniture", against_wall=True)
    if size[2] < 1.1:
        _ornaments(scene, size, 2)
    return np.array([size[0], max(size[1], 0.7), size[2]])


def bookcase(scene: Scene) -> Array:
    with scene.placed([0, -0.23, 0]):
        return props.shelves(scene)


# What is built in stays in an empty home.
BUILT_IN: dict[str, tuple[Piece, ...]] = {
    "kitchen": (counter, counter, wardrobe),
    "bathroom": (basin, bath, toilet),
}
LOOSE: dict[str, tuple[Piece, ...]] = {
    "bedroom": (bed, wardrobe, sideboard, gathered, sideboard, gathered, radiator, bookcase),
    "living": (sofa, sideboard, sofa, gathered, bookcase, gathered, counter, gathered, radiator),
    "kitchen": (gathered, sideboard, gathered),
    "bathroom": (radiator,),
    "hall": (sideboard, radiator, gathered),
    "workroom": (gathered, bookcase, wardrobe, gathered, counter, sideboard, gathered),
}
FREE_STANDING: tuple[Piece, ...] = (dining_set, dining_set, sofa, gathered, gathered, sideboard)
