"""Buildings that repeat themselves: halls of like bays, corridors of like rooms, and flats toured room by room.

Each builder returns the areas in which cameras stand, as two corners each.
"""

import dataclasses

import numpy as np

from sccm.geometry.sphere import Array
from sccm.trainer.render import indoor, outdoor, props
from sccm.trainer.render.indoor import WALL, Decor, Door
from sccm.trainer.render.scene import Material, Scene, Vector

MOST_LIGHTS = 16
WALL_DISTANCE = 0.8  # that a tripod keeps in a hall
DOOR_WIDTH, DOOR_HEIGHT = 0.9, 2.1
Places = list[tuple[Vector, float]]


def _decor(scene: Scene, heights: tuple[float, float]) -> Decor:
    """Clean surfaces, since stains would tell the copies apart."""
    decor = indoor.choose_decor(scene, scene.rng.uniform(*heights))
    paint, floor = (dataclasses.replace(part, stain=part.stain / 4) for part in (decor.paint, decor.floor))
    return dataclasses.replace(decor, paint=paint, floor=floor, trim=scene.plain(0.05))


def _wall(scene: Scene, start: Vector, end: Vector, decor: Decor, outer: bool = False) -> None:
    assert decor.trim
    indoor.wall(scene, np.array(start), np.array(end), decor.height, [], outer, decor.paint, decor.trim)


def _strew(scene: Scene, area: Array, count: int) -> None:
    """The small differences between copies."""
    for x, y in scene.rng.uniform(area[0], area[1], (count, 2)):
        with scene.placed([x, y, 0], scene.rng.uniform(0, 6.3)):
            props.prop(scene, scene.rng.choice(["furniture", "small", "person"], p=[0.5, 0.4, 0.1]))


def _door_leaves(scene: Scene, hinges: Places) -> None:
    leaf, knob = scene.any_material(), scene.plain(0)
    with scene.repeated(hinges):
        scene.block([0, -0.02, 0], [DOOR_WIDTH, 0.02, DOOR_HEIGHT], leaf)
        scene.boxes([[DOOR_WIDTH / 2, 0, z] for z in (0.55, 1.55)], [0.6, 0.06, 0.75], leaf)
        scene.boxes([DOOR_WIDTH - 0.1, 0, 1.05], [0.13, 0.14, 0.03], knob)


def _window_bay(scene: Scene, span: float, decor: Decor) -> None:
    """Along x, with the room towards -y."""
    assert decor.trim
    rng, height = scene.rng, decor.height
    pier, jut, sill, lintel = rng.uniform([0.2, 0.08, 0.5, 0.15], [0.25 * span, 0.5, 1.2, 0.7])
    scene.boxes(
        [[x, -jut / 2, height / 2] for x in (pier / 2, span - pier / 2)], [pier, jut, height], decor.paint
    )
    indoor.opening(scene, pier, span - pier, sill, height - lintel, height, decor.paint, decor.trim)
    if scene.chance(0.6):
        ribs = [[x, -0.16, sill / 2] for x in np.arange(pier + 0.2, span - pier - 0.2, 0.08)]
        scene.boxes(ribs, [0.05, 0.12, 0.7 * sill], scene.plain(0.05))
    if scene.chance(0.4):
        with scene.placed([0, -jut, rng.uniform(1.2, 1.7)]):
            props.prop(scene, "wall", against_wall=True)


def _desks(scene: Scene, floor: Array) -> None:
    rng = scene.rng
    pitch = rng.uniform([1.3, 1.7], [2.6, 3])
    xs, ys = (np.arange(low + 1.6, high - 1, step) for (low, high), step in zip(floor.T, pitch, strict=True))
    spots: Places = [([x, y, 0], np.pi / 2) for x in xs for y in ys if scene.chance(0.93)]
    with scene.repeated(spots):
        scene.keep_out(props.table(scene) * [0.5, 0.5, 1])
        if scene.chance(0.5):
            scene.boxes([0, 0.1, 1.05], [0.55, 0.04, 0.35], Material(np.full(3, 0.12)))
    # Chairs are alike, but no two stand alike.
    chairs: Places = [
        (np.add(spot, [*rng.normal([0.65, 0], 0.1), 0]), rng.normal(-1.57, 0.3)) for spot, _ in spots
    ]
    with scene.repeated(chairs):
        seat = scene.plain(0.6)
        scene.boxes([[0, 0, 0.45], [0, 0.2, 0.75]], np.array([[0.44, 0.42, 0.05], [0.42, 0.04, 0.3]]), seat)
        legs = [[x, y, 0.22] for x in (-0.19, 0.19) for y in (-0.18, 0.2)]
        scene.boxes(legs, [0.03, 0.03, 0.45], scene.plain(0))


def _bays(scene: Scene) -> list[Array]:
    """A lecture room, office or canteen. Only its ends and what lies about are sure to be unlike."""
    rng, decor = scene.rng, _decor(scene, (2.7, 4.2))
    count, (span, depth) = int(rng.integers(3, 6)), rng.uniform([2.2, 5], [3.8, 8.5])
    length = count * span
    floor = np.array([[0, 0], [length, depth]])
    along: Places = [([bay * span, 0, 0], 0) for bay in range(count)]
    near_side: Places = [([bay * span + span, 0, 0], np.pi) for bay in range(count)]
    far_side: Places = [([bay * span, depth, 0], 0) for bay in range(count)]
    scene.block([0, 0, -0.1], [length, depth, 0], decor.floor)
    with scene.repeated(along):
        indoor.ceiling(scene, np.array([[0, 0], [span, depth]]), decor.height, decor.warm)
        if scene.chance(0.35):
            scene.cylinder([0, rng.uniform(0.6, 0.9) * depth, 0], 0.22, decor.height, decor.paint)
    opposite = rng.choice(["windows", "repeated", "own"], p=[0.25, 0.3, 0.45])
    with scene.repeated(far_side + near_side * bool(opposite == "windows")):
        _window_bay(scene, span, decor)
    if opposite == "repeated":
        with scene.repeated(near_side):
            _wall(scene, [0, 0], [span, 0], decor)
    elif opposite == "own":
        _wall(scene, [length, 0], [0, 0], decor)
    _wall(scene, [0, 0], [0, depth], decor)
    _wall(scene, [length, depth], [length, 0], decor)
    if scene.chance(0.8):
        _desks(scene, floor)
    _strew(scene, floor, int(rng.integers(1, 7)))
    return [floor + WALL_DISTANCE * np.array([[1], [-1]])]


def _corridor(scene: Scene) -> list[Array]:
    """One room and its door, on both sides of a corridor, over and over. The rooms with cameras are open."""
    rng, decor = scene.rng, _decor(scene, (2.4, 3))
    assert decor.trim
    count, (span, depth, half) = int(rng.integers(3, 6)), rng.uniform([2.8, 3.2, 0.7], [4.2, 5.5, 1.4])
    length, door = count * span, rng.uniform(0.7, span - 0.7)
    sides: Places = [([bay * span, half, 0], 0) for bay in range(count)]
    sides += [([bay * span + span, -half, 0], np.pi) for bay in range(count)]
    room, doors = np.array([[0, 0], [span, depth]]), [(np.array([door, 0]), DOOR_WIDTH)]
    with scene.repeated(sides):
        indoor.build_room(scene, room, np.array([[-1, -1], [-1, depth]]), doors, decor)
        indoor.wall(scene, room[0], np.array([span, 0]), decor.height, doors, False, decor.paint, decor.trim)
    with scene.repeated([([bay * span, 0, 0], 0) for bay in range(count)]):
        indoor.ceiling(scene, np.array([[0, -half], [span, half]]), decor.height, decor.warm)
    scene.block([0, -half, -0.1], [length, half, 0], scene.textured("surface"))
    _wall(scene, [0, -half], [0, half], decor, outer=True)
    _wall(scene, [length, half], [length, -half], decor, outer=True)
    hall, visited = np.array([[0, -half], [length, half]]), rng.permutation(len(sides))[:2]
    hinges, areas = Places(), [hall, hall, hall]
    for number, (position, angle) in enumerate(sides):
        with scene.placed(position, angle):
            scene.panel([door + 0.65, -WALL - 0.01, 1.5], 0.16, 0.12, scene.textured("picture"))
            ajar = rng.uniform(1.4, 1.9) * (number in visited or scene.chance(0.15))
            hinges.append((scene.to_world(np.array([door - DOOR_WIDTH / 2, 0, 0])), angle + ajar))
            if number in visited:
                areas.append(np.sort(scene.to_world(np.column_stack([room, [0, 0]]))[:, :2], 0))
                _strew(scene, room, int(rng.integers(1, 4)))
    _door_leaves(scene, hinges)
    _strew(scene, hall, int(rng.integers(3)))
    return areas


def _partition(scene: Scene, area: Array, doors: list[Door]) -> list[Array]:
    """Rooms of 2.5 to 6 metres, each with a way to the others."""
    size = area[1] - area[0]
    if size[axis := int(size.argmax())] < 6:
        return [area]
    first, second = area.copy(), area.copy()
    first[1, axis] = second[0, axis] = cut = area[0, axis] + size[axis] * scene.rng.uniform(0.42, 0.58)
    halves = _partition(scene, first, doors), _partition(scene, second, doors)
    for one, other in ((one, other) for one in halves[0] for other in halves[1]):
        low, high = np.maximum(one[0], other[0]), np.minimum(one[1], other[1])
        if low[axis] == high[axis] == cut and (shared := (high - low)[1 - axis]) > 1.5:
            width = min(scene.rng.choice([DOOR_WIDTH, DOOR_WIDTH, 1.3, 2]), shared - 0.5)
            slack = (shared - width - 0.4) / 2 * np.eye(2)[1 - axis]
            doors.append(((low + high) / 2 + slack * scene.rng.uniform(-1, 1), width))
    return halves[0] + halves[1]


def _tour(scene: Scene) -> list[Array]:
    """A flat in one style, with the same group of furniture in several rooms."""
    rng, decor = scene.rng, _decor(scene, (2.4, 3))
    outline, doors = np.array([[0, 0], rng.uniform([7, 4], [12, 9])]), list[Door]()
    rooms = _partition(scene, outline, doors)
    for room in rooms:
        indoor.build_room(scene, room, outline, doors, decor)
    against_outer_walls: Places = [
        ([room[:, 0].mean(), room[side, 1] + WALL * (1 - 2 * side), 0], np.pi * (1 - side))
        for room in rooms
        for side in [int(room[0, 1] > 0)]
        if room[side, 1] == outline[side, 1] and scene.chance(0.6)
    ]
    with scene.repeated(against_outer_walls):
        for x in (-0.8, 0.6):
            with scene.placed([x, 0, 0]):
                indoor.loaded_prop(scene, against_wall=True)
            with scene.placed([x, -0.03, 1.4]):
                props.prop(scene, "wall", against_wall=True)
    # Neighbours come together, so that a few views of a large flat still overlap.
    return [room for room in rooms for _ in range(rng.integers(1, 3))]


BUILDERS = {"bays": _bays, "corridor": _corridor, "tour": _tour}
MIX = ("bays", "tour", "bays", "corridor", "tour")


def build(scene: Scene, kind: str) -> list[Array]:
    rng, areas = scene.rng, BUILDERS[kind](scene)
    scene.block([-90, -90, -0.3], [90, 90, -0.2], scene.textured("ground", (2, 6)))
    for angle in rng.uniform(0, 2 * np.pi, rng.integers(5)):
        with scene.placed([8 + 45 * np.sin(angle), 45 * np.cos(angle), 0], -angle):
            outdoor.building(scene, rng.uniform(15, 40))
    kept = rng.permutation(len(scene.lights))[:MOST_LIGHTS]
    scene.lights = [scene.lights[index] for index in kept]
    return areas
