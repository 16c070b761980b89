"""The settings that a config leaves out, chosen to suit the device."""

import contextlib
import importlib.util
import os
import shutil
from pathlib import Path
from typing import Any, TypeVar

import torch

from sccm.model.config import Section
from sccm.trainer.config import TrainConfig

S = TypeVar("S", bound=Section)
GB = 2**30
# Generous bounds on what a step holds for each pair, at the preset's usual height.
PAIR_BYTES = {"compact": (0.6 * GB, 256), "medium": (1.5 * GB, 256), "paper": (21 * GB, 448)}
MOST_BATCH, MOST_WORKERS, MORE_SCENES = 64, 8, 2000


def gpu_memory(device: torch.device) -> int:
    """The free bytes; none for a CPU."""
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else 0


def host_memory(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """The machine's bytes, capped by its container's limit. Where the system does not say, 8 GB."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 * GB]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):  # another cgroup version, or "max"
            sizes.append(int((cgroup / name).read_text()))
    return min(sizes)


def _can_compile() -> bool:
    return bool(importlib.util.find_spec("triton") and (shutil.which("gcc") or shutil.which("clang")))


def _filled(section: S, **values: Any) -> S:
    return section.model_copy(update={key: values[key] for key in values.keys() - section.model_fields_set})


def _pair_bytes(config: TrainConfig) -> float:
    usual, rows = PAIR_BYTES[config.model.preset]
    return usual * (config.model.rows / rows) ** 2 * (1 + config.augment.extra_windows / 4)


def _cache_gb(config: TrainConfig, memory: int, processes: int, share: float) -> float:
    """A share of what a step leaves."""
    at_once = min(config.micro_batch or config.batch, config.batch // processes)
    return max(0, memory - at_once * _pair_bytes(config)) * share / GB


def for_cpu(config: TrainConfig, memory: int, processes: int) -> TrainConfig:
    """`memory` is one process's."""
    data = _filled(config.data, cache_gb=_cache_gb(config, memory, processes, 0.4))
    return config.model_copy(update={"data": data})


def for_gpu(config: TrainConfig, memory: int, cores: int, processes: int) -> TrainConfig:
    """`memory` and `cores` are one process's."""
    fitting = 1 << max(0, int(0.6 * memory / _pair_bytes(config)).bit_length() - 1)
    config = _filled(
        config,
        batch=processes * min(fitting, MOST_BATCH),
        compile=config.model.preset == "compact" and _can_compile(),
    )
    data = _filled(
        config.data,
        workers=min(MOST_WORKERS, max(1, cores // 2)),
        cache_gb=_cache_gb(config, memory, processes, 0.7),
        # A budget in steps asks for a run that can be repeated, which a growing dataset is not.
        render_more=MORE_SCENES if config.data.render_scenes and not config.steps and cores > 2 else 0,
    )
    return config.model_copy(update={"data": data})
