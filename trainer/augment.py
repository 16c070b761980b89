"""What photographs have and renders lack: operators, masks, passers-by and real cameras."""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.random import Generator

from sccm.geometry.rigid import Pose, yaw
from sccm.geometry.sphere import Array, resize
from sccm.runtime.reading.panorama import MASK_GREY

UNMATCHABLE = -1.0  # a depth: unlike 0, which is unknown, this is known to have no match
_MIRROR = np.diag([-1.0, 1, 1])


@dataclass
class Shot:
    image: Array
    depth: Array
    pose: Pose

    def cover(self, where: Array, pixels: Array) -> None:
        """Paint over the scene where the uint8 map `where` is not zero."""
        self.image = cv2.copyTo(pixels, where, self.image)
        self.depth[cv2.resize(where, self.depth.shape[::-1], interpolation=cv2.INTER_NEAREST) > 0] = (
            UNMATCHABLE
        )

    def mask(self, where: Array) -> None:
        self.cover(where, np.full_like(self.image, MASK_GREY))

    def mirrored(self) -> "Shot":
        pose = Pose(_MIRROR @ self.pose.rotation @ _MIRROR, _MIRROR @ self.pose.translation)
        return Shot(cv2.flip(self.image, 1), cv2.flip(self.depth, 1), pose)

    def rolled(self, share: float) -> "Shot":
        """Turned to the right by about `share` of a circle, in whole pixels of the picture."""
        steps, depth = self.image.shape[1], self.depth
        if depth.shape[1] % steps:
            depth = cv2.resize(depth, self.image.shape[1::-1], interpolation=cv2.INTER_NEAREST_EXACT)
        step = int(share * steps)
        image, depth = (np.roll(part, step * part.shape[1] // steps, 1) for part in (self.image, depth))
        return Shot(image, depth, self.pose.turned(yaw(360 * step / steps)))


def _blobs(canvas: Array, rng: Generator, centre: Array, radii: Array, count: int) -> None:
    scale = np.array(canvas.shape[::-1])
    for _ in range(count):
        x, y = ((centre + rng.normal(0, 0.6, 2) * radii) * scale).astype(int).tolist()
        axes = (radii * rng.uniform(0.4, 1.1, 2) * scale).astype(int).tolist()
        for shift in (-scale[0], 0, scale[0]):
            cv2.ellipse(canvas, (x + int(shift), y), axes, 0, 0, 360, 255, -1)


def _cloth(rng: Generator, source: Array) -> Array:
    """Something to dress an intruder in: an enlarged, recoloured piece of a picture."""
    rows = len(source)
    tall = int(rows * rng.uniform(0.2, 0.6))
    top, left = rng.integers(rows - tall), rng.integers(2 * (rows - tall))
    piece = source[top : top + tall, left : left + 2 * tall][::-1, :, rng.permutation(3)]
    return resize(cv2.convertScaleAbs(piece, alpha=rng.uniform(0.15, 1.1)), rows)


def add_operator(rng: Generator, shots: list[Shot]) -> None:
    """A tripod, car roof or person that travels with the camera, sometimes masked."""
    rows, columns = shots[0].image.shape[:2]
    where = np.zeros((rows, columns), np.uint8)
    where[int(rows * rng.uniform(0.8, 0.98)) :] = 255
    if rng.random() < 0.75:
        x = rng.random()
        _blobs(where, rng, np.array([x, 0.88]), rng.uniform([0.08, 0.06], [0.22, 0.14]), 3)
        _blobs(where, rng, np.array([x, rng.uniform(0.62, 0.8)]), rng.uniform([0.025, 0.07], [0.07, 0.12]), 2)
        _blobs(where, rng, np.array([rng.random(), 0.9]), np.array([0.1, 0.07]), int(rng.integers(3)))
    cloth, masked = _cloth(rng, shots[0].image), rng.random() < 0.5
    for shot in shots:
        sway = int(rng.normal(0, 0.01) * columns) * rng.integers(2)
        if masked:
            shot.mask(np.roll(where, sway, 1))
        else:
            shot.cover(np.roll(where, sway, 1), np.roll(cloth, sway, 1))


def mask_sky(rng: Generator, shots: list[Shot]) -> None:
    """As photogrammetry's masks do. Without clouds to go by, the buildings must give the rotation."""
    reach = np.ones((rng.choice([1, 3, 5]),) * 2, np.uint8)
    misfit = cv2.dilate if rng.random() < 0.5 else cv2.erode  # a mask eats into roofs, or leaves them a halo
    for shot in shots:
        if (sky := np.isinf(shot.depth)).any():
            shot.mask(misfit(resize(sky.astype(np.uint8), len(shot.image)), reach))


def add_accidents(rng: Generator, shot: Shot) -> None:
    """Passers-by, another day's sky, and the masks and crops of one picture alone."""
    rows, columns = shot.image.shape[:2]
    if rng.random() < 0.25:
        where = np.zeros((rows, columns), np.uint8)
        for _ in range(rng.integers(1, 4)):
            size = rng.uniform(0.3, 1.5)
            _blobs(
                where, rng, np.array([rng.random(), 0.52 + 0.06 * size]), size * np.array([0.012, 0.07]), 4
            )
        shot.cover(where, _cloth(rng, shot.image))
    if rng.random() < 0.07 and (sky := np.isinf(shot.depth)).any():
        clouds = rng.uniform([120, 150, 190], [220, 230, 255]) + rng.normal(0, 12, (8, 16, 1))
        shot.cover(resize(sky.astype(np.uint8), rows), resize(clouds.clip(0, 255).astype(np.uint8), rows))
    if rng.random() < 0.07:
        where = np.full((rows, columns), 255, np.uint8)
        top, bottom, right = rng.uniform([0, 0.6, 0.55], [0.3, 1, 1.6])
        where[int(top * rows) : int(bottom * rows), : int(right * columns)] = 0
        shot.mask(where)


def photograph(rng: Generator, shots: list[Shot]) -> None:
    """One camera's tone, sharpness and noise for the pair, with each picture exposed a little differently."""
    gain, gamma = np.exp(rng.uniform(-0.9, 0.2) * (rng.random() < 0.5)), np.exp(rng.normal(0, 0.18))
    balance, saturation = rng.normal(0, 0.06, 3), rng.uniform(0.4, 1.15)
    blur, grain, apart = rng.uniform(0, 0.9), rng.uniform(0, 4), rng.choice([0.4, 1, 2])
    mixing = saturation * np.eye(3) + (1 - saturation) / 3
    if rng.random() < 0.3:
        mixing = mixing[rng.permutation(3)]
    for shot in shots:
        rows = len(shot.image)
        own_gain = gain * np.exp(balance + apart * (rng.normal(0, 0.12) + rng.normal(0, 0.03, 3)))
        curve = np.linspace(0, 1, 256)[:, None] ** (gamma * np.exp(apart * rng.normal(0, 0.07))) * own_gain
        own_mixing = np.full((3, 3), 1 / 3) if rng.random() < 0.02 else mixing
        image = cv2.LUT(
            cv2.transform(shot.image, own_mixing), (curve.clip(0, 1) * 255).astype(np.uint8)[None]
        )
        if rng.random() < 0.5:
            shading = (128 + rng.normal(0, 7 * apart, (4, 8, 1)).repeat(3, 2)).clip(60, 200).astype(np.uint8)
            image = cv2.multiply(image, resize(shading, rows), scale=1 / 128)
        if (sigma := blur + rng.exponential(0.6) * (rng.random() < 0.15)) > 0.4:
            image = cv2.GaussianBlur(image, (5, 5), sigma)
        elif rng.random() < 0.4:
            image = cv2.addWeighted(image, 1.7, cv2.GaussianBlur(image, (3, 3), 1), -0.7, 0)
        speckle = np.frombuffer(rng.bytes(image.size // 4), np.uint8).reshape(rows // 2, rows, 3)
        image = cv2.addWeighted(image, 1, np.tile(speckle, (2, 2, 1)), grain / 74, -grain * 127.5 / 74)
        if rng.random() < 0.2:
            encoded = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(35, 90))])[1]
            image = cv2.imdecode(encoded, cv2.IMREAD_COLOR)
        shot.image = image


def tone_map(rng: Generator, shot: Shot) -> None:
    """What real-estate photographs get: shadows lifted and local contrast raised, or else left very dark."""
    choice = rng.random()
    if choice < 0.35:
        surround = resize(
            cv2.GaussianBlur(resize(shot.image, 32), (0, 0), rng.uniform(0.7, 3)), len(shot.image)
        )
        flattening, gain = rng.uniform(0.2, 0.7), rng.uniform(1, 1.6)
        level = (1 - gain * (1 - flattening)) * surround.mean() + rng.uniform(0, 40)
        shot.image = cv2.addWeighted(shot.image, gain, surround, -gain * flattening, level)
    elif choice < 0.45:
        shot.image = cv2.LUT(
            shot.image, (255 * np.linspace(0, 1, 256) ** rng.uniform(1.6, 3)).astype(np.uint8)
        )


def add_tripod(rng: Generator, shot: Shot) -> None:
    """A logo, a blur or a grey mask at the nadir. The floor's depth behind it stays known."""
    rows, depth = len(shot.image), shot.depth.copy()
    where = np.zeros(shot.image.shape[:2], np.uint8)
    where[int(rows * rng.uniform(0.83, 0.98)) :] = 255
    _blobs(where, rng, np.array([rng.random(), 0.92]), np.array([0.1, 0.04]), int(rng.integers(4)))
    if rng.random() < 0.3:
        shot.mask(where)
    else:
        shot.cover(where, _cloth(rng, shot.image))
    shot.depth = depth
