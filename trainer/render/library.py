"""The textures, models and skies that a scene draws on: gathered ones if present, else procedural."""

import functools
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from numpy.random import Generator

from sccm.geometry.sphere import Array, ray_grid, resize
from sccm.trainer.render import textures

SKY_ROWS = 512
_PROCEDURAL = {
    "ground": (textures.mottled, textures.mottled, textures.tiled),
    "surface": (textures.mottled, textures.tiled, textures.tiled, textures.striped),
    "picture": (textures.poster,),
}


@dataclass(frozen=True)
class Model:
    """A mesh in metres, z up, standing on the origin and facing -y. Its parts are runs of triangles."""

    triangles: Array
    uv: Array
    counts: Array
    colours: Array
    tiles: list[Array | None]

    @functools.cached_property
    def size(self) -> Array:
        return np.asarray(np.ptp(self.triangles.reshape(-1, 3).T.copy(), axis=1))


@functools.lru_cache(maxsize=400)
def _load_model(path: Path) -> Model:
    with np.load(path) as stored:
        names = [f"jpeg{part}" for part in range(len(stored["counts"]))]
        tiles = [cv2.imdecode(stored[n], cv2.IMREAD_COLOR_RGB) if n in stored else None for n in names]
        return Model(stored["triangles"], stored["uv"], stored["counts"], stored["colours"], tiles)


class Library:
    def __init__(self, folder: Path | None) -> None:
        self._paths: dict[str, list[Path]] = {}
        for path in sorted(folder.glob("[!.]*/*")) if folder else ():
            kind = "sky" if path.suffix == ".npy" else path.name.split("-")[0]
            self._paths.setdefault(kind, []).append(path)

    def _pick(self, rng: Generator, kind: str) -> Path | None:
        paths = self._paths.get(kind)
        return paths[rng.integers(len(paths))] if paths else None

    def texture(self, rng: Generator, kind: str) -> Array:
        """A tile of the kind `ground`, `surface` or `picture`."""
        if rng.random() < 0.72 and (path := self._pick(rng, kind)):
            return np.asarray(cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR_RGB))
        makers = _PROCEDURAL[kind]
        return makers[rng.integers(len(makers))](rng)

    def model(self, rng: Generator, role: str) -> Model | None:
        path = self._pick(rng, role)
        return _load_model(path) if path else None

    def sky(self, rng: Generator) -> Array:
        """Linear radiance as a panorama, about 1 at the median."""
        if rng.random() < 0.3 and (path := self._pick(rng, "sky")):
            photo = np.roll(np.load(path).astype(np.float32), rng.integers(1024), axis=1)
            return resize(photo, SKY_ROWS) * np.float32(0.6)
        rays = ray_grid(SKY_ROWS, 2 * SKY_ROWS)
        height = np.abs(rays[..., 1:2])
        on_cloud_layer = rays[..., ::2] / (height + np.float32(0.15)) * np.float32(rng.uniform(25, 90))
        density = textures.noise(rng, rng.uniform(1.4, 1.9), 512)
        cloud = cv2.remap(density, on_cloud_layer, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)[
            ..., None
        ]
        cover = (cloud * rng.uniform(0.3, 1.2) + rng.uniform(-1.5, 2)).clip(0, 1)
        blue = np.array([0.2, 0.4, 0.9], "f4") * rng.uniform(0.6, 1.2) + 0.45 * (1 - height) ** 3
        white = rng.uniform(0.7, 1.3) - rng.uniform(0, 0.2) * cloud
        return np.asarray((blue + (white - blue) * cover).clip(0.02), np.float32)
