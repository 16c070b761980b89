"""A scene under construction: triangles, materials and lights, in metres with z up."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from sccm.geometry.sphere import Array, length, unit
from sccm.trainer.render.library import Library, Model
from sccm.trainer.render.textures import colour

Vector = Sequence[float] | Array
_QUAD = np.array([[0, 1, 2], [0, 2, 3]])
_CORNERS = np.array(list(np.ndindex(2, 2, 2))) - 0.5
_FACES = np.array([[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]])
_BOX = _CORNERS[_FACES[:, _QUAD].reshape(-1, 3)]


@dataclass(frozen=True)
class Material:
    """`colour` (sRGB) tints the tile, which repeats every `metres`. `stain` breaks up the repeats."""

    colour: Array
    tile: Array | None = None
    metres: float = 1.0
    stain: float = 0.0
    glow: float = 0.0
    gloss: float = 0.0


@dataclass
class Scene:
    rng: Generator
    library: Library
    ambient: Array = field(default_factory=lambda: np.full(3, 0.3))
    sky_gain: float = 1.0
    lights: list[tuple[Array, Array]] = field(default_factory=list)  # position, intensity; first two shadow
    parts: list[tuple[Array, Array | None, Material]] = field(default_factory=list)  # triangles, uv
    obstacles: list[Array] = field(default_factory=list)  # (2, 3) bounds that cameras stay out of
    triangle_count: int = 0
    _turn: Array = field(default_factory=lambda: np.eye(3, dtype=np.float32))
    _origin: Array = field(default_factory=lambda: np.zeros(3, np.float32))
    _copies: int = 1

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def plain(self, vivid: float = 0.25) -> Material:
        return Material(colour(self.rng, vivid), stain=self.rng.uniform(0, 0.15))

    def textured(self, kind: str, metres: tuple[float, float] = (0.8, 3), gloss: float = 0) -> Material:
        tint = self.rng.uniform(0.8, 1.15) * self.rng.uniform(0.93, 1.07, 3)
        tile = self.library.texture(self.rng, kind)
        return Material(tint, tile, self.rng.uniform(*metres), self.rng.uniform(0.03, 0.4), gloss=gloss)

    def any_material(self) -> Material:
        return self.plain() if self.chance(0.55) else self.textured("surface", (0.5, 2))

    @contextlib.contextmanager
    def placed(self, position: Vector, angle: float = 0) -> Iterator[None]:
        """Inside the block, coordinates are relative to `position`, turned by `angle` about z."""
        before = self._turn, self._origin
        cos, sin = np.cos(angle), np.sin(angle)
        self._origin = self.to_world(np.asarray(position))
        self._turn = self._turn @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]], np.float32)
        try:
            yield
        finally:
            self._turn, self._origin = before

    @contextlib.contextmanager
    def repeated(self, places: Sequence[tuple[Vector, float]], copies: int | None = None) -> Iterator[None]:
        """What is built inside the block stands at each position and angle, exactly alike.

        A block that chooses its own `places` says how many `copies` to expect.
        """
        outside = self.parts, self.obstacles, self.lights, self._turn, self._origin, self._copies
        self.parts, self.obstacles, self.lights = [], [], []
        parts, obstacles, lights = self.parts, self.obstacles, self.lights
        self._turn, self._origin = np.eye(3, dtype=np.float32), np.zeros(3, np.float32)
        self._copies *= copies or len(places)
        try:
            yield
        finally:
            self.parts, self.obstacles, self.lights, self._turn, self._origin, self._copies = outside
        for position, angle in places:
            with self.placed(position, angle):
                self.parts += [(self.to_world(triangles), uv, material) for triangles, uv, material in parts]
                self.lights += [(self.to_world(spot), power) for spot, power in lights]
                for low, high in obstacles:
                    self._bound((low + high) / 2 + _CORNERS * (high - low))

    def to_world(self, points: Array) -> Array:
        flat = points.astype(np.float32).reshape(-1, 3)
        return np.asarray(flat @ self._turn.T + self._origin).reshape(points.shape)

    def add(self, triangles: Array, material: Material, uv: Array | None = None) -> None:
        if uv is None and material.tile is not None:
            uv = _planar_uv(triangles) / material.metres
        self.parts.append((self.to_world(triangles), uv, material))
        self.triangle_count += len(triangles) * self._copies

    def boxes(self, centres: Vector | Sequence[Vector], sizes: Vector, material: Material) -> None:
        corners = _BOX * np.reshape(sizes, (-1, 1, 1, 3)) + np.reshape(np.asarray(centres), (-1, 1, 1, 3))
        self.add(corners.reshape(-1, 3, 3), material)

    def block(self, low: Vector, high: Vector, material: Material) -> None:
        self.boxes(np.add(low, high) / 2, np.subtract(high, low), material)

    def panel(self, centre: Vector, width: float, height: float, material: Material) -> None:
        """An upright rectangle facing y that shows its tile once."""
        uv = np.array([[0, 1], [1, 1], [1, 0], [0, 0.0]])
        corners = np.column_stack([(uv[:, 0] - 0.5) * width, np.zeros(4), (0.5 - uv[:, 1]) * height])
        self.add((corners + centre)[_QUAD], material, uv[_QUAD])

    def surface(self, points: Array, material: Material, uv: Array | None = None) -> None:
        """A mesh over an (n, m, 3) lattice."""
        self.add(_lattice_triangles(points), material, None if uv is None else _lattice_triangles(uv))

    def lathe(self, base: Vector, profile: Array, material: Material, sides: int = 12) -> None:
        """A solid of revolution from rows of (radius, height)."""
        angle, (radius, height) = np.linspace(0, 2 * np.pi, sides + 1)[:, None], profile.T
        points = np.stack(np.broadcast_arrays(radius * np.cos(angle), radius * np.sin(angle), height), -1)
        uv = np.stack(np.broadcast_arrays(angle * radius.max(), -height), -1) / material.metres
        self.surface(points + base, material, uv)

    def cylinder(
        self, base: Vector, radius: float, height: float, material: Material, sides: int = 12
    ) -> None:
        self.lathe(base, np.array([[0, 0], [radius, 0], [radius, height], [0, height]]), material, sides)

    def put(self, model: Model, scale: float = 1) -> None:
        repaint = self.chance(0.3)
        ends = np.cumsum(model.counts)
        for start, end, paint, tile in zip(
            ends - model.counts, ends, model.colours, model.tiles, strict=True
        ):
            if tile is None:
                material = self.plain() if repaint else Material(paint * 0.92, stain=0.05)
            else:
                material = Material(self.rng.uniform(0.85, 1.05, 3), tile)
            self.add(model.triangles[start:end] * scale, material, model.uv[start:end])

    def keep_out(self, size: Vector) -> None:
        """Mark a box standing on the current origin as solid."""
        self._bound((_CORNERS + np.array([0, 0, 0.5])) * size)

    def _bound(self, corners: Array) -> None:
        corners = self.to_world(corners)
        self.obstacles.append(np.stack([corners.min(0), corners.max(0)]))

    def is_clear(self, point: Vector, margin: float) -> bool:
        bounds = np.reshape(self.obstacles, (-1, 2, 3))
        return not ((bounds[:, 0] - margin < point) & (point < bounds[:, 1] + margin)).all(1).any()


def _lattice_triangles(points: Array) -> Array:
    quads = np.stack([points[:-1, :-1], points[1:, :-1], points[1:, 1:], points[:-1, 1:]], 2)
    return quads[:, :, _QUAD].reshape(-1, 3, points.shape[-1])


def _planar_uv(triangles: Array) -> Array:
    """Metres along each triangle's horizontal and down its slope."""
    normal = unit(np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]))
    across = np.cross([0, 0, 1], normal)
    across = unit(np.where(length(across)[:, None] < 0.3, [1, 0, 0], across))
    return np.asarray(triangles @ np.stack([across, np.cross(across, normal)], -1))
