"""What hides the scene in photographs and never in renders: operators, tripods, passers-by and masks.

Each function paints the views that it is given the numbers of, counted through all the groups, or their groups.
"""

import itertools

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from sccm.geometry.depth import FAR
from sccm.geometry.sphere import Array
from sccm.runtime.reading.panorama import MASK_GREY
from sccm.trainer.photometry import MOST_VARIANCE, soften, stretched, to_bytes
from sccm.trainer.shots import UNMATCHABLE, Shots, chosen, write

SKY = FAR / 2


def views_of(shots: Shots, groups: Array) -> Array:
    count = shots.pictures.shape[1]
    return np.asarray(groups[:, None] * count + np.arange(count)).ravel()


def _cover(shots: Shots, views: Array, where: Tensor, paint: Tensor | int, band: slice = slice(None)) -> None:
    """`where` and `paint` span the rows of `band`."""
    pictures, depths = (maps.flatten(0, 1)[:, :, band] for maps in (shots.pictures, shots.depths))
    at, inside = shots.put(views), where.view(torch.uint8)
    # On a CPU, arithmetic on bytes is several times quicker than `torch.where`.
    write(pictures, views, pictures.index_select(0, at).mul_(1 - inside).add_(inside * paint))
    write(depths, views, depths.index_select(0, at).masked_fill_(where, UNMATCHABLE))


def _band(shots: Shots, top: float, bottom: float = 1) -> slice:
    rows = shots.pictures.shape[3]
    return slice(int(top * rows), int(bottom * rows))


def _places(shots: Shots, band: slice) -> tuple[Tensor, Tensor]:
    """A row of x and a column of y, as shares of the picture, for the band's pixels."""
    y, x = (
        (torch.arange(size, device=shots.pictures.device) + 0.5) / size for size in shots.pictures.shape[3:]
    )
    return x, y[band, None]


def _blobs(rng: Generator, x: Array, y: Array | float, radii: Array, present: Array) -> Array:
    """(N, K, 4): centres and radii of ellipses that are scattered about (x, y). `present` is (N, K)."""
    centres = np.stack(np.broadcast_arrays(x, y), -1)[:, None]
    centres = centres + rng.normal(0, 0.6, (*present.shape, 2)) * radii[:, None]
    centres[~present] = 9
    return np.concatenate([centres, radii[:, None] * rng.uniform(0.4, 1.1, centres.shape)], -1)


def _outline(shots: Shots, blobs: Array, band: slice, nadir: Array | None = None) -> Tensor:
    """(N, 1, h, W): what lies in an ellipse, or lower than the `nadir` share of the height."""
    x, y = _places(shots, band)
    centre_x, centre_y, radius_x, radius_y = shots.put(blobs)[..., None, None].unbind(2)
    across = (x - centre_x - (x - centre_x).round()) / radius_x
    # In each column, the rows that an ellipse covers are a run: mark where runs begin and end, and add up.
    half, rows = radius_y * (1 - across * across).clamp_min(0).sqrt(), shots.pictures.shape[3]
    begins, ends = (
        ((centre_y + side) * rows - band.start).round().clamp(0, len(y)).long().permute(0, 2, 3, 1)
        for side in (-half, half)
    )
    marks, ones = x.new_zeros(len(blobs), 1, len(x), len(y) + 1), x.new_ones(begins.shape)
    marks.scatter_add_(3, begins, ones).scatter_add_(3, ends, -ones)
    where = (marks.cumsum_(3) > 0)[..., :-1].mT.contiguous()
    return where if nadir is None else where | (y > shots.put(nadir[:, None, None, None]))


def _cloth(rng: Generator, shots: Shots, views: Array, band: slice, masked: Array | bool = False) -> Tensor:
    """Something to dress an intruder in: an enlarged, recoloured piece of each view. Or a mask's grey."""
    count, (x, y), (rows, columns) = len(views), _places(shots, band), shots.pictures.shape[3:]
    size = rng.uniform(0.2, 0.6, count)
    numbers = size, *rng.uniform(0, 1 - size, (2, count)), rng.uniform(0.15, 1.1, count), masked + 0 * size
    side, left, top, gain, grey = shots.put(np.stack(numbers)[..., None, None, None])
    planes = 3 * views[:, None] + rng.permuted(np.tile(np.arange(3), (count, 1)), axis=1)
    lines = shots.put(planes[..., None, None] * rows) + ((top + side * (1 - y)) * (rows - 1)).long()
    piece = shots.pictures.flatten(0, 3).index_select(0, lines.flatten()).reshape(count, 3, -1, columns)
    piece = piece.gather(3, ((left + side * x) * (columns - 1)).long().expand_as(piece)).float()
    return to_bytes(
        soften(piece, np.full(count, MOST_VARIANCE)).mul_(gain * (1 - grey)).add_(grey * MASK_GREY)
    )


def add_operators(rng: Generator, shots: Shots, groups: Array) -> None:
    """A tripod, car roof or person that travels with the camera, sometimes masked."""
    if not (count := len(groups)):
        return
    (views, _, _, columns), band = shots.pictures.shape[1:], _band(shots, 0.375)
    x, present = rng.random(count), np.tile(rng.random((count, 1)) < 0.75, 3)
    body = _blobs(rng, x, 0.88, rng.uniform([0.08, 0.06], [0.22, 0.14], (count, 2)), present)
    head_radii = rng.uniform([0.025, 0.07], [0.07, 0.12], (count, 2))
    head = _blobs(rng, x, rng.uniform(0.62, 0.8, count), head_radii, present[:, :2])
    carried = present[:, :2] & (np.arange(2) < rng.integers(3, size=(count, 1)))
    bags = _blobs(rng, rng.random(count), 0.9, np.array([[0.1, 0.07]]), carried)
    where = _outline(shots, np.concatenate([body, head, bags], 1), band, rng.uniform(0.8, 0.98, count))
    cloth = _cloth(rng, shots, groups * views, band, rng.random(count) < 0.5)
    sway = (rng.normal(0, 0.01, (count, views)) * columns).astype(int) * rng.integers(2, size=(count, views))
    sources = (torch.arange(columns, device=where.device) + shots.put(sway)[..., None, None, None]) % columns
    where, cloth = (
        torch.gather(part[:, None].expand(shape), 4, sources.expand(shape)).flatten(0, 1)
        for part in (where, cloth)
        for shape in [(count, views, *part.shape[1:])]
    )
    _cover(shots, views_of(shots, groups), where, cloth, band)


def add_tripods(rng: Generator, shots: Shots, views: Array) -> None:
    """A logo, a blur or a grey mask at the nadir."""
    if count := len(views):
        band, present = _band(shots, 0.75), np.arange(3) < rng.integers(4, size=(count, 1))
        legs = _blobs(rng, rng.random(count), 0.92, np.array([[0.1, 0.04]]), present)
        where = _outline(shots, legs, band, rng.uniform(0.83, 0.98, count))
        _cover(shots, views, where, _cloth(rng, shots, views, band, rng.random(count) < 0.3), band)


def _sky(shots: Shots, views: Array) -> Tensor:
    return shots.depths.flatten(0, 1).index_select(0, shots.put(views)) > SKY


def mask_skies(rng: Generator, shots: Shots, groups: Array) -> None:
    """As photogrammetry's masks do. Without clouds to go by, the buildings must give the rotation."""
    if not len(groups):
        return
    views, each = views_of(shots, groups), shots.pictures.shape[1]
    # A mask eats into roofs, or leaves them a halo: the sky grows, or all else does.
    shrinks, reach = (
        rng.integers(n, size=(len(groups), 1, 1, 1), dtype=np.uint8).repeat(each, 0) for n in (2, 3)
    )
    grown = _sky(shots, views).view(torch.uint8) ^ shots.put(shrinks)
    for step, axis in itertools.product((1, 2), (2, 3)):
        before, here, after = (grown.narrow(axis, start, grown.shape[axis] - 2) for start in range(3))
        here |= (before | after) * shots.put((reach >= step).view(np.uint8))
    _cover(shots, views, (grown ^ shots.put(shrinks)).view(torch.bool), MASK_GREY)


def _add_passers_by(rng: Generator, shots: Shots, views: Array) -> None:
    size, band = rng.uniform(0.3, 1.5, 3 * len(views)), _band(shots, 0.3125, 0.875)
    present = np.tile((np.arange(3) <= rng.integers(3, size=(len(views), 1))).reshape(-1, 1), 4)
    people = _blobs(rng, rng.random(len(size)), 0.52 + 0.06 * size, np.outer(size, [0.012, 0.07]), present)
    where = _outline(shots, people.reshape(len(views), -1, 4), band)
    _cover(shots, views, where, _cloth(rng, shots, views, band), band)


def _change_skies(rng: Generator, shots: Shots, views: Array) -> None:
    colours = rng.uniform([120, 150, 190], [220, 230, 255], (len(views), 3))[..., None, None]
    clouds = shots.put(colours + rng.normal(0, 12, (len(views), 1, 8, 16)))
    _cover(shots, views, _sky(shots, views), to_bytes(stretched(clouds, shots.pictures)))


def _crop(rng: Generator, shots: Shots, views: Array) -> None:
    x, y = _places(shots, _band(shots, 0))
    edges = rng.uniform([0, 0.6, 0.55], [0.3, 1, 1.6], (len(views), 3))
    top, bottom, right = shots.put(edges.T[..., None, None, None])
    _cover(shots, views, (y < top) | (y > bottom) | (x > right), MASK_GREY)


def add_mishaps(rng: Generator, shots: Shots, views: Array) -> None:
    """Passers-by, another day's sky, and the masks and crops of one picture alone."""
    for accident, share in ((_add_passers_by, 0.25), (_change_skies, 0.07), (_crop, 0.07)):
        if (struck := views[chosen(rng, share, len(views))]).size:
            accident(rng, shots, struck)
