"""Streets, squares and parks."""

import numpy as np

from sccm.geometry.sphere import unit
from sccm.trainer.render import props, textures
from sccm.trainer.render.cameras import Roaming
from sccm.trainer.render.scene import Material, Scene

SUN_DISTANCE = 1e4


def build(scene: Scene, street_length: float | None = None) -> Roaming:
    """A street of the given length along x, or else a place of a random kind."""
    rng = scene.rng
    kind = "street" if street_length else rng.choice(["street", "square", "park"], p=[0.42, 0.43, 0.15])
    reach = (street_length or 50) / 2
    half_width = rng.uniform(3, 13) if kind == "street" else rng.uniform(12, 25)
    _daylight(scene)
    scene.block([-400 - reach, -400, -1], [400 + reach, 400, 0], scene.textured("ground", (2, 8)))
    for layer in range(int(rng.integers(3, 10) * reach / 25)):
        spot = rng.uniform([-reach, -half_width], [reach, half_width])
        with scene.placed([*spot, 0], 0 if kind == "street" else rng.uniform(0, 3.2)):
            material = scene.textured("ground" if scene.chance(0.6) else "surface", (1.5, 6))
            scene.boxes([0, 0, 0], [*rng.uniform([4, 1.5], [40, 12]), 0.01 + 0.004 * (layer % 20)], material)
    if kind == "street":
        _street(scene, reach + 30, half_width)
    else:
        for angle in rng.uniform(0, 2 * np.pi, rng.integers(5, 13) if kind == "square" else rng.integers(4)):
            distance = half_width + rng.exponential(18)
            with scene.placed(
                [distance * np.sin(angle), distance * np.cos(angle), 0], rng.normal(-angle, 0.4)
            ):
                building(scene, rng.uniform(8, 45))
    for angle in rng.uniform(0, 2 * np.pi, rng.integers(8)):
        with scene.placed([(reach + 110) * np.sin(angle), 140 * np.cos(angle), 0], -angle):
            building(scene, rng.uniform(20, 60))
    trees, fences = 45 if kind == "park" else 10, 0 if street_length else 2  # a fence could bar a walk
    _scatter(scene, reach + 8, half_width * (1 if kind == "street" else 1.4), trees, fences)
    bounds = np.array([[-reach * 0.8, 1 - half_width, 1.2], [reach * 0.8, half_width - 1, 2.6]])
    return Roaming(bounds, (1.0, 11.0))


def _daylight(scene: Scene) -> None:
    rng = scene.rng
    sunny = scene.chance(0.55)
    scene.ambient = np.array([0.92, 1, 1.12]) * (rng.uniform(0.25, 0.45) if sunny else rng.uniform(0.4, 0.6))
    sun = unit(np.array([*rng.normal(size=2), rng.uniform(0.5, 2)])) * SUN_DISTANCE
    strength = rng.uniform(0.6, 1.5) if sunny else rng.uniform(0.05, 0.2)
    # The second light stands for the sky overhead, and darkens the ground under things.
    zenith = np.array([0.1, 0.1, 1]) * SUN_DISTANCE
    scene.lights += [
        (sun, np.array([1.08, 1, 0.88]) * strength * SUN_DISTANCE**2),
        (zenith, np.full(3, 0.25 * SUN_DISTANCE**2)),
    ]


def _street(scene: Scene, reach: float, half_width: float) -> None:
    rng = scene.rng
    kerb = half_width * rng.uniform(0.5, 0.8)
    paint = Material(np.array([0.9, 0.9, rng.choice([0.9, 0.3])]), stain=0.4)
    pavement = scene.textured("surface")
    if scene.chance(0.7):
        scene.boxes([[x, 0, 0.05] for x in np.arange(-reach, reach, 6)], [3, 0.15, 0.01], paint)
    if scene.chance(0.4):
        x = rng.uniform(-15, 15)
        scene.boxes([[x, y, 0.05] for y in np.arange(-kerb, kerb, 1.0)], [3, 0.5, 0.012], paint)
    for angle in (0, np.pi):
        with scene.placed([0, 0, 0], angle):
            scene.block([-reach, kerb, 0], [reach, half_width + 1, 0.13], pavement)
            x = -reach
            while x < reach:
                width = rng.uniform(7, 30)
                with scene.placed([x + width / 2, half_width + rng.exponential(1.5), 0]):
                    building(scene, width) if scene.chance(0.8) else _fence(scene, width)
                x += width + rng.exponential(4) * scene.chance(0.4)


def _fence(scene: Scene, span: float) -> None:
    if scene.chance(0.4):
        props.railing(scene, span)
        return
    height = scene.rng.uniform(0.5, 4)
    scene.boxes([0, 0, height / 2], [span, 0.25, height], scene.textured("surface", (1.5, 5)))
    scene.boxes([0, 0, 0.2], [span + 0.05, 0.4, 0.4], scene.any_material())


def building(scene: Scene, width: float) -> None:
    """Its front runs along x on the origin and faces -y."""
    rng = scene.rng
    storey, depth = rng.uniform([2.8, 8], [4, 22])
    height = storey * int(1 + rng.gamma(2, 1.8))
    trim = Material(0.3 + 0.7 * textures.colour(rng, 0.1), stain=0.2)
    wall = scene.library.texture(rng, "surface")
    if scene.chance(0.55):
        wall = (trim.colour * 235 + 0.12 * (wall - wall.mean())).clip(0, 255).astype(np.uint8)
    tile = textures.facade(rng, wall) if scene.chance(0.85) else wall
    front = Material(np.ones(3), tile, 4 * storey, rng.uniform(0.05, 0.3), gloss=0.1 * scene.chance(0.2))
    with scene.placed([0, depth / 2, 0]):
        scene.keep_out([width, depth, height])
        if scene.chance(0.12):
            scene.cylinder([0, 0, 0], min(width, depth) / 2, height, front, 24)
            return
        scene.boxes([0, 0, height / 2], [width, depth, height], front)
        if scene.chance(0.55):
            ledges = [[0, 0, z] for z in np.arange(storey, height + 0.1, storey)]
            jut = rng.uniform(0.2, 2)
            scene.boxes(ledges, [width + jut, depth + jut, rng.uniform(0.15, 1.1)], trim)
        if scene.chance(0.4):
            piers = [
                [x, 0, height / 2] for x in np.arange(-width / 2, width / 2, storey * rng.choice([0.5, 1, 2]))
            ]
            scene.boxes(piers, [rng.uniform(0.2, 0.7), depth + rng.uniform(0.3, 2.4), height + 0.1], trim)
        if height < 11 and scene.chance(0.5):
            ridge = np.array([[-0.55 * depth, height], [0, height + depth * 0.3], [0.55 * depth, height]])
            roof = np.array([[[x, *point] for point in ridge] for x in (-width / 2, width / 2)])
            scene.surface(roof, scene.textured("surface"))
            scene.add(roof, trim)
        for _ in range(rng.integers(3)):
            size = rng.uniform([2, 3, 2], [width / 2 + 2, depth + 4, height + 2])
            centre = [rng.uniform(-0.5, 0.5) * width, 0, rng.uniform(0.6, 1) * height + 2]
            scene.boxes(centre, size, front if scene.chance(0.5) else scene.any_material())
    if scene.chance(0.3):
        columns = np.arange(1.5 - width / 2, width / 2 - 1, 2 * storey)
        balconies = [[x, -0.5, z] for x in columns for z in np.arange(storey + 0.4, height, storey)]
        if balconies:
            scene.boxes(balconies, [2.4, 1.1, 1], scene.any_material())
    for index in range(rng.integers(5)):
        wide, tall = rng.uniform([1, 0.6], [4, 2.6])
        centre = [rng.uniform(-0.4, 0.4) * width, -0.05 - 0.02 * index, tall / 2 + 2.6 * scene.chance(0.4)]
        scene.panel(centre, wide, tall, scene.textured("picture"))


def _scatter(scene: Scene, reach: float, half_width: float, trees: int, fences: int) -> None:
    rng = scene.rng
    density = reach / 33
    kinds = {
        "tree": trees,
        "bush": trees,
        "signpost": 8,
        "exterior": 8,
        "vehicle": 5,
        "person": 3,
        "fence": fences,
    }
    wanted = [kind for kind, most in kinds.items() for _ in range(int(rng.integers(most + 1) * density))]
    for kind in rng.permutation(wanted):
        spot = [*rng.uniform([-reach, -half_width], [reach, half_width]), 0.05]
        with scene.placed(spot, rng.uniform(0, 6.3)):
            if kind == "fence":
                _fence(scene, rng.uniform(3, 16))
            elif maker := {"tree": props.tree, "bush": props.bush, "signpost": props.signpost}.get(kind):
                scene.keep_out(maker(scene))
            else:
                props.prop(scene, kind)
    for x, y in rng.uniform([-reach, -half_width], [reach, half_width], (int(8 * density), 2)):
        scene.cylinder([x, y, 0], rng.uniform(0.2, 0.6), 0.055, scene.any_material())
