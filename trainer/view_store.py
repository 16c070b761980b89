"""Decoded views on the training device. When it is full, the one that was used longest ago gives way."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from sccm.runtime.reading.reader import read_panorama
from sccm.trainer.augment import Shot
from sccm.trainer.scenes import View
from sccm.trainer.shots import Shots, upload

BYTES_A_PIXEL = 7


def read_shot(view: View, rows: int) -> Shot:
    panorama = read_panorama(view.image, view.mask, rows=rows, full_sphere=True)
    shot = Shot(panorama.pixels, view.read_depth(), view.pose)
    if panorama.valid is not None:
        shot.mask((~panorama.valid).astype(np.uint8))
    return shot


def views_in(size: float, rows: int) -> int:
    """How many fit into `size` bytes."""
    return int(size // (BYTES_A_PIXEL * 2 * rows**2))


class ViewStore:
    def __init__(self, rows: int, capacity: int, device: torch.device, workers: int = 0) -> None:
        self._rows, self._device, self._slots = rows, device, OrderedDict[object, int]()
        self._pictures = torch.empty(capacity, 3, rows, 2 * rows, dtype=torch.uint8, device=device)
        self._depths = torch.empty(capacity, 1, rows, 2 * rows, device=device)
        self._pool = ThreadPoolExecutor(workers) if workers else None

    def _decode(self, view: View) -> list[Tensor]:
        maps = read_shot(view, self._rows).maps()
        if self._device.type != "cuda":
            return list(maps)
        with torch.cuda.device(self._device):  # a new thread would otherwise open the first GPU too
            return [part.pin_memory() for part in maps]

    def request(self, groups: Sequence[Sequence[View]]) -> Callable[[], Shots]:
        """Starts to decode what is missing. Call the results in the order of the requests, which share slots."""
        slots, arriving = list[int](), dict[int, Callable[[], list[Tensor]]]()
        for view in (view for group in groups for view in group):
            key = view.image, view.mask, view.depth, view.depth_scale, view.ties
            if key not in self._slots:
                is_full = len(self._slots) == len(self._pictures)
                slot = self._slots[key] = self._slots.popitem(last=False)[1] if is_full else len(self._slots)
                decode = functools.partial(self._decode, view)
                arriving[slot] = self._pool.submit(decode).result if self._pool else decode
            self._slots.move_to_end(key)
            slots.append(self._slots[key])

        def collect() -> Shots:
            for slot, result in arriving.items():
                for store, part in zip((self._pictures, self._depths), result(), strict=True):
                    store[slot].copy_(part, non_blocking=True)
            at = upload(np.array(slots), self._device)
            pictures, depths = (
                store.index_select(0, at).unflatten(0, (len(groups), -1))
                for store in (self._pictures, self._depths)
            )
            rotations = np.array([[view.pose.rotation for view in group] for group in groups])
            centres = np.array([[view.pose.centre for view in group] for group in groups])
            return Shots(pictures, depths, rotations, centres)

        return collect

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
