"""Things that stand in scenes. Each is built on the current origin and returns its size."""

import numpy as np

from sccm.geometry.sphere import Array, unit
from sccm.trainer.render.scene import Material, Scene
from sccm.trainer.render.textures import colour

TRIANGLE_BUDGET = 170_000  # past it, light procedural props stand in for models


def table(scene: Scene) -> Array:
    width, depth, height = size = scene.rng.uniform([0.6, 0.5, 0.4], [2.2, 1.1, 0.95])
    top = scene.any_material()
    scene.boxes([0, 0, height - 0.02], [width, depth, 0.04], top)
    legs = [
        [x * (width / 2 - 0.05), y * (depth / 2 - 0.05), height / 2 - 0.02] for x in (-1, 1) for y in (-1, 1)
    ]
    scene.boxes(legs, [0.05, 0.05, height - 0.04], top if scene.chance(0.5) else scene.plain())
    return size


def shelves(scene: Scene) -> Array:
    rng = scene.rng
    width, depth, height = size = rng.uniform([0.6, 0.25, 0.9], [2.6, 0.45, 2.2])
    wood, levels = scene.any_material(), np.arange(0.05, height - 0.2, rng.uniform(0.3, 0.5))
    scene.boxes([[0, 0, z] for z in (*levels, height)], [width, depth, 0.03], wood)
    scene.boxes([[x * width / 2, 0, height / 2] for x in (-1, 1)], [0.03, depth, height], wood)
    for _ in range(7):
        sizes = rng.uniform(
            [0.03, 0.12, 0.12], [0.16, depth, 0.28], (int(2 * width * len(levels) / 2) + 1, 3)
        )
        x, z = rng.uniform(-0.45, 0.45, len(sizes)) * width, rng.choice(levels, len(sizes)) + sizes[:, 2] / 2
        scene.boxes(np.column_stack([x, 0 * x, z]), sizes, scene.plain(0.6))
    return size


def cabinet(scene: Scene) -> Array:
    width, depth, height = size = scene.rng.uniform([0.4, 0.35, 0.4], [2.4, 0.7, 2.0])
    scene.boxes([0, 0, height / 2], size, scene.any_material())
    across, up = scene.rng.integers(1, 5, 2)
    doors = np.array(
        [
            [((x + 0.5) / across - 0.5) * width, -depth / 2, (z + 0.5) / up * height]
            for x, z in np.ndindex(across, up)
        ]
    )
    scene.boxes(doors, [width / across - 0.03, 0.04, height / up - 0.03], scene.any_material())
    scene.boxes(doors, [0.1, 0.09, 0.025], scene.plain())
    return size


def vessel(scene: Scene) -> Array:
    radius, height = scene.rng.uniform([0.04, 0.08], [0.2, 0.45])
    material = scene.textured("picture", (0.3, 0.6)) if scene.chance(0.3) else scene.plain(0.6)
    if scene.chance(0.5):
        scene.boxes([0, 0, height / 4], [2 * radius, 1.5 * radius, height / 2], material)
    else:
        radii = radius * np.r_[scene.rng.uniform(0.4, 1, 4), 0]
        scene.lathe([0, 0, 0], np.column_stack([radii, np.array([0, 0.3, 0.7, 1, 1]) * height]), material)
    return np.array([2 * radius, 2 * radius, height])


def picture(scene: Scene) -> Array:
    width, height = scene.rng.uniform([0.25, 0.25], [1.6, 1.1])
    scene.boxes([0, 0, height / 2], [width + 0.06, 0.04, height + 0.06], scene.plain())
    scene.panel([0, -0.025, height / 2], width, height, scene.textured("picture"))
    return np.array([width, 0.04, height])


def foliage(scene: Scene, centre: Array, radius: float, leaves: int) -> None:
    rng = scene.rng
    green = np.array([rng.uniform(0.2, 0.5), rng.uniform(0.35, 0.6), rng.uniform(0.08, 0.25)])
    clumps = unit(rng.normal(size=(14, 3))) * rng.uniform(0.3, 0.8, (14, 1)) * [1, 1, rng.uniform(0.7, 1.4)]
    for shade in (0.55, 0.85, 1.15):
        spots = clumps[rng.integers(14, size=leaves // 3)] + rng.normal(0, 0.15, (leaves // 3, 3))
        corners = spots[:, None] + rng.normal(0, 2.2 / np.sqrt(leaves), (leaves // 3, 3, 3))
        scene.add(corners * radius + centre, Material(green * shade, stain=0.3))


def plant(scene: Scene) -> Array:
    radius = scene.rng.uniform(0.25, 0.55)
    scene.cylinder([0, 0, 0], radius / 2, 0.35, scene.plain())
    foliage(scene, np.array([0, 0, 0.3 + radius]), radius, 500)
    return np.array([2 * radius, 2 * radius, 0.3 + 2 * radius])


def tree(scene: Scene) -> Array:
    crown, trunk = scene.rng.uniform([1.2, 2], [4, 4.5])
    bark = Material(np.array([0.35, 0.28, 0.2]) * scene.rng.uniform(0.6, 1.4), stain=0.5)
    scene.cylinder([0, 0, 0], crown * 0.06, trunk + crown, bark, 7)
    foliage(scene, np.array([0, 0, trunk + crown * 0.8]), crown, 1800)
    return np.array([0.5, 0.5, trunk])


def bush(scene: Scene) -> Array:
    radius = scene.rng.uniform(0.4, 1.4)
    foliage(scene, np.array([0, 0, radius / 2]), radius, 900)
    return np.array([2 * radius, 2 * radius, 1.5 * radius])


def signpost(scene: Scene) -> Array:
    height, metal = scene.rng.uniform(2, 8), scene.plain(0.1)
    scene.cylinder([0, 0, 0], scene.rng.uniform(0.04, 0.12), height, metal, 6)
    if height > 4:
        scene.boxes([0.5, 0, height], [1.4, 0.25, 0.12], metal)
    else:
        wide, tall = scene.rng.uniform(0.5, 1.5, 2)
        scene.panel([0, -0.13, height - 0.3], wide, tall, scene.textured("picture"))
    return np.array([0.3, 0.3, height])


def car(scene: Scene) -> Array:
    scene.boxes([0, 0, 0.6], [1.7, 4.2, 0.6], Material(colour(scene.rng, 0.5), gloss=0.1))
    scene.boxes([0, 0.2, 1.15], [1.55, 2.2, 0.5], Material(np.full(3, 0.15), gloss=0.2))
    wheels = [[x, y, 0.3] for x in (-0.8, 0.8) for y in (-1.3, 1.3)]
    scene.boxes(wheels, [0.2, 0.6, 0.6], Material(np.full(3, 0.1)))
    return np.array([1.8, 4.2, 1.4])


def stairs(scene: Scene) -> Array:
    steps, width = int(scene.rng.integers(3, 13)), scene.rng.uniform(1, 3)
    heights = np.arange(1, steps + 1) * 0.18
    centres = np.column_stack([0 * heights, (np.arange(steps) - steps / 2 + 0.5) * 0.28, heights / 2])
    scene.boxes(
        centres, np.column_stack([0 * heights + width, 0 * heights + 0.28, heights]), scene.any_material()
    )
    return np.array([width, steps * 0.28, heights[-1]])


def railing(scene: Scene, span: float) -> Array:
    height, gap, bar = scene.rng.uniform([0.8, 0.15, 0.03], [2.4, 1.2, 0.1])
    material = scene.plain()
    scene.boxes(
        [[x, 0, height / 2] for x in np.arange(-span / 2, span / 2, gap)], [bar, bar, height], material
    )
    scene.boxes([[0, 0, z * height] for z in (0.15, 0.55, 1)], [span, 0.04, 0.05], material)
    return np.array([span, 0.1, height])


_STAND_INS = {
    "furniture": (table, table, shelves, cabinet, cabinet, plant),
    "small": (vessel,),
    "wall": (picture,),
    "exterior": (bush, signpost, table, stairs),
    "vehicle": (car,),
    "person": (plant,),
}


def prop(scene: Scene, role: str, against_wall: bool = False) -> Array:
    """A gathered model for the role if there is one, else a procedural one. The wall is at y = 0."""
    wanted = scene.triangle_count < TRIANGLE_BUDGET and scene.chance(0.5 if role == "wall" else 0.75)
    model = scene.library.model(scene.rng, role) if wanted else None
    if model is None or model.size.max() > (12 if role in ("vehicle", "exterior") else 3):
        makers = _STAND_INS[role]
        back = 0.02 if role == "wall" else 0.35
        with scene.placed([0, -back * against_wall, 0]):
            size = makers[scene.rng.integers(len(makers))](scene)
            scene.keep_out(size)
        return size
    with scene.placed([0, -model.size[1] / 2 * against_wall, 0]):
        scene.put(model)
        scene.keep_out(model.size)
    return model.size
