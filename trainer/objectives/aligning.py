"""The aligner's loss, on a window at each of its two resolutions.

The first window starts from the network's own stride-8 warp, or from planes, and the second from the first's
result, so the aligner meets the errors that it will meet in use.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from sccm.model import chart, resampling
from sccm.model.chart import channels_first, channels_last, constant, full_precision, norm, unit
from sccm.model.compact.aligner import NARROW_RADIUS, WIDE_RADIUS, Aligner, Alignment, Canvas
from sccm.model.compact.layers import blocks, enlarged
from sccm.trainer.objectives.base import Batch, weighted_mean
from sccm.trainer.objectives.terms import certainty_loss, robust, window_loss

TOLERANCE_PIXELS = 2.0
NEWTON_STEPS = 4
HIDDEN_WEIGHT = 0.1  # what B hides is still asked where it would be, which keeps the flow quiet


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
        return self._terms(start, inputs[2], truth, interest, pixel, self.aligner(self.canvas, *inputs))

    def _follow(self, values: Tensor, flow: Tensor) -> Tensor:
        at = (self.uv + flow * self.canvas.uv_per_pixel).nan_to_num()  # NaN can crash the backward pass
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
        self, start: Tensor, prior: Tensor, truth: Tensor, interest: Tensor, pixel: Tensor, found: Alignment
    ) -> tuple[dict[str, Tensor], Tensor]:
        rays, flags, normals = truth.split(3, -1)
        covisible, has_depth, known = flags.unbind(-1)
        true_flow, reachable = self._true_flow(start, rays, pixel)
        weights = covisible * reachable * interest
        at4 = _pooled(torch.cat([true_flow * weights[..., None], weights[..., None]], -1), 2)
        flow4, weights4 = at4[..., :2] / at4[..., 2:].clamp_min(1e-3), at4[..., 2]
        warp = unit(self._follow(start, found.flow))
        error = norm(warp - rays) / (TOLERANCE_PIXELS * pixel)
        lacks_depth, off_plane = (
            (normals * normals).sum(-1),
            (warp * normals).sum(-1).abs() / (TOLERANCE_PIXELS * pixel),
        )
        # Without depth, a match on its epipolar plane is as likely as its start was. Tie points alone are all right,
        # and would teach that everything is.
        likely = covisible + lacks_depth * enlarged(prior, 4.0)[..., 0]
        evident_error = error.lerp(off_plane, lacks_depth)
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
            "epipolar": 0.25 * weighted_mean(robust(4 * off_plane), lacks_depth * interest),
            "fine_certainty": 0.5
            * certainty_loss(
                found.certainty[..., 0], evident_error, likely, (known + lacks_depth) * interest
            ),
        }
        return terms, torch.cat([warp, found.certainty.sigmoid()], -1).detach()


class AlignerLoss(nn.Module):
    def __init__(self, aligner: Aligner, rows: int) -> None:
        super().__init__()
        self.rows, self.level = rows, _Level(aligner, rows)
        self.pixels = constant(torch.tensor([math.pi / rows, math.pi / (2 * rows)]))

    def forward(self, batch: Batch, warp: Tensor, certainty: Tensor) -> dict[str, Tensor]:
        state = self._into_stored_frame(warp, certainty, batch["to_stored"])
        state = state[:, None].expand(-1, batch["corner0"].shape[1], -1, -1, -1).flatten(0, 1)
        if "planar" in batch:
            planar = batch["planar"].flatten(0, 1)
            state = torch.where(planar[..., 3:] > 0, planar, state)
        terms: dict[str, Tensor] = {}
        for level in range(2):
            window, truth, normals, interest, at_infinity, epipole, corners = (
                batch[f"{name}{level}"].flatten(0, 1)
                for name in (
                    "window",
                    "fine_truth",
                    "fine_normals",
                    "interest",
                    "at_infinity",
                    "epipole",
                    "corner",
                )
            )
            around, stride = self._start_of(state, corners, level), 8 >> level
            start = _spread(around, stride // 2).contiguous()
            laid_over = _lay_over(batch[f"source{level}"], _spread(around, stride))
            cells = _pooled(around[:, 1:-1, 1:-1], 8 // stride)
            lines = channels_first(unit(cells[..., :3])), channels_first(at_infinity), epipole
            guide = resampling.guide(*lines, 8 * math.pi / (self.rows << level)).contiguous()
            inputs = window, laid_over, cells[..., 3:].contiguous(), guide
            found, state = self.level(
                inputs, start, torch.cat([truth, normals], -1), interest, self.pixels[level].clone()
            )
            terms |= {f"{name}{level}": value for name, value in found.items()}
        return terms

    def _start_of(self, state: Tensor, corners: Tensor, level: int) -> Tensor:
        """The window's part of `state`. One more cell on each side lets its edges interpolate as its middle does."""
        cells, (top, left) = (self.rows // 16) << level, (corners * 4**level).T[..., None, None]
        steps = torch.arange(-1, 2 * cells + 1, device=state.device)
        rows = (top + steps[: cells + 2, None]).clamp(0, state.shape[1] - 1)
        columns = (left + steps).clamp(0, state.shape[2] - 1)
        return state[torch.arange(len(state), device=state.device)[:, None, None], rows, columns]

    @full_precision
    def _into_stored_frame(self, warp: Tensor, certainty: Tensor, affine: Tensor) -> Tensor:
        rays = unit(warp @ affine[:, None, :3] + affine[:, None, 3:])
        return torch.cat([rays, certainty.sigmoid()], -1)


def _lay_over(images: Tensor, rays: Tensor) -> Tensor:
    """Each picture serves a run of windows."""
    runs = channels_first(rays.reshape(len(images), -1, *rays.shape[2:])).contiguous()
    return (
        channels_last(resampling.look(channels_first(images).float(), runs)).contiguous().reshape(rays.shape)
    )
