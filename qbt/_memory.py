"""Refusal of work that cannot fit in memory."""

import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from qbt._errors import QbtError

_DOUBLE_BYTES = 8
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def require(doubles: float, work: str, advice: str) -> None:
    """Raise `QbtError` unless `doubles` float64 values fit in memory.

    The message begins with `work`, such as "a dense Jacobian", and ends with the `advice`.
    """
    needed = _DOUBLE_BYTES * doubles
    if needed > capacity():
        raise QbtError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {capacity() / 1e9:,.1f} GB are there",
            advice=advice,
        )


@functools.cache
def capacity() -> float:
    """Return the least of the machine's, the container's and this process's limits, in bytes."""
    if sys.platform == "win32":
        limits = _windows_limits(ctypes.windll.kernel32)
    else:
        import resource

        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
        limits = [machine, address_space, *_cgroup_limits(Path("/"))]
    return min((limit for limit in limits if limit > 0), default=math.inf)


def _windows_limits(kernel32: ctypes.CDLL) -> list[int]:
    """Return the physical memory, the commit limit and the address space, or zeros on failure."""
    # MEMORYSTATUSEX has eight words: its own length, and then each total and its free part.
    status = (ctypes.c_uint64 * 8)()
    status[0] = ctypes.sizeof(status)
    kernel32.GlobalMemoryStatusEx(status)
    physical, commit, address_space = status[1:7:2]
    return [physical, commit, address_space]


class _Mount(NamedTuple):
    """A place where Linux shows a tree of control groups."""

    file_system: str  # "cgroup" for version 1, or "cgroup2"
    top: str  # the group that is mounted; a container sees only the tree below it
    folder: str


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the limits of this process's control groups and, as Slurm nests them, of all above."""
    groups = _own_cgroups(root)
    for mount in _cgroup_mounts(root):
        group = PurePosixPath(groups[mount.file_system])
        visible = PurePosixPath()
        if group.is_relative_to(mount.top):
            visible = group.relative_to(mount.top)
        name = _LIMIT_FILES[mount.file_system]
        for folder in visible, *visible.parents:
            lines = _lines(root / mount.folder.lstrip("/") / folder / name)
            yield from (int(line) for line in lines if line.isdigit())  # "max" means no limit


def _own_cgroups(root: Path) -> dict[str, str]:
    """Return the group that governs this process's memory, for each of the two file systems."""
    groups = dict.fromkeys(_LIMIT_FILES, "/")
    for line in _lines(root / "proc/self/cgroup"):  # "number:controllers:group"
        _, _, after_number = line.partition(":")
        controllers, _, group = after_number.partition(":")
        if not controllers:
            groups["cgroup2"] = group
        elif "memory" in controllers.split(","):
            groups["cgroup"] = group
    return groups


def _cgroup_mounts(root: Path) -> Iterator[_Mount]:
    """Yield the usual mounts, which serve if /proc is hidden, and then those that it lists."""
    yield _Mount("cgroup2", top="/", folder="/sys/fs/cgroup")
    yield _Mount("cgroup", top="/", folder="/sys/fs/cgroup/memory")
    for line in _lines(root / "proc/self/mountinfo"):
        # A line reads "number parent device top folder … - file_system …".
        before, _, after = line.partition(" - ")
        match before.split(), after.split():
            case [_, _, _, top, folder, *_], [file_system, *_] if file_system in _LIMIT_FILES:
                yield _Mount(file_system, top, folder)


def _lines(path: Path) -> list[str]:
    """Return the lines of a file, or none if it cannot be read."""
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []
