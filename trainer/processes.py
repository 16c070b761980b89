"""This process's place among the training processes, its device and its precision."""

import contextlib
import ctypes
import os
import platform
import signal
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cv2
import torch
from torch import distributed

from sccm.base.errors import UnavailableError
from sccm.base.machine import usable_cores
from sccm.trainer.config import TrainConfig

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


@dataclass(frozen=True)
class Team:
    rank: int
    size: int
    device: torch.device

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def total(self, values: Sequence[float]) -> list[float]:
        """Sums over all processes; every one of them must call it. It does not wait for the device."""
        if self.size == 1:
            return [float(value) for value in values]
        summed = torch.tensor(values, dtype=torch.float64)
        distributed.all_reduce(summed)
        return summed.tolist()


def local_processes() -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def own_cores() -> int:
    return max(1, usable_cores() // local_processes())


@contextlib.contextmanager
def join_team(config: TrainConfig) -> Iterator[Team]:
    """Alone, or as one of the processes that `torchrun` started."""
    if config.device == "cuda" and not torch.cuda.is_available():
        raise UnavailableError(
            "device=cuda, but PyTorch finds no GPU. Install its CUDA build or set device=cpu."
        )
    on_gpu = config.device != "cpu" and torch.cuda.is_available()
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0))) if on_gpu else torch.device("cpu")
    if on_gpu:
        torch.cuda.set_device(device)
        torch.backends.cudnn.benchmark = True  # the network's shapes never change
    elif platform.libc_ver()[0] == "glibc":
        # Keep freed activations in the heap; mapping them afresh at every step costs more than the sums.
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # huge pages, if torch has made no tensor yet
    threads = config.threads or (1 if on_gpu else own_cores())  # beside a GPU, the cores decode and render
    torch.set_num_threads(threads)
    cv2.setNumThreads(threads)
    size = int(os.environ.get("WORLD_SIZE", 1))
    if size > 1:
        distributed.init_process_group("cpu:gloo,cuda:nccl" if on_gpu else "gloo")
    try:
        yield Team(int(os.environ.get("RANK", 0)), size, device)
    finally:
        if size > 1:
            distributed.destroy_process_group()


def autocast_type(config: TrainConfig, device: torch.device) -> torch.dtype | None:
    """`auto` is bf16 where the hardware multiplies it, fp16 on older GPUs and fp32 on other CPUs."""
    if config.precision != "auto":
        return {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}[config.precision]
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else None


@contextlib.contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """SIGTERM and Ctrl-C set the event, so that the step can finish and be saved."""
    asked = threading.Event()
    numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda *_: asked.set()) for number in numbers}
    try:
        yield asked
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
