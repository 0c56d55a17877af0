"""Refusal of work that cannot fit in memory."""

import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from qbt._errors import QbtError


@functools.cache
def capacity() -> float:
    """Bytes this process may use: the least of the machine's, its container's and its own limit."""
    if sys.platform == "win32":
        limits = _windows_limits(ctypes.windll.kernel32)
    else:
        import resource

        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        limits = [machine, resource.getrlimit(resource.RLIMIT_AS)[0], *_cgroup_limits(Path("/"))]
    return min((limit for limit in limits if limit > 0), default=math.inf)


def _windows_limits(kernel32: ctypes.CDLL) -> list[int]:
    """Physical memory, this process's commit limit and its address space; zeros on failure."""
    status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its length, then totals and what is free
    kernel32.GlobalMemoryStatusEx(status)
    return [status[1], status[3], status[5]]


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The limits of this process's control groups and all above them: Slurm and systemd nest."""
    groups = {"cgroup2": "/", "cgroup": "/"}
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = group
    mounts = [("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory")]
    for line in _lines(root / "proc/self/mountinfo"):
        place, _, system = (part.split() for part in line.partition(" - "))
        if len(place) > 4 and system and system[0] in groups:
            mounts.append((system[0], place[3], place[4]))
    for kind, top, mount in mounts:
        # A container sees only the part of the tree below `top`.
        own = PurePosixPath(groups[kind])
        below = own.relative_to(top) if own.is_relative_to(top) else PurePosixPath()
        name = "memory.max" if kind == "cgroup2" else "memory.limit_in_bytes"
        for folder in below, *below.parents:
            lines = _lines(root / mount.lstrip("/") / folder / name)
            yield from (int(line) for line in lines if line.isdigit())


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


def require(doubles: float, work: str, advice: str) -> None:
    """Raise unless `doubles` float64 values fit."""
    if 8 * doubles > capacity():
        raise QbtError(
            f"{work} needs about {8 * doubles / 1e9:,.1f} GB of memory, "
            f"and {capacity() / 1e9:,.1f} GB are there; {advice}"
        )
