"""The only module that imports pycolmap."""

import zlib  # noqa: F401  # loaded after pycolmap, it makes Pillow abort when saving a PNG
from typing import Any

import numpy as np
import pycolmap

from sccm.geometry.sphere import Array, to_uv

__all__ = ["camera", "pixels_of", "pycolmap"]


def camera(width: int, height: int) -> Any:
    return pycolmap.Camera(model="EQUIRECTANGULAR", width=width, height=height, params=[width, height])


def pixels_of(rays: Array, width: int, height: int) -> Array:
    return np.asarray((to_uv(rays.astype(float)) + 1) * [width / 2, height / 2])
