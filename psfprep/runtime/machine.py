"""The cores and memory that this process may use, which in a container or on a cluster is less than the node has."""

import ctypes
import gc
import math
import os
from collections.abc import Iterator
from contextlib import suppress

CGROUPS = "/sys/fs/cgroup"
MEMBERSHIP = "/proc/self/cgroup"
USABLE_MEMORY = 0.9  # of a quota, as Nipype takes of a machine


def _words(path: str) -> list[str]:
    try:
        with open(path) as stream:
            return stream.read().split()
    except OSError:
        return []


def _groups(controller: str) -> Iterator[str]:
    """The folders of this process's control group and of its ancestors, whose limits all hold. Versions 1 and 2."""
    for line in _words(MEMBERSHIP):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            parts = path.split("/")
            for depth in range(len(parts)):
                yield os.path.join(CGROUPS, controller if controllers else "", *parts[: depth + 1])


def _cpu_quotas() -> Iterator[float]:
    for group in _groups("cpu"):
        words = _words(f"{group}/cpu.max") or _words(f"{group}/cpu.cfs_quota_us") + _words(f"{group}/cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdecimal() for word in words):  # no limit is "max" or -1
            yield int(words[0]) / int(words[1])


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *map(math.ceil, _cpu_quotas())])


def memory_quota_gb() -> float | None:
    """What the steps may use together, if a control group allows less than the machine has."""
    limits = [
        int(word)
        for group in _groups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
        for word in _words(f"{group}/{name}")
        if word.isdecimal()
    ]
    if limits and min(limits) < os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        return USABLE_MEMORY * min(limits) / 2**30
    return None


def give_back_memory() -> None:
    """Collect garbage, and hand the system what the C library keeps of it. Only glibc has a call for that."""
    gc.collect()
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
