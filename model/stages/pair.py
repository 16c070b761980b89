"""The whole matcher as one module: two batches of pictures in, the warp and its certainty out."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.base.errors import InputError
from sccm.base.spec import START_STRIDE
from sccm.model import resampling
from sccm.model.chart import channels_last, sides, wrap
from sccm.model.resampling import shrunk, unit
from sccm.model.stages.coarse import checked
from sccm.model.stages.posing import FitPose
from sccm.model.stages.tensors import RayMap, picture_maps, warp_maps, warp_tensors

ZOOM = 1.5
LINE_DEGREES = 0.7  # a match this far from its epipolar line has half the merit
LEAD = 0.03  # of merit, by which the second pass must be better over a few cells


class DenseMatch(NamedTuple):
    warp: Tensor  # (N, H, 2H, 2): for each cell of A, its (u, v) in B
    certainty: Tensor  # (N, H, 2H)


def _zoom(axis: Tensor, factor: float) -> Tensor:
    """As `sccm.geometry.zoom.zoom_map`, with the shift as a fourth row."""
    cosh, sinh = (factor + 1 / factor) / 2, (factor - 1 / factor) / 2
    matrix = torch.eye(3, device=axis.device) + (cosh - 1) * axis[:, :, None] * axis[:, None]
    return torch.cat([matrix, sinh * axis[:, None]], 1)


class Pair(nn.Module):
    """One pass, made of the model's other `graphs`."""

    def __init__(self, graphs: Mapping[str, nn.Module], rows: int) -> None:
        super().__init__()
        self.graphs, self.rows = nn.ModuleDict(graphs), rows

    def _features(self, a: Tensor, b: Tensor) -> list[Tensor]:
        of_a, of_b = zip(*map(sides, self.graphs["encode"](torch.cat([a, b]))), strict=True)
        return [*of_a, *of_b]

    def _warp(self, a: Tensor, b: Tensor) -> Tensor:
        return warp_maps(*self.graphs["match"](*self._features(a, b)))

    def forward(self, image_a: Tensor, image_b: Tensor) -> DenseMatch:
        warp = self._warp(image_a.float(), image_b.float())
        uv = channels_last(torch.cat(resampling.chart_of(warp[:, :3]), 1))
        return DenseMatch(uv.clamp(-1.0, 1.0), warp[:, 3].clamp(0.0, 1.0))


class GuidedPair(Pair):
    """A pass, its pose, a second pass that the pose guides and zooms, and the aligner on the better of the two."""

    def __init__(self, graphs: Mapping[str, nn.Module], rows: int) -> None:
        super().__init__(graphs, rows)
        self.pose, self.pixels, self.cells = FitPose(rows // 4), RayMap(rows // 2), RayMap(rows // 4)
        self.starts = RayMap(rows // 2 // START_STRIDE)

    def _pass(self, a: Tensor, b: Tensor, epipole: Tensor) -> Tensor:
        a, b = channels_last(a), channels_last(b)
        return warp_maps(*self.graphs["coarse"](a, b, *self._features(a, b), epipole)[-2:])

    def _first_pass(self, a: Tensor, b: Tensor) -> Tensor:
        halves = shrunk(a, 2), shrunk(b, 2)
        if "propose" not in self.graphs:
            return self._pass(*halves, torch.zeros_like(a[:, :, 0, 0]))
        found = self.graphs["propose"](*sides(self.graphs["embed"](channels_last(torch.cat([a, b])))[0]))
        cells = self.starts().expand(a.shape[0], -1, -1, -1)
        there = resampling.interpolate(warp_maps(*found[:2]), *resampling.chart_of(cells))
        start = warp_tensors(checked(there, warp_maps(*found[2:4]), cells))
        return warp_maps(*self.graphs[f"refine{self.rows // 2}"](*map(channels_last, halves), *start))

    def _guided_pass(self, a: Tensor, b: Tensor, rotation: Tensor, translation: Tensor) -> Tensor:
        """B is given A's orientation, and each is magnified towards the other."""
        epipole = (translation[:, None] * rotation.transpose(1, 2)).sum(2)
        lens_b = (_zoom(epipole, ZOOM)[:, :, None] * rotation[:, None]).sum(3)
        shown = (
            resampling.shown(it, lens, self.pixels())
            for it, lens in ((a, _zoom(-epipole, ZOOM)), (b, lens_b))
        )
        found = self._pass(next(shown), next(shown), epipole)
        as_shown = resampling.turned(self.cells(), _zoom(-epipole, 1 / ZOOM))
        found = resampling.interpolate(found, *resampling.chart_of(as_shown))
        return torch.cat([unit(resampling.turned(unit(found[:, :3]), lens_b)), found[:, 3:]], 1)

    def _warp(self, a: Tensor, b: Tensor) -> Tensor:
        maps = picture_maps(a), picture_maps(b)
        first = self._first_pass(*maps)
        rotation, translation = self.pose(first)
        second = self._guided_pass(*maps, rotation, translation)
        at_infinity = resampling.turned(self.cells(), rotation.transpose(1, 2))
        normals = unit(resampling.cross(translation[..., None, None], at_infinity)) / math.radians(
            LINE_DEGREES
        )
        merits = [warp[:, 3:] / (1 + resampling.dot(normals, warp[:, :3]) ** 2) for warp in (first, second)]
        # As a sum of shifted copies, TensorRT would compute the merits again for each, and take minutes to build that.
        lead = functional.avg_pool2d(wrap(merits[1] - merits[0], 2), 5, 1, (2, 0))
        better = torch.where(lead > LEAD, second, first)
        return resampling.enlarged(
            warp_maps(*self.graphs[f"refine{self.rows}"](a, b, *warp_tensors(better))), 2
        )


class DenseMatcher(nn.Module):
    """Takes two (N, 3, H, 2H) tensors of roughly upright RGB panoramas in 0 to 1, of any H."""

    def __init__(self, pair: Pair) -> None:
        super().__init__()
        self.pair, self.rows = pair, pair.rows

    def _prepared(self, images: Tensor, name: str) -> Tensor:
        if images.ndim != 4 or images.shape[1] != 3 or not images.is_floating_point():
            raise InputError(
                f"{name} must be (N, 3, H, 2H) floats in 0 to 1, not {images.dtype} {tuple(images.shape)}."
            )
        if abs(images.shape[3] / images.shape[2] - 2) > 0.04:
            raise InputError(
                f"{name} is {images.shape[3]}x{images.shape[2]}, and a panorama is twice as wide as high."
            )
        size = self.rows, 2 * self.rows
        return channels_last(
            255 * functional.interpolate(images.float(), size, mode="bilinear", antialias=True)
        )

    def forward(self, image_a: Tensor, image_b: Tensor) -> DenseMatch:
        a, b = self._prepared(image_a, "image_a"), self._prepared(image_b, "image_b")
        if len(a) != len(b):
            raise InputError(f"image_a has {len(a)} pictures and image_b {len(b)}. Give as many of each.")
        found: DenseMatch = self.pair(a, b)
        return found
