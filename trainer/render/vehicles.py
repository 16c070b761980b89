"""What carries the camera, and so stands still in every picture: a car, or a quad bike and its rider."""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.random import Generator

from sccm.geometry.rigid import Pose, about, yaw
from sccm.geometry.sphere import Array, rotate, unit
from sccm.trainer.render import props
from sccm.trainer.render.cameras import UPRIGHT
from sccm.trainer.render.library import Library
from sccm.trainer.render.scene import Material, Scene
from sccm.trainer.render.tracer import Tracer


@dataclass(frozen=True)
class Vehicle:
    picture: Array
    depth: Array  # infinite beside it
    gloss: float
    shake: float  # degrees

    def carrying(self, rng: Generator, picture: Array, depth: Array) -> tuple[Array, Array]:
        """A view with the vehicle in front: shaken, lit anew, and mirroring what is above it."""
        turn = about(rng.normal(size=3), rng.normal(0, self.shake))
        body, near = rotate(self.picture, turn), rotate(self.depth, turn, nearest=True)
        light = cv2.resize(np.exp(rng.normal(0, 0.12, (4, 8))).astype(np.float32), near.shape[::-1])
        mirrored = cv2.blur(picture[::-1], (3, 3))
        body = ((1 - self.gloss) * light[..., None] * body + self.gloss * mirrored).clip(0, 255)
        return np.where((near < depth)[..., None], body.astype(np.uint8), picture), np.minimum(near, depth)


def _paintwork(scene: Scene) -> Material:
    return scene.textured("picture", (0.8, 2)) if scene.chance(0.3) else scene.any_material()


def _clutter(scene: Scene, reach: list[float], floor: float) -> None:
    for x, y in scene.rng.uniform(-1, 1, (scene.rng.integers(2, 8), 2)) * reach:
        with scene.placed([x + 0.2 * np.sign(x), y, floor], scene.rng.uniform(0, 6.3)):
            props.vessel(scene)


def _car(scene: Scene) -> None:
    rng = scene.rng
    drop, length, offset = rng.uniform([0.3, 1.8, -0.6], [0.9, 3.2, 0.6])
    paint, rack = _paintwork(scene), scene.plain(0.05)
    scene.boxes([0, offset, -drop - 0.25], [1.4, length, 0.5], paint)
    scene.boxes([0, offset + 0.4, -drop - 0.8], [1.75, length + 1.8, 0.6], paint)
    scene.boxes([[x, offset, -drop + 0.03] for x in (-0.62, 0.62)], [0.05, 0.9 * length, 0.06], rack)
    bars = [[0, offset + y * length, -drop + 0.07] for y in rng.uniform(-0.4, 0.4, rng.integers(1, 4))]
    scene.boxes(bars, [1.4, 0.06, 0.04], rack)
    scene.cylinder([0, 0, -drop], 0.06, drop - 0.2, rack)
    _clutter(scene, [0.4, 0.4 * length], -drop - 0.05)


def _quad(scene: Scene) -> None:
    rng = scene.rng
    drop, seat = rng.uniform([0.55, -0.75], [0.9, -0.5])
    paint, metal, jacket = _paintwork(scene), scene.plain(0.05), _paintwork(scene)
    scene.boxes([0, -0.2, -drop - 0.2], [0.7, 1.9, 0.4], paint)
    wings = [[x, y, -drop - 0.15] for x in (-0.5, 0.5) for y in (-0.9, 0.45)]
    scene.boxes(wings, [0.35, 0.6, 0.2], paint)
    scene.boxes([[0, y, -drop + 0.05] for y in np.arange(0.2, 0.8, 0.12)], [0.9, 0.025, 0.025], metal)
    scene.boxes([0, -0.1, -drop + 0.25], [0.85, 0.04, 0.04], metal)
    scene.boxes([[x, seat / 2, -drop + 0.3] for x in (-0.3, 0.3)], [0.11, -seat, 0.11], jacket)
    torso = np.array([[0.2, 0], [0.25, 0.3], [0.24, 0.55], [0.06, 0.65]])
    scene.lathe([0, seat, -drop], torso, jacket)
    turns = np.linspace(0, np.pi, 7)
    helmet = 0.15 * np.column_stack([np.sin(turns), 1 - np.cos(turns)])
    scene.lathe([0, seat, -drop + 0.6], helmet, _paintwork(scene))
    _clutter(scene, [0.2, 0.7], -drop)


def build(rng: Generator, library: Library, rows: int) -> Vehicle:
    scene = Scene(rng, library, np.full(3, 0.45))
    scene.lights.append((unit(np.array([*rng.normal(size=2), 2])) * 100, np.full(3, 7000.0)))
    is_car = scene.chance(0.5)
    (_car if is_car else _quad)(scene)
    camera = Pose.at(np.zeros(3), yaw(rng.uniform(0, 360)) @ UPRIGHT)
    gloss, shake = rng.uniform(0, 0.3 if is_car else 0.08), rng.uniform(0, 0.15 if is_car else 0.6)
    return Vehicle(*Tracer(scene).photograph(camera, rows), gloss, shake)
