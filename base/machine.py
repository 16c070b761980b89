"""What this process may use, and has used."""

import contextlib
import math
import os
import sys
from pathlib import Path


def usable_cores(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """The cores this process may run on, capped by its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            quota, period = map(int, " ".join((cgroup / name).read_text() for name in names).split())
        except (OSError, ValueError):  # another cgroup version, or "max"
            continue
        if quota > 0:
            return max(1, min(cores, math.floor(quota / period)))
    return cores


def usable_megabytes(cgroup: Path = Path("/sys/fs/cgroup")) -> float:
    """The machine's memory, capped by its container's limit. Where that is not known, 8 GB."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 8e9]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):  # another cgroup version, or "max"
            limits.append(int((cgroup / name).read_text()))
    return min(limits) / 1e6


def peak_megabytes() -> float:
    """The largest resident size of this process so far. Not a number on Windows."""
    if sys.platform == "win32":
        return math.nan
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this does not inherit the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)
