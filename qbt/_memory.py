"""Refusal of work that cannot fit in memory."""

import contextlib
import functools
import math
import os
import sys
from pathlib import Path

from qbt._errors import QbtError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def capacity() -> float:
    """Bytes this process may use: the least of the machine's, its container's and its own limit."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def require(doubles: float, work: str, advice: str) -> None:
    """Raise unless `doubles` float64 values fit."""
    if 8 * doubles > capacity():
        raise QbtError(
            f"{work} needs about {8 * doubles / 1e9:,.1f} GB of memory, "
            f"and {capacity() / 1e9:,.1f} GB are there; {advice}"
        )
