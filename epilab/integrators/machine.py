"""How many cores and how much memory this process may use, inside a container or not."""

import math
import os
from pathlib import Path

import psutil

CGROUP = Path("/sys/fs/cgroup")


def cores() -> int:
    """The visible cores, or the CPU quota if that is less."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _numbers("cpu.max") or _numbers("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    allowed = math.ceil(quota[0] / quota[1]) if len(quota) == 2 and min(quota) > 0 else visible
    return min(visible or 1, allowed or 1)


def free_memory() -> int:
    """Bytes that can still be allocated."""
    limits = _numbers("memory.max") or _numbers("memory/memory.limit_in_bytes")
    used = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available, *(limit - used for limit in limits)])


def _numbers(*files: str) -> list[int]:
    """The numbers in cgroup files: none if a file is missing, or says "max"."""
    try:
        return [int(word) for file in files for word in (CGROUP / file).read_text().split()]
    except (OSError, ValueError):
        return []
