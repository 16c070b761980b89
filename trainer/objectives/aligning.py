"""Supervision of the aligner, on a window at each of its two resolutions.

The first window starts from the network's own stride-8 warp, or from planes, and the second from the
first's result, or from a layer, so the aligner meets the errors that it will meet in use.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.nn import functional

from sccm.geometry import rigid, sphere
from sccm.geometry.corners import cornerness
from sccm.geometry.depth import FAR, depth_along
from sccm.geometry.guide import guide_of, sight_lines
from sccm.geometry.layer import layer_at
from sccm.geometry.planes import planar_warp, triangulate
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, ray_grid
from sccm.geometry.warp import Warp
from sccm.model import chart
from sccm.model.chart import channels_first, channels_last, constant, full_precision, norm, unit
from sccm.model.compact.aligner import NARROW_RADIUS, WIDE_RADIUS, Aligner, Alignment, Canvas
from sccm.model.compact.layers import blocks, enlarged
from sccm.trainer.augment import Shot
from sccm.trainer.config import AugmentConfig
from sccm.trainer.objectives.base import Batch, targets, weighted_mean
from sccm.trainer.objectives.terms import certainty_loss, robust, window_loss
from sccm.trainer.pairs import Example

Lens = Callable[[Array], Array]  # from the rays of A as shown to those of A as stored
TOLERANCE_PIXELS = 2.0
NEWTON_STEPS = 4
HIDDEN_WEIGHT = 0.1  # what B hides is still asked where it would be, which keeps the flow quiet
GUIDED_SHARE = 0.85
POSE_ERRORS = (0.2, 0.6, 1.6, 5), (0.1, 0.25, 0.5, 3)  # degrees, at each level; the last is a pose gone wrong
POSE_ERROR_SHARES = 0.35, 0.42, 0.2, 0.03


def _estimated_motion(rng: Generator, a: Shot, b: Shot, level: int) -> Motion | None:
    pose = b.pose.relative_to(a.pose)
    if rng.random() > GUIDED_SHARE or sphere.length(pose.translation) < 1e-6:
        return None
    error = rng.choice(POSE_ERRORS[level], p=POSE_ERROR_SHARES)
    slip = rigid.about(rng.normal(size=3), rng.normal(0, error))
    direction = sphere.unit(pose.translation) + rng.normal(0, np.radians(error), 3)
    return Motion(slip @ pose.rotation, sphere.unit(direction))


def _corner_weights(window: Array) -> Array:
    """At half the window's size. Matches are drawn at corners, which thin things and depth edges are full of."""
    return np.asarray(0.5 + 3 * cornerness(sphere.resize(window, len(window) // 2), least=1e-5))


def _layered_start(rng: Generator, cells: Array, a: Shot, b: Shot, motion: Motion) -> Array:
    """Rays and certainty of a layer at one of the farther depths of these cells, or of the whole picture."""
    depths = depth_along(a.depth, cells) if rng.random() < 0.6 else a.depth[::8, ::8]
    depths = depths[(depths > 0) & (depths < FAR)]
    baseline = sphere.length(b.pose.relative_to(a.pose).translation)
    depth = np.quantile(depths, rng.uniform(0.6, 1)) if depths.size else FAR
    layer = layer_at(cells, motion, baseline / depth * np.exp(rng.normal(0, 0.15)))
    return np.dstack([layer.rays, layer.certainty])


def choose_windows(
    rng: Generator,
    levels_a: tuple[Array, Array],
    levels_b: tuple[Array, Array],
    a: Shot,
    b: Shot,
    lens: Lens = np.asarray,
    layered: float = 0,
) -> Example:
    """Two windows of the same size in pixels. `corner` is in stride-8 cells of the level before.

    For a `layered` share, `layer` is the second window's start, with a rim of one cell. Otherwise it is zeros.
    """
    rows = len(levels_a[0])
    cells = rows // 16  # down a window
    first = np.array([round(np.clip(rng.normal(0.5, 0.3), 0, 1) * cells), rng.integers(2 * cells + 1)])
    second = rng.integers([cells // 2 + 1, cells + 1])
    example = {"corner0": first, "corner1": second}
    for level, (top, left) in enumerate((8 * first, 16 * (first + second))):
        height = rows << level
        window = np.s_[top : top + rows // 2, left : left + rows]
        rays = ray_grid(height // 2, height)[top // 2 : top // 2 + rows // 4, left // 2 : (left + rows) // 2]
        example[f"window{level}"] = np.ascontiguousarray(levels_a[level][window])
        example[f"source{level}"] = levels_b[level]
        example[f"fine_truth{level}"] = targets(lens(rays), a, b)
        example[f"interest{level}"] = _corner_weights(example[f"window{level}"])
        centres = ray_grid(height // 8, height // 4)[top // 8 :, left // 8 :][:cells, : 2 * cells]
        motion = _estimated_motion(rng, a, b, level)
        at_infinity, epipole = sight_lines(lens(centres), motion)
        example[f"at_infinity{level}"], example[f"epipole{level}"] = at_infinity.astype(np.float32), epipole
    padded = np.pad(ray_grid(height // 4, height // 2), ((1, 1), (1, 1), (0, 0)), "edge")
    around = padded[top // 4 :, left // 4 :][: 2 * cells + 2, : 4 * cells + 2]
    if motion and layered and rng.random() < layered:
        return example | {"layer": _layered_start(rng, lens(around), a, b, motion)}
    return example | {"layer": np.zeros((*around.shape[:2], 4), np.float32)}


def _misplaced(rng: Generator, matches: Array, motion: Motion) -> Array:
    """The matches of a scene whose planes are still planes, but at other depths and slants."""
    rays, spread = ray_grid(*matches.shape[:2]), rng.choice([0.1, 0.4])
    inverse_depth = triangulate(rays, matches, motion)[0]
    slant = rng.normal(0, spread * np.median(inverse_depth.clip(0)) / 2, 3)
    moved = (inverse_depth * np.exp(rng.normal(0, spread)) + rays @ slant).clip(0)
    return sphere.unit(rays @ motion.rotation.T + moved[..., None] * motion.translation)


def planar_start(
    rng: Generator, a: Shot, b: Shot, rows: int, share: float, misplaced: float = 0, lens: Lens = np.asarray
) -> Array:
    """For a share of pairs, rays and certainty of planes fitted to slightly wrong matches. Otherwise zeros.

    Unless some are `misplaced`, the aligner learns to trust planes without looking.
    """
    pose, planar = b.pose.relative_to(a.pose), None
    if rng.random() < share and sphere.length(pose.translation) > 1e-6:
        motion = Motion(pose.rotation, sphere.unit(pose.translation))
        truth = targets(ray_grid(rows, 2 * rows), a, b)
        rays = _misplaced(rng, truth[..., :3], motion) if rng.random() < misplaced else truth[..., :3]
        slip = rigid.about(rng.normal(size=3), rng.normal(0, 0.2))
        rays = sphere.unit(rays @ slip.T + rng.normal(0, np.radians(0.3), (rows, 2 * rows, 3)))
        found = Warp(rays.astype(np.float32), truth[..., 3] * rng.random((rows, 2 * rows), np.float32))
        planar = planar_warp(found, Motion(slip @ motion.rotation, slip @ motion.translation))
    if planar is None:
        return np.zeros((rows, 2 * rows, 4), np.float32)
    return np.dstack(planar.at(lens(ray_grid(rows, 2 * rows)))).astype(np.float32)


def choose_starts(
    rng: Generator, levels_a: tuple[Array, Array], lens: Lens, a: Shot, b: Shot, shares: AugmentConfig
) -> Example:
    """A pair's windows and their planar starts, stacked. They share B's pictures."""
    rows = len(levels_a[0])
    levels_b = sphere.resize(b.image, rows), b.image
    windows = [
        {"planar": planar_start(rng, a, b, rows // 8, shares.planar, shares.misplaced, lens)}
        | choose_windows(rng, levels_a, levels_b, a, b, lens, shares.layered)
        for _ in range(1 + shares.extra_windows)
    ]
    return {
        name: first if name.startswith("source") else np.stack([window[name] for window in windows])
        for name, first in windows[0].items()
    }


def _spread(around: Tensor, factor: int) -> Tensor:
    """A start's rays, finer by `factor` and without its rim."""
    return enlarged(around[..., :3], float(factor))[:, factor:-factor, factor:-factor]


def _pooled(values: Tensor, size: int) -> Tensor:
    return channels_last(functional.avg_pool2d(channels_first(values), size))


def _mixed_window_loss(logits: tuple[Tensor, ...], offsets: Tensor, weights: Tensor, radius: int) -> Tensor:
    """Against the four finer cells in each, since at a depth edge their mean offset is true of none."""
    each = tuple(part[..., None, :] for part in logits)
    return window_loss(each, offsets, blocks(weights[..., None])[..., 0], radius)


class _Level(nn.Module):
    """One run of the aligner on a window, and its loss."""

    def __init__(self, aligner: Aligner, rows: int) -> None:
        super().__init__()
        self.aligner, self.canvas = aligner, Canvas(rows // 2, rows)
        self.uv = constant(chart.uv_of(rows // 4, rows // 2).float())

    def forward(
        self, inputs: tuple[Tensor, ...], start: Tensor, truth: Tensor, interest: Tensor, pixel: Tensor
    ) -> tuple[dict[str, Tensor], Tensor]:
        return self._terms(start, truth, interest, pixel, self.aligner(self.canvas, *inputs))

    def _follow(self, values: Tensor, flow: Tensor) -> Tensor:
        at = self.uv + flow * self.canvas.uv_per_pixel
        return channels_last(
            functional.grid_sample(channels_first(values), at, padding_mode="border", align_corners=False)
        )

    def _true_flow(self, start: Tensor, rays: Tensor, pixel: Tensor) -> tuple[Tensor, Tensor]:
        """Gauss-Newton for the flow f with start(x + f) = rays(x), and where there is one."""
        padded = channels_last(functional.pad(channels_first(start), (1, 1, 1, 1), mode="replicate"))
        slopes = [padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2], padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]]
        field = torch.cat([start, slopes[0] / 4, slopes[1] / 4], -1)
        flow, here = torch.zeros_like(start[..., :2]), field
        for _ in range(NEWTON_STEPS):
            value, dx, dy = here.chunk(3, -1)
            miss, damping = (rays - value) / pixel, 0.01
            dx, dy = dx / pixel, dy / pixel
            xx, yy, xy = (dx * dx).sum(-1) + damping, (dy * dy).sum(-1) + damping, (dx * dy).sum(-1)
            gx, gy = (dx * miss).sum(-1), (dy * miss).sum(-1)
            step = torch.stack([yy * gx - xy * gy, xx * gy - xy * gx], -1) / (xx * yy - xy * xy)[..., None]
            flow = flow + step.clamp(-12, 12)
            here = self._follow(field, flow)
        return flow, (norm(unit(here[..., :3]) - rays) < 0.5 * pixel) & (flow.abs().amax(-1) < 32)

    @full_precision
    def _terms(
        self, start: Tensor, truth: Tensor, interest: Tensor, pixel: Tensor, found: Alignment
    ) -> tuple[dict[str, Tensor], Tensor]:
        rays, (covisible, has_depth, known) = truth[..., :3], truth[..., 3:].unbind(-1)
        true_flow, reachable = self._true_flow(start, rays, pixel)
        weights = covisible * reachable * interest
        at4 = _pooled(torch.cat([true_flow * weights[..., None], weights[..., None]], -1), 2)
        flow4, weights4 = at4[..., :2] / at4[..., 2:].clamp_min(1e-3), at4[..., 2]
        warp = unit(self._follow(start, found.flow))
        error = norm(warp - rays) / (TOLERANCE_PIXELS * pixel)
        asked = weights + HIDDEN_WEIGHT * (has_depth - covisible) * reachable
        left_over = blocks(true_flow) - found.wide_flow[..., None, :]
        terms = {
            "wide_window": 0.15
            * _mixed_window_loss(found.wide_logits, blocks(flow4) / 8, weights4, WIDE_RADIUS),
            "wide_flow": 0.3 * weighted_mean(robust(norm(left_over) / 2), blocks(asked[..., None])[..., 0]),
            "narrow_window": 0.15
            * _mixed_window_loss(found.narrow_logits, left_over.detach() / 4, weights, NARROW_RADIUS),
            "flow": 0.3 * weighted_mean(robust(norm(found.flow - true_flow) / 0.5), asked),
            # Where B is the closer, a pixel of flow is many in B.
            "landing": 0.25 * weighted_mean(robust(4 * error), asked),
            "fine_certainty": 0.5
            * certainty_loss(found.certainty[..., 0], error, covisible, known * interest),
        }
        return terms, torch.cat([warp, found.certainty.sigmoid()], -1).detach()


class AlignerLoss(nn.Module):
    def __init__(self, aligner: Aligner, rows: int) -> None:
        super().__init__()
        self.rows, self.level = rows, _Level(aligner, rows)

    def forward(self, batch: Batch, warp: Tensor, certainty: Tensor) -> dict[str, Tensor]:
        state = self._into_stored_frame(warp, certainty, batch["to_stored"])
        state = torch.where(batch["planar"][..., 3:] > 0, batch["planar"], state[:, None]).flatten(0, 1)
        terms: dict[str, Tensor] = {}
        for level in range(2):
            around, stride = self._start_of(batch, state, level), 8 >> level
            start = _spread(around, stride // 2).contiguous()
            laid_over = _lay_over(batch[f"source{level}"], _spread(around, stride))
            pixel = start.new_tensor(math.pi / (self.rows << level))
            cells = _pooled(around[:, 1:-1, 1:-1], 8 // stride)
            prior = cells[..., 3:].contiguous()
            window, truth, interest, at_infinity, epipole = (
                batch[f"{name}{level}"].flatten(0, 1)
                for name in ("window", "fine_truth", "interest", "at_infinity", "epipole")
            )
            guide = _guide(cells[..., :3], at_infinity, epipole, 8 * float(pixel))
            found, state = self.level((window, laid_over, prior, guide), start, truth, interest, pixel)
            terms |= {f"{name}{level}": value for name, value in found.items()}
        return terms

    def _start_of(self, batch: Batch, state: Tensor, level: int) -> Tensor:
        """The window's part of `state`. One more cell on each side lets its edges interpolate as its middle does."""
        padded = channels_last(functional.pad(channels_first(state), (1, 1, 1, 1), mode="replicate"))
        corners, cells = batch[f"corner{level}"].flatten(0, 1) << (2 * level), (self.rows // 16) << level
        around = torch.stack(
            [
                one[y : y + cells + 2, x : x + 2 * cells + 2]
                for one, (y, x) in zip(padded, corners.tolist(), strict=True)
            ]
        )
        if not level:
            return around
        layer = batch["layer"].flatten(0, 1)
        return torch.where(layer[..., 3:] > 0, layer, around)

    @full_precision
    def _into_stored_frame(self, warp: Tensor, certainty: Tensor, affine: Tensor) -> Tensor:
        rays = unit(warp @ affine[:, None, :3] + affine[:, None, 3:])
        return torch.cat([rays, certainty.sigmoid()], -1)


def _guide(start: Tensor, at_infinity: Tensor, epipole: Tensor, cell: float) -> Tensor:
    rays, far, ahead = (part.cpu().numpy() for part in (unit(start), at_infinity, epipole[:, None, None]))
    return torch.from_numpy(guide_of(rays, far, ahead, cell)).to(start.device)


@full_precision
def _lay_over(images: Tensor, rays: Tensor) -> Tensor:
    """Each picture serves a run of windows."""
    maps, at = channels_first(images).float(), chart.to_uv(rays).reshape(len(images), -1, rays.shape[2], 2)
    seen = functional.grid_sample(maps, at, padding_mode="border", align_corners=False)
    return channels_last(seen).contiguous().reshape(rays.shape)
