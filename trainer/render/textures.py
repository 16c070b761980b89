"""Procedural textures: (256, 256, 3) uint8 tiles in sRGB."""

import string

import cv2
import numpy as np
from numpy.random import Generator

from sccm.geometry.sphere import Array

TEXTURE_SIZE = 256


def colour(rng: Generator, vivid: float = 0.25) -> Array:
    """An sRGB colour in [0, 1]; most built things are near grey or warm."""
    if rng.random() < vivid:
        return rng.uniform(0.05, 0.9, 3)
    warmth = rng.normal(0.04, 0.09) * np.array([1, 0, -1.3])
    return np.asarray((rng.uniform(0.12, 0.92) * (1 + warmth + rng.normal(0, 0.02, 3))).clip(0.02, 0.95))


def noise(rng: Generator, slope: float, size: int = TEXTURE_SIZE, stretch: float = 1) -> Array:
    """Tileable noise of unit deviation whose spectrum falls as frequency^-slope."""
    frequency = np.hypot(np.fft.fftfreq(size)[:, None] * stretch, np.fft.rfftfreq(size))
    frequency[0, 0] = np.inf
    field = np.fft.irfft2(frequency**-slope * np.exp(2j * np.pi * rng.random(frequency.shape)))
    return np.asarray(field / field.std(), np.float32)


def _finish(values: Array) -> Array:
    return np.asarray(values.clip(0, 1) * 255, np.uint8)


def mottled(rng: Generator) -> Array:
    """Stone, grass, asphalt, wood grain."""
    field = noise(rng, rng.uniform(0.6, 1.6), stretch=rng.choice([1, 1, 8]))[..., None]
    return _finish(colour(rng) * (1 + field * rng.uniform(0.04, 0.25, 1) * rng.uniform(0.8, 1.2, 3)))


def tiled(rng: Generator) -> Array:
    """Tiles, bricks, planks and ceiling panels."""
    rows = int(rng.choice([2, 4, 8, 16]))
    columns = max(1, rows // int(rng.choice([1, 1, 2, 8])))
    y, x = np.indices((TEXTURE_SIZE, TEXTURE_SIZE))
    tall, wide = TEXTURE_SIZE // rows, TEXTURE_SIZE // columns
    x = (x + (y // tall % 2) * (wide // 2) * (columns < rows)) % TEXTURE_SIZE
    shade = 1 + rng.normal(0, rng.uniform(0, 0.12), (rows, columns))[y // tall, x // wide]
    shade += noise(rng, 1.1) * rng.uniform(0, 0.06)
    joint = rng.integers(1, 4)
    shade[(y % tall < joint) | (x % wide < joint)] *= rng.choice([0.4, 0.6, 0.8, 1.3])
    return _finish(colour(rng, 0.1) * shade[..., None])


def striped(rng: Generator) -> Array:
    """Blinds, cladding, warning stripes."""
    y, x = np.indices((TEXTURE_SIZE, TEXTURE_SIZE))
    along = (x, y, x + y)[rng.integers(3)]
    band = (along * rng.choice([2, 4, 8, 16]) / TEXTURE_SIZE % 1 < rng.uniform(0.1, 0.6))[..., None]
    base = colour(rng)
    return _finish(np.where(band, colour(rng, 0.5) if rng.random() < 0.4 else base * 0.7, base))


def poster(rng: Generator) -> Array:
    """Signs and pictures: shapes and lettering."""
    tile = np.full((TEXTURE_SIZE, TEXTURE_SIZE, 3), colour(rng, 0.5) * 255, np.uint8)
    for _ in range(rng.integers(3, 18)):
        ink = (colour(rng, 0.6) * 255).tolist()
        x, y = rng.integers(0, TEXTURE_SIZE, 2).tolist()
        kind = rng.integers(3)
        if kind == 0:
            cv2.circle(tile, (x, y), int(rng.integers(6, 60)), ink, -1, cv2.LINE_AA)
        elif kind == 1:
            cv2.fillPoly(
                tile, [(rng.normal(0, 40, (4, 2)) + np.array([x, y])).astype("i4")], ink, cv2.LINE_AA
            )
        else:
            word = "".join(rng.choice(list(string.ascii_letters), rng.integers(2, 9)))
            cv2.putText(tile, word, (x // 2, y), cv2.FONT_HERSHEY_SIMPLEX, rng.uniform(0.6, 2), ink, 3)
    return tile


def facade(rng: Generator, wall: Array) -> Array:
    """Four storeys of four windows on a `wall` tile, alike but for their blinds."""
    tile, cell = cv2.resize(np.tile(wall, (2, 2, 1)), wall.shape[:2], interpolation=cv2.INTER_AREA), 64
    left, top, bottom = rng.integers(0, 20), rng.integers(3, 18), rng.integers(40, 62)
    glass = rng.uniform(20, 120) * np.array([0.8, 1, rng.uniform(1, 1.3)])
    frame, panes, variety = colour(rng, 0.05) * 255, rng.integers(1, 4), rng.uniform(0, 0.5)
    for y, x in np.ndindex(4, 4):
        window = tile[y * cell + top : y * cell + bottom, x * cell + left : (x + 1) * cell - left]
        window[:] = (glass * (1 + variety * rng.uniform(-1, 1))).clip(0, 255)
        if rng.random() < variety:
            window[: rng.integers(len(window))] = rng.uniform(130, 220)
        window[[0, -1]] = frame
        window[:, np.linspace(0, window.shape[1] - 1, panes + 1).astype(int)] = frame
    return np.asarray(tile)
