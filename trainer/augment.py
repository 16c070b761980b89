"""A single posed panorama in NumPy, and the batched augmentations for callers that hold such ones."""

from dataclasses import dataclass

import cv2
import numpy as np
import torch
from numpy.random import Generator

from sccm.geometry.depth import FAR, depth_along
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, ray_grid
from sccm.runtime.reading.panorama import MASK_GREY
from sccm.trainer.photometry import photographed, tone_mapped
from sccm.trainer.shots import UNMATCHABLE, Shots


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

    def maps(self) -> tuple[torch.Tensor, torch.Tensor]:
        """The picture and the depth as `Shots` holds them."""
        depth, shape = np.minimum(self.depth, np.float32(FAR)), self.image.shape[:2]
        if depth.shape != shape:
            depth = depth_along(depth, ray_grid(*shape))
        return _planes(self.image), torch.from_numpy(depth[None]).float()


def _planes(image: Array) -> torch.Tensor:
    return torch.from_numpy(np.stack(cv2.split(image)))


def _image(planes: torch.Tensor) -> Array:
    return np.asarray(cv2.merge(list(planes.numpy())))


def as_group(shots: list[Shot]) -> Shots:
    pictures, depths = (torch.stack(maps)[None] for maps in zip(*map(Shot.maps, shots), strict=True))
    rotations, centres = [shot.pose.rotation for shot in shots], [shot.pose.centre for shot in shots]
    return Shots(pictures, depths, np.array([rotations]), np.array([centres]))


def first_group(shots: Shots) -> list[Shot]:
    depths = shots.depths[0, :, 0].numpy()
    return [
        Shot(_image(picture), np.where(depth > FAR / 2, np.float32(np.inf), depth), Pose.at(centre, rotation))
        for picture, depth, rotation, centre in zip(
            shots.pictures[0], depths, shots.rotations[0], shots.centres[0], strict=True
        )
    ]


def photograph(rng: Generator, shots: list[Shot]) -> None:
    """As if with one camera."""
    pictures = photographed(rng, torch.stack([_planes(shot.image) for shot in shots])[None])[0]
    for shot, picture in zip(shots, pictures, strict=True):
        shot.image = _image(picture)


def tone_map(rng: Generator, shot: Shot) -> None:
    shot.image = _image(tone_mapped(rng, _planes(shot.image)[None, None])[0, 0])
