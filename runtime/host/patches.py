"""Sharpening matches by sliding small patches over each other, as `sccm.model.stages.patches` explains."""

from dataclasses import dataclass

import cv2
import numpy as np

from sccm.geometry.sphere import Array, cross, to_rays, to_uv
from sccm.geometry.warp import tangents_of

RADIUS, STEPS = 4, 4
SPREAD = 2.2  # pixels. The middle counts most, since a patch often reaches over a depth edge.
MIN_CORRELATION = 0.7
STIFFNESS = 0.05  # along an edge a patch could slide anywhere, so it is held to its start
MAX_SLIDE = 3.5  # patch pixels
MAX_SINE = 0.97  # nearer to a pole, the chart is not affine across a patch
_SIDE = 2 * RADIUS + 1
_BELL = cv2.getGaussianKernel(_SIDE, SPREAD, cv2.CV_32F)
_WINDOW = np.sqrt(np.outer(_BELL, _BELL)).ravel()


@dataclass(frozen=True)
class _Place:
    """Where patches lie in a picture."""

    grey: Array
    centres: Array  # (N, 2) pixels
    axes: Array  # (N, 2, 2): picture pixels for a step along each side of the patch

    @staticmethod
    def of(grey: Array, rays: Array, sides: Array) -> "_Place":
        """`sides` is (N, 2, 3): how the ray changes with each step."""
        rows, x, z = len(grey), rays[:, :1], rays[:, 2:]
        ring = np.maximum(x * x + z * z, 1e-3)
        axes = np.stack([(z * sides[..., 0] - x * sides[..., 2]) / ring, sides[..., 1] / np.sqrt(ring)], -1)
        centres = (to_uv(rays) + 1) * np.array([rows, rows / 2]) - 0.5
        return _Place(grey, centres.astype(np.float32), (axes * (rows / np.pi)).astype(np.float32))

    def middles(self, slide: Array) -> Array:
        return np.asarray(self.centres + np.einsum("ni,nij->nj", slide, self.axes))

    def patches(self, slide: Array, radius: int) -> Array:
        steps = np.arange(-radius, radius + 1, dtype=np.float32)
        offsets = np.stack(
            [*(part.ravel() for part in np.meshgrid(steps, steps)), np.ones(len(steps) ** 2, np.float32)]
        )
        x, y = np.concatenate([self.axes, self.middles(slide)[:, None]], 1).transpose(2, 0, 1) @ offsets
        return np.asarray(
            cv2.remap(self.grey, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP), np.float32
        )


def _normalised(patches: Array) -> tuple[Array, Array]:
    patches = (patches - (patches @ (_WINDOW * _WINDOW))[:, None]) * _WINDOW
    size = np.sqrt(np.einsum("ni,ni->n", patches, patches) + 1)[:, None]  # one level of noise
    return patches / size, size


def _slid(a: _Place, b: _Place) -> tuple[Array, Array]:
    """How far each patch must slide in B, and how well it then correlates."""
    slide = np.zeros_like(a.centres)
    wide = a.patches(slide, RADIUS + 1).reshape(-1, _SIDE + 2, _SIDE + 2)
    template, size = _normalised(wide[:, 1:-1, 1:-1].reshape(len(wide), -1))
    slopes = np.stack([wide[:, 1:-1, 2:] - wide[:, 1:-1, :-2], wide[:, 2:, 1:-1] - wide[:, :-2, 1:-1]], 1)
    slopes = slopes.reshape(len(wide), 2, -1) / (2 * size[..., None])
    slopes = (slopes - (slopes @ (_WINDOW * _WINDOW))[..., None]) * _WINDOW
    inverse = np.linalg.inv(slopes @ slopes.transpose(0, 2, 1) + STIFFNESS * np.eye(2, dtype=np.float32))
    for _ in range(STEPS):
        seen = _normalised(b.patches(slide, RADIUS))[0]
        pull = np.einsum("nki,ni->nk", slopes, template - seen) - STIFFNESS * slide / 4
        slide += np.einsum("nij,nj->ni", inverse, pull)
    return slide, np.einsum("ni,ni->n", template, seen)


def sharpened(levels: list[tuple[Array, Array]], sides_b: Array, rays_a: Array, rays_b: Array) -> Array:
    sides_a = tangents_of(rays_a)
    growth = np.sqrt(np.linalg.norm(cross(sides_b[:, 0], sides_b[:, 1]), axis=-1)).clip(0.3, 3)
    usable = np.maximum(np.abs(rays_a[:, 1]), np.abs(rays_b[:, 1])) < MAX_SINE
    for grey_a, grey_b in levels:
        # A step is one pixel of whichever picture shows the place less sharply.
        step = (np.pi / np.minimum(len(grey_a), len(grey_b) * growth))[:, None, None]
        b = _Place.of(grey_b, rays_b, sides_b * step)
        slide, correlation = _slid(_Place.of(grey_a, rays_a, sides_a * step), b)
        found = to_rays((b.middles(slide) + 0.5) / np.array([len(grey_b), len(grey_b) / 2]) - 1)
        kept = usable & (correlation > MIN_CORRELATION) & (np.abs(slide).max(1) < MAX_SLIDE)
        rays_b = np.where(kept[:, None], found, rays_b).astype(np.float32)
    return rays_b
