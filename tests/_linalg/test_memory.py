"""The limits on memory, as each system reports them."""

import ctypes
import struct
import types

import pytest

from flowopt._linalg import memory, resources


def limits_in(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")
    return list(memory.cgroup_limits(root))


def test_a_nested_cgroup_has_the_limits_of_those_around_it(tmp_path):
    files = {
        "proc/self/cgroup": "0::/slurm/job/step",
        "proc/self/mountinfo": "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
        "sys/fs/cgroup/slurm/job/step/memory.max": "max",
        "sys/fs/cgroup/slurm/job/memory.max": "4000",
        "sys/fs/cgroup/slurm/other/memory.max": "1",
        "sys/fs/cgroup/slurm/memory.max": "9000",
    }
    assert limits_in(tmp_path, files) == [4000, 9000]


@pytest.mark.parametrize(("top", "folder"), [("/", "docker/a/job"), ("/docker/a", "job")])
def test_a_cgroup_of_version_1_is_found_under_its_mount(tmp_path, top, folder):
    files = {
        "proc/self/cgroup": "5:cpu,cpuacct:/elsewhere\n4:memory:/docker/a/job\n0::/",
        "proc/self/mountinfo": f"40 36 0:36 {top} /cg/memory rw - cgroup cgroup rw,memory",
        f"cg/memory/{folder}/memory.limit_in_bytes": "3000",
    }
    assert limits_in(tmp_path, files) == [3000]


def test_a_system_without_cgroups_has_no_limit(tmp_path):
    assert limits_in(tmp_path, {}) == []


@pytest.mark.skipif(ctypes.sizeof(ctypes.c_size_t) != 8, reason="The offsets are 64-bit Windows'.")
@pytest.mark.parametrize(
    ("flags", "expected"), [(None, []), (0, []), (0x100, [2**32]), (0x2200, [2**33])]
)
def test_windows_gives_its_memory_and_its_jobs_limits(flags, expected):
    def status(pointer):
        assert struct.unpack_from("I", pointer.contents) == (64,)
        struct.pack_into("Q", pointer.contents, 8, 2**35)
        return 1

    def job(handle, kind, pointer, size, written):
        assert (handle, kind, size) == (None, 9, 144)
        struct.pack_into("I", pointer.contents, 16, flags or 0)
        struct.pack_into("QQ", pointer.contents, 112, 2**32, 2**33)
        return flags is not None

    kernel32 = types.SimpleNamespace(GlobalMemoryStatusEx=status, QueryInformationJobObject=job)
    assert list(memory.windows_limits(kernel32)) == [2**35, *expected]


@pytest.mark.parametrize(
    ("caps", "limit"), [([], 500), ([(400, 0)], 200), ([(4000, 0), (400, 300)], 75), ([(1, 9)], 0)]
)
def test_a_step_gets_half_of_the_least_limit_if_that_is_free(caps, limit, monkeypatch):
    monkeypatch.setattr(resources, "total_memory", lambda: 1000)
    monkeypatch.setattr(resources, "resource_limits", lambda: caps)
    assert resources.memory_limit() == limit
