"""A container's memory limit, read from files laid out as Linux lays them out."""

import ctypes
import math
import struct
from unittest import mock

import pytest
import torch

from kp_gpytorch import memory_limits
from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.memory_limits import cgroup_limit, memory_bytes

CPU, GB = torch.device("cpu"), 10**9
#: How version 1 says that there is no limit.
UNLIMITED = 9223372036854771712
V1, V2 = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw,nsdelegate"


@pytest.fixture
def process(tmp_path):
    """Give a function that writes a process's folder. ``mounts`` gives each mount point its root and file system."""

    def write(groups, mounts, files):
        lines = ["21 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw"]
        for point, (root, file_system) in mounts.items():
            escaped = str(tmp_path / point).replace(" ", r"\040")
            lines.append(f"30 21 0:26 {root} {escaped} rw,nosuid shared:4 master:2 - {file_system}")
        for name, text in (files | {"self/cgroup": groups, "self/mountinfo": "\n".join(lines)}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return tmp_path / "self"

    return write


CASES = {
    "v2, in a namespace": ("0::/", {"fs": ("/", V2)}, {"fs/memory.max": 2 * GB}, 2 * GB),
    "v2, with no limit": ("0::/a", {"fs": ("/", V2)}, {"fs/a/memory.max": "max"}, math.inf),
    "v2, an ancestor binds and a sibling does not": (
        "0::/a/b/c",
        {"fs": ("/", V2)},
        {"fs/a/memory.max": 3 * GB, "fs/a/b/memory.max": "max", "fs/a/b/c/memory.max": 5 * GB, "fs/d/memory.max": GB},
        3 * GB,
    ),
    "v2, the leaf binds": ("0::/a/b", {"fs": ("/", V2)}, {"fs/a/memory.max": 3 * GB, "fs/a/b/memory.max": GB}, GB),
    "v2, spaces and colons": ("0::/a:b c", {"my fs": ("/", V2)}, {"my fs/a:b c/memory.max": GB}, GB),
    "v2, outside the namespace": ("0::/../a", {"fs": ("/", V2)}, {"fs/memory.max": GB}, math.inf),
    "v1, a subtree is mounted": (
        "5:cpu,cpuacct:/other\n4:memory:/docker/id/job",
        {"memory": ("/docker/id", V1)},
        {"memory/memory.limit_in_bytes": 2 * GB, "memory/job/memory.limit_in_bytes": UNLIMITED},
        2 * GB,
    ),
    "v1, a hidden ancestor binds": (
        "4:memory:/pod/id",
        {"memory": ("/pod/id", V1)},
        {"memory/memory.limit_in_bytes": UNLIMITED, "memory/memory.stat": f"rss 7\nhierarchical_memory_limit {GB}"},
        GB,
    ),
    "v1, another group is mounted": ("4:memory:/a", {"fs": ("/b", V1)}, {"fs/memory.limit_in_bytes": GB}, math.inf),
    "both versions": (
        "4:blkio,memory:/a\n1:name=systemd:/b\n0::/b",
        {"memory": ("/", V1), "unified": ("/", V2)},
        {"memory/a/memory.limit_in_bytes": 4 * GB, "memory/b/memory.limit_in_bytes": GB},
        4 * GB,
    ),
    "nothing is mounted": ("0::/", {}, {}, math.inf),
    "nonsense": ("?\n0::/", {"fs": ("/", V2)}, {"fs/memory.max": "-1"}, math.inf),
    "a limit that cannot be read": ("0::/", {"fs": ("/", V2)}, {"fs/memory.max/folder": 1}, math.inf),
}


@pytest.mark.parametrize("name", CASES)
def test_the_least_limit_of_the_process_binds(process, name):
    *layout, expected = CASES[name]
    assert cgroup_limit(process(*layout)) == expected


def test_a_system_with_no_control_groups_has_no_limit(tmp_path):
    assert cgroup_limit(tmp_path / "missing") == math.inf


@pytest.fixture
def contained(process, monkeypatch):
    """Give a function that puts this process, as the package sees it, in a container on a host with 64 GB."""

    def contain(limit):
        folder = process("0::/", {"fs": ("/", V2)}, {"fs/memory.max": limit})
        monkeypatch.setattr(memory_limits, "cgroup_limit", reader := mock.Mock(wraps=lambda _: cgroup_limit(folder)))
        sizes = {"SC_PAGE_SIZE": 4000, "SC_PHYS_PAGES": 16 * 10**6}
        monkeypatch.setattr(memory_limits.os, "sysconf", sizes.__getitem__, raising=False)
        return reader

    memory_limits._host_bytes.cache_clear()
    yield contain
    memory_limits._host_bytes.cache_clear()


@pytest.mark.parametrize(("limit", "expected"), [(GB, GB), (100 * GB, 64 * GB), ("max", 64 * GB)])
def test_the_lesser_of_the_limit_and_the_ram_counts_and_is_read_once(contained, limit, expected):
    reader = contained(limit)
    assert [memory_bytes(CPU) for _ in range(3)] == [expected] * 3 and reader.call_count == 1


@pytest.mark.parametrize(("succeeds", "expected"), [(True, 48 * GB), (False, 16 * GB)])
def test_windows_is_asked_for_its_memory(contained, monkeypatch, succeeds, expected):
    def global_memory_status_ex(pointer):
        """MEMORYSTATUSEX is two 32-bit words, of which the first is its size, and seven sizes of 64 bits."""
        assert struct.unpack("I", ctypes.string_at(pointer, 4)) == (64,)
        ctypes.memmove(pointer, struct.pack("II7Q", 64, 30, 48 * GB, *range(GB, 7 * GB, GB)), 64)
        return int(succeeds)

    contained("max")
    monkeypatch.delattr(memory_limits.os, "sysconf")
    libraries = mock.Mock(**{"kernel32.GlobalMemoryStatusEx": global_memory_status_ex})
    monkeypatch.setattr(ctypes, "windll", libraries, raising=False)
    assert memory_bytes(CPU) == expected


@pytest.mark.parametrize("sysconf", [mock.Mock(side_effect=ValueError), lambda name: -1])
def test_a_host_that_tells_nothing_still_has_a_bound(contained, monkeypatch, sysconf):
    contained("max")
    monkeypatch.setattr(memory_limits.os, "sysconf", sysconf)
    monkeypatch.delattr(ctypes, "windll", raising=False)
    with pytest.raises(MemoryError, match="has 16 GB"):
        Reporter().announce_dense((10**5, 10**5), CPU, "")


def test_a_dense_matrix_that_fits_the_host_but_not_the_container_is_refused(contained):
    contained(2 * GB)
    with pytest.raises(MemoryError, match="has 2 GB"):
        Reporter().announce_dense((20_000, 20_000), CPU, "")
