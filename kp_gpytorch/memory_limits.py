"""How much memory a computation may use: a GPU's own, or the host's RAM within the limits of any container.

Docker, Kubernetes, Slurm and systemd limit memory through Linux's control groups, and the kernel kills a process that
goes over. Groups nest, and the least limit on the way to the root binds. The files are those of cgroups(7) and proc(5).
"""

import ctypes
import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

import torch

#: By the type of the file system, which is "cgroup" for version 1: a group's files that state a limit, and where.
#: Version 1 also reports the limits of ancestors that the container cannot see. No limit is "max", or a huge number.
_LIMIT_PATTERNS = {
    "cgroup2": {"memory.max": r"^(\d+)$"},
    "cgroup": {"memory.limit_in_bytes": r"^(\d+)$", "memory.stat": r"^hierarchical_memory_limit (\d+)$"},
}
#: The memory of a host that tells nothing of its own. It is a judgement: that of a good laptop.
_ASSUMED_BYTES = 16e9


def memory_bytes(device: torch.device) -> float:
    """Return the bytes that this process may hold on ``device``, whether or not they are free now."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return _host_bytes()


@cache
def _host_bytes() -> float:
    """Return the lesser of the RAM and the container's limit. It is read once, since every training step asks."""
    known = min(_unix_bytes(), _windows_bytes(), cgroup_limit(Path("/proc/self")))
    return known if known < math.inf else _ASSUMED_BYTES


def _unix_bytes() -> float:
    """Return the RAM of a POSIX system, or infinity on one that does not tell."""
    try:
        page, pages = os.sysconf("SC_PAGE_SIZE"), os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf
    return page * pages if min(page, pages) > 0 else math.inf


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX. After the total of physical memory come six other sizes."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _windows_bytes() -> float:
    """Return the RAM on Windows, or infinity on another system or if the call fails."""
    libraries, status = getattr(ctypes, "windll", None), _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    is_known = libraries is not None and libraries.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))
    return status.total_physical if is_known else math.inf


def cgroup_limit(process: Path) -> float:
    """Return the least memory limit of a process's control groups, given its folder in /proc, or infinity if none."""
    limits = (
        int(limit)
        for file_system, folder in _group_folders(process)
        for name, pattern in _LIMIT_PATTERNS[file_system].items()
        for limit in re.findall(pattern, _read(folder / name), re.MULTILINE)
    )
    return min(limits, default=math.inf)


def _group_folders(process: Path) -> Iterator[tuple[str, Path]]:
    """Yield the type of file system and the folder of the process's memory groups, and of their visible ancestors."""
    groups = {}
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(/.*)$", _read(process / "cgroup"), re.MULTILINE):
        # Version 2 has one hierarchy for all controllers, and names none.
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for file_system, root, mount_point in _cgroup_mounts(process):
        group = groups.get(file_system)
        # A container often mounts only its own subtree, whose root then stands for the mount point.
        if group is not None and group.is_relative_to(root) and ".." not in (below := group.relative_to(root)).parts:
            yield from ((file_system, Path(mount_point, level)) for level in (below, *below.parents))


def _cgroup_mounts(process: Path) -> Iterator[tuple[str, str, str]]:
    """Yield the type of file system, the mounted group and the mount point of each hierarchy of control groups."""
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) "
    for root, mount_point, file_system in re.findall(pattern, _read(process / "mountinfo"), re.MULTILINE):
        yield file_system, _unescaped(root), _unescaped(mount_point)


def _unescaped(path: str) -> str:
    """Return a path of mountinfo with its spaces and backslashes, which the kernel writes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _read(path: Path) -> str:
    """Return a file's text, or none if it is missing or forbidden, as it is on other systems."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
