"""Flats, offices, corridors and halls."""

import dataclasses
import itertools

import numpy as np

from sccm.geometry.sphere import Array
from sccm.trainer.render import props
from sccm.trainer.render.cameras import Roaming
from sccm.trainer.render.scene import Material, Scene
from sccm.trainer.render.textures import colour, tiled

Door = tuple[Array, float]  # its middle and its width
WALL = 0.07  # half the thickness: each room builds its own side
# The least and greatest width, depth and height of a flat, a corridor and a hall.
SIZES = np.array([[[3.5, 3, 2.4], [12, 9, 3.1]], [[10, 2, 2.4], [28, 4, 3.4]], [[10, 8, 3], [26, 18, 7]]])


@dataclasses.dataclass(frozen=True)
class Decor:
    """What the rooms of one building share."""

    height: float
    paint: Material
    floor: Material
    warm: Array
    trim: Material | None = None  # with one, every room has the same paint, floor and trim


def choose_decor(scene: Scene, height: float) -> Decor:
    """Sets the scene's ambient light too."""
    rng, paint = scene.rng, _paint(scene)
    floor = scene.textured("surface", (0.8, 3), rng.uniform(0.04, 0.25) * scene.chance(0.45))
    warm = np.array([1, 1, 1]) + rng.uniform(-0.05, 0.3) * np.array([0.6, 0, -1.4])
    scene.ambient, scene.sky_gain = warm * rng.uniform(0.08, 0.45), rng.choice([0.03, 1, 2.5, 4])
    return Decor(height, paint, floor, warm)


def build(scene: Scene) -> Roaming:
    rng = scene.rng
    low, high = SIZES[rng.choice(3, p=[0.72, 0.1, 0.18])]
    width, depth, height = rng.uniform(low, high)
    doors, outline = list[Door](), np.array([[0, 0], [width, depth]])
    rooms = _divide(scene, outline, doors)
    decor = choose_decor(scene, height)
    for room in rooms:
        build_room(scene, room, outline, doors, decor)
    scene.block([-60, -60, -0.3], [80, 80, -0.2], scene.textured("ground", (2, 6)))
    order = rng.permutation(len(scene.lights))
    scene.lights = [scene.lights[index] for index in order[:10]]
    scale = 1.8 if width * depth > 110 else 1
    return Roaming(np.array([[0.4, 0.4, 1.0], [width - 0.4, depth - 0.4, 2.0]]), (0.5 * scale, 3.2 * scale))


def build_room(scene: Scene, room: Array, outline: Array, doors: list[Door], decor: Decor) -> None:
    """`room` and the building's `outline` are two corners each. Only outer walls get windows."""

    def usual(share: float) -> bool:
        return decor.trim is not None or scene.chance(share)

    paint = decor.paint if usual(0.7) else _paint(scene)
    scene.block([*room[0], -0.1], [*room[1], 0], decor.floor if usual(0.7) else scene.textured("surface"))
    ceiling(scene, room, decor.height, decor.warm)
    corners = room[[[0, 0], [0, 1], [1, 1], [1, 0], [0, 0]], [0, 1]]
    trim = decor.trim or scene.plain(0.05)
    for start, end in itertools.pairwise(corners):
        outer = bool(np.isclose((start + end) / 2, outline).any())
        wall(scene, start, end, decor.height, doors, outer, paint if usual(0.85) else _paint(scene), trim)
    _furnish(scene, room, decor.height, paint)


def _paint(scene: Scene) -> Material:
    if scene.chance(0.25):
        return scene.textured("surface", (1, 3))
    pale = colour(scene.rng, 0.2) if scene.chance(0.3) else 0.65 + 0.28 * colour(scene.rng, 0.2)
    return Material(pale, stain=scene.rng.uniform(0, 0.07))


def _divide(scene: Scene, room: Array, doors: list[Door]) -> list[Array]:
    size = room[1] - room[0]
    axis = int(size.argmax())
    if size[axis] < 5.5 or scene.chance(0.4):
        return [room]
    door = room[0] + size * scene.rng.uniform(0.3, 0.7, 2)
    doors.append((door, min(scene.rng.choice([0.9, 1.0, 1.6, 2.6]), size[1 - axis] * 0.55)))
    first, second = room.copy(), room.copy()
    first[1, axis] = second[0, axis] = door[axis]
    return _divide(scene, first, doors) + _divide(scene, second, doors)


def ceiling(scene: Scene, room: Array, height: float, warm: Array) -> None:
    rng, size = scene.rng, room[1] - room[0]
    white = Material(np.full(3, rng.uniform(0.75, 0.95)), stain=0.03)
    material = Material(np.full(3, 1.2), tiled(rng), rng.uniform(2, 5)) if scene.chance(0.3) else white
    scene.block([*room[0], height], [*room[1], height + 0.1], material)
    if scene.chance(0.25):
        beams = [[x, room[:, 1].mean(), height] for x in np.arange(room[0, 0], room[1, 0], rng.uniform(1, 4))]
        scene.boxes(beams, [0.2, size[1], rng.uniform(0.2, 0.7)], scene.any_material())
    counts = np.maximum(1, (size / rng.uniform(1.8, 5)).astype(int))
    spots = room[0] + (np.array(list(np.ndindex(*counts))) + 0.5) / counts * size
    tint = warm * rng.uniform(0.85, 1.15, 3)
    lamp, extent = Material(tint.clip(0, 1), glow=rng.uniform(1, 6)), rng.uniform(0.12, [1.2, 0.6])
    is_round = scene.chance(0.5)
    for x, y in spots[:60]:
        if is_round:
            scene.cylinder([x, y, height - 0.06], extent[1] / 2, 0.06, lamp)
        else:
            scene.boxes([x, y, height - 0.02], [*extent, 0.05], lamp)
    for x, y in rng.permutation(spots)[:3]:
        power = rng.uniform(0.5, 2) * (2 + size.prod() / 9) / min(len(spots), 3) ** 0.7
        scene.lights.append((np.array([x, y, height - rng.uniform(0.4, 0.8)]), tint * power))
    for x, y in rng.uniform(room[0], room[1], (rng.integers(4), 2)):
        scene.boxes([x, y, height], [*rng.uniform(0.1, 0.7, 2), 0.06], scene.any_material())


def wall(
    scene: Scene,
    start: Array,
    end: Array,
    height: float,
    doors: list[Door],
    outer: bool,
    paint: Material,
    trim: Material,
) -> None:
    """Runs along x from `start`, with its room towards -y."""
    rng, span = scene.rng, float(np.linalg.norm(end - start))
    along = (end - start) / span
    openings = [
        ((door - start) @ along - wide / 2, (door - start) @ along + wide / 2, 0.0, 2.1)
        for door, wide in doors
        if abs((door - start) @ [along[1], -along[0]]) < 1e-6
    ]
    if outer and scene.chance(0.5):
        wide, gap, sill, head = rng.uniform([0.8, 0.4, 0.1, 2.0], [2.4, 2.5, 1.1, height - 0.2])
        openings += [(x, x + wide, sill, head) for x in np.arange(gap, span - wide - 0.2, wide + gap)]
    openings = sorted(
        (max(a, 0), min(b, span), low, top) for a, b, low, top in openings if b > 0 and a < span
    )
    with scene.placed([*start, 0], np.arctan2(along[1], along[0])):
        at = 0.0
        for left, right, sill, head in [*openings, (span, span, 0, 0)]:
            if left > at:
                scene.block([at, -WALL, 0], [left, 0, height], paint)
                scene.block([at, -WALL - 0.015, 0], [left, -WALL, 0.09], trim)
                _decorate(scene, at, left)
            if right > left:
                opening(scene, left, right, sill, head, height, paint, trim)
            at = right
        if scene.chance(0.3):
            scene.block(
                [0, -rng.uniform(0.1, 0.5), height - rng.uniform(0.08, 0.3)], [span, 0, height], paint
            )
        if scene.chance(0.25):
            x = rng.uniform(0, span)
            scene.block([x, -rng.uniform(0.2, 0.5), 0], [x + 0.45, 0, height], paint)


def opening(
    scene: Scene,
    left: float,
    right: float,
    sill: float,
    head: float,
    height: float,
    paint: Material,
    trim: Material,
) -> None:
    scene.block([left, -WALL, head], [right, 0, height], paint)
    uprights = np.linspace(left, right, 3 if sill else 2)
    scene.boxes([[x, -WALL / 2, (sill + head) / 2] for x in uprights], [0.07, 0.11, head - sill], trim)
    scene.boxes([(left + right) / 2, -WALL / 2, head], [right - left, 0.11, 0.07], trim)
    if not sill:
        return
    scene.block([left, -WALL - 0.001, 0], [right, 0, sill], paint)
    if scene.chance(0.4):
        x = np.arange(left - 0.2, left + (right - left + 0.3) * scene.rng.uniform(0.2, 1.1), 0.05)[:, None]
        folds = -0.2 + 0.045 * np.sin(np.cumsum(scene.rng.uniform(0.6, 2.2, x.shape), 0))
        cloth = np.stack(np.broadcast_arrays(x, folds, np.array([0.1, head + 0.1])), -1)
        scene.surface(cloth, scene.plain(0.4))


def _decorate(scene: Scene, left: float, right: float) -> None:
    rng, bare = scene.rng, scene.rng.uniform(0.1, 0.8)
    x = left + rng.uniform(0.4, 1)
    while x < right - 0.4:
        taken = 0.6
        if not scene.chance(bare):
            with scene.placed([x, -WALL, 0]):
                taken = loaded_prop(scene, against_wall=True)
        if not scene.chance(bare + 0.15):
            with scene.placed([x, -WALL, rng.uniform(1.0, 1.6)]):
                props.prop(scene, "wall", against_wall=True)
        elif scene.chance(0.12):
            door = scene.any_material() if scene.chance(0.6) else scene.textured("picture")
            scene.boxes([x, -WALL, 1.04], [1.0, 0.04, 2.08], scene.plain(0.05))
            scene.panel([x, -WALL - 0.025, 1], 0.86, 2, door)
        elif scene.chance(0.3):
            scene.boxes([x, -WALL, rng.choice([0.3, 1.2])], [0.1, 0.03, 0.09], scene.plain(0))
        x += taken + rng.uniform(0.1, 1.2)


def loaded_prop(scene: Scene, against_wall: bool = False) -> float:
    """A piece of furniture with things on it; returns its width."""
    width, depth, height = props.prop(scene, "furniture", against_wall)
    for _ in range(scene.rng.integers(4) if height < 1.1 else 0):
        x, y = scene.rng.uniform(-0.35, 0.35, 2) * [width, depth]
        with scene.placed([x, y - depth / 2 * against_wall, height], scene.rng.uniform(0, 6.3)):
            props.prop(scene, "small")
    return float(width)


def _furnish(scene: Scene, room: Array, height: float, paint: Material) -> None:
    rng, size = scene.rng, room[1] - room[0]

    def anywhere() -> list[float]:
        return [*(room[0] + size * rng.uniform(0.15, 0.85, 2)), 0]

    if scene.chance(0.35):
        rug = dataclasses.replace(scene.textured("picture" if scene.chance(0.4) else "surface"), stain=0.1)
        scene.boxes(anywhere(), [*rng.uniform(1, 3, 2), 0.02], rug)
    for _ in range(min(14, rng.poisson(size.prod() * rng.uniform(0.02, 0.2)))):
        with scene.placed(
            anywhere(), rng.uniform(0, 6.3) if scene.chance(0.5) else np.pi / 2 * rng.integers(4)
        ):
            if scene.chance(0.8):
                loaded_prop(scene)
            else:
                props.prop(scene, "small" if scene.chance(0.7) else "person")
    if size.min() > 4 and scene.chance(0.25) and (repeated := scene.library.model(rng, "furniture")):
        with scene.placed(anywhere()):
            for x, y in np.ndindex(3, 2):
                with scene.placed(np.array([x - 1, y, 0]) * (repeated.size + 0.3)):
                    scene.put(repeated)
                    scene.keep_out(repeated.size)
    if size.min() > 6 and scene.chance(0.6):
        gap, thick = rng.uniform([3.5, 0.3], [7, 0.7])
        for x, y in itertools.product(*(np.arange(low + gap, high - 1, gap) for low, high in room.T)):
            with scene.placed([x, y, 0]):
                scene.boxes([0, 0, height / 2], [thick, thick, height], paint)
                scene.keep_out([thick, thick, height])
    if size.min() > 4 and scene.chance(0.25):
        with scene.placed(anywhere(), np.pi / 2 * rng.integers(4)):
            scene.keep_out(
                props.stairs(scene) if scene.chance(0.5) else props.railing(scene, rng.uniform(1, 4))
            )
