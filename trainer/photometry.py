"""What real cameras do to pictures: tone, sharpness, noise and compression. Pictures are (G, V, 3, H, W) uint8."""

import functools

import numpy as np
import torch
from numpy.random import Generator
from scipy.fft import dct
from torch import Tensor
from torch.nn import functional

from sccm.geometry.sphere import Array
from sccm.model.resampling import blurred, shrunk
from sccm.trainer.shots import chosen, upload, write

NOISE_ROWS = 2048
MOST_VARIANCE = 2 / 3  # of a blur over three pixels


def to_bytes(values: Tensor) -> Tensor:
    """Overwrites `values`."""
    return values.add_(0.5).clamp_(0, 255).byte()


def grey_of(pictures: Tensor) -> Tensor:
    red, green, blue = pictures.chunk(3, 1)
    return (0.299 * red).add_(green, alpha=0.587).add_(blue, alpha=0.114)


def stretched(maps: Tensor, like: Tensor) -> Tensor:
    """Small maps at another's size, bilinearly. As two products, it is far quicker on a CPU."""
    down, across = (
        functional.interpolate(torch.eye(small, device=maps.device)[None], large, mode="linear")[0]
        for small, large in zip(maps.shape[2:], like.shape[-2:], strict=True)
    )
    return down.T @ (maps @ across)


def soften(values: Tensor, variances: Array) -> Tensor:
    """Blur (N, C, H, W) in place over three pixels each way. A negative variance sharpens."""
    side = upload(variances[:, None, None, None] / 2, values.device)
    for axis in (2, 3):
        before, here, after = (values.narrow(axis, start, values.shape[axis] - 2) for start in range(3))
        neighbours = before + after
        here.mul_(1 - 2 * side).addcmul_(neighbours, side)
    return values


def _focus(rng: Generator, values: Tensor, blur: Array) -> None:
    """Each picture is blurred, sharpened or left as it is."""
    count, squares = len(values), np.arange(-2, 3) ** 2
    sigmas = blur + rng.exponential(0.6, count) * (rng.random(count) < 0.15)
    bells = np.exp(-squares / (2 * sigmas.clip(0.4)[:, None] ** 2))
    variances = np.where(sigmas > 0.4, bells @ squares / bells.sum(1), -0.3 * (rng.random(count) < 0.4))
    soften(values, variances.clip(max=MOST_VARIANCE))
    while (rest := np.flatnonzero((variances := variances - MOST_VARIANCE) > 0)).size:
        again = values.index_select(0, upload(rest, values.device))
        write(values, rest, soften(again, variances[rest].clip(max=MOST_VARIANCE)))


@functools.lru_cache(maxsize=4)
def _speckle(columns: int, device: torch.device) -> Tensor:
    """Rows of noise to choose from, since drawing it afresh would take a CPU longer than all the rest."""
    return upload(np.random.default_rng(0).standard_normal((NOISE_ROWS, columns), np.float32), device)


def _compressed(pictures: Tensor, quality: Array) -> Tensor:
    """JPEG's loss of brightness: cosine coefficients of 8x8 blocks, rounded the more the finer they are."""
    put, grey = functools.partial(upload, device=pictures.device), grey_of(pictures)
    steps = 10 + 7 * np.add.outer(np.arange(8), np.arange(8))[None, :, None]
    steps = put(np.multiply.outer(np.where(quality < 50, 50 / quality, 2 - quality / 50), steps))
    basis, (count, _, rows, columns) = put(dct(np.eye(8), axis=0, norm="ortho")), pictures.shape
    blocks = (basis @ grey.reshape(-1, 8, columns)).reshape(count, rows // 8, 8, -1, 8) @ basis.T
    strips = (blocks.div_(steps).round_().mul_(steps) @ basis).reshape(-1, 8, columns)
    return pictures.add_((basis.T @ strips).reshape(grey.shape) - grey)


def photographed(rng: Generator, pictures: Tensor) -> Tensor:
    """One camera's tone, sharpness and noise for each group, with each picture exposed a little differently."""
    (groups, views), put = pictures.shape[:2], functools.partial(upload, device=pictures.device)
    count = groups * views

    def shared(values: Array) -> Array:
        return values.repeat(views, 0)

    apart = shared(rng.choice([0.4, 1, 2], (groups, 1)))
    gain = shared(rng.uniform(-0.9, 0.2, (groups, 1)) * rng.integers(2, size=(groups, 1)))
    gain = gain + shared(rng.normal(0, 0.06, (groups, 3)))
    gain = gain + apart * (rng.normal(0, 0.12, (count, 1)) + rng.normal(0, 0.03, (count, 3)))
    gamma = np.exp(shared(rng.normal(0, 0.18, (groups, 1))) + apart * rng.normal(0, 0.07, (count, 1)))
    saturation, order = rng.uniform(0.4, 1.15, (groups, 1, 1)), np.tile(np.arange(3), (groups, 1))
    order = np.where(rng.random((groups, 1)) < 0.3, rng.permuted(order, axis=1), order)
    mixing = shared(saturation * np.eye(3)[order] + (1 - saturation) / 3)
    mixing[chosen(rng, 0.02, count)] = 1 / 3
    shading = (
        rng.normal(0, 0.055, (count, 1, 4, 8)) * (apart * rng.integers(2, size=(count, 1)))[..., None, None]
    )

    values = (put(mixing) @ pictures.reshape(count, 3, -1).float()).unflatten(2, pictures.shape[3:])
    # The curve x / (a + b x) meets the power at black, mid grey and white, and takes a fifth of its time.
    bend = 2**gamma - 1
    a, b = put(np.stack([255 * bend, 1 - bend])[..., None, None] * np.exp(-gain)[..., None, None])
    _focus(rng, values.div_(torch.addcmul(a, values, b)), shared(rng.uniform(0, 0.9, groups)))
    values *= stretched(put(255 * (1 + shading).clip(0.47, 1.56)), values)
    lines = put(rng.integers(NOISE_ROWS, size=count * 3 * values.shape[2]))
    noise = _speckle(values.shape[3], values.device).index_select(0, lines)
    values.addcmul_(noise.reshape(values.shape), put(shared(rng.uniform(0, 4, (groups, 1, 1, 1)))))
    if (saved := chosen(rng, 0.2, count)).size and not values.shape[2] % 8:
        write(values, saved, _compressed(values.index_select(0, put(saved)), rng.uniform(35, 90, saved.size)))
    return to_bytes(values).reshape(pictures.shape)


def tone_mapped(rng: Generator, pictures: Tensor) -> Tensor:
    """What real-estate photographs get: shadows lifted and local contrast raised, or else left very dark."""
    values, put = pictures.flatten(0, 1).float(), functools.partial(upload, device=pictures.device)
    each = len(values), 1, 1, 1
    choice = rng.random(each)
    is_lifted, is_dark = choice < 0.35, choice > 0.9
    flattening, gain = rng.uniform(0.2, 0.7, each) * is_lifted, 1 + rng.uniform(0, 0.6, each) * is_lifted
    small = shrunk(values, max(1, values.shape[2] // 32))
    surround = blurred(small, 0.7, 2).lerp(blurred(small, 3, 6), put(rng.random(each)))
    level = put(1 - gain * (1 - flattening)) * surround.mean((1, 2, 3), keepdim=True)
    offsets = level + put(rng.uniform(0, 40, each) * is_lifted) - put(gain * flattening) * surround
    values = values.div_(255).pow_(put(1 + rng.uniform(0.6, 2, each) * is_dark)).mul_(put(255 * gain))
    return to_bytes(values.add_(stretched(offsets, values))).reshape(pictures.shape)
