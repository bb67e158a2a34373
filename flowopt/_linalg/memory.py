"""The limits that the operating system sets on this process's memory, in bytes."""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Iterator
from ctypes import c_size_t, c_uint32, c_uint64
from pathlib import Path, PurePosixPath

# This is assumed of a system that reports no memory.
_ASSUMED_MEMORY = 2**34
# The file that holds a control group's limit, for each version's file system.
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}
# These are Windows' JobObjectExtendedLimitInformation, JOB_OBJECT_LIMIT_PROCESS_MEMORY and
# JOB_OBJECT_LIMIT_JOB_MEMORY.
_EXTENDED_LIMITS, _LIMITS_PROCESS, _LIMITS_JOB = 9, 0x100, 0x200


@functools.cache
def total_memory() -> int:
    """Return the memory of the machine, or less if a control group or a job object says so."""
    if sys.platform == "win32":
        limits = [*windows_limits(ctypes.WinDLL("kernel32"))]
    else:
        limits = [*cgroup_limits(Path("/"))]
        with contextlib.suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_MEMORY)


def resource_limits() -> Iterator[tuple[int, int]]:
    """Yield each rlimit on memory that is set, and how much of it the process has used."""
    if sys.platform == "win32":
        return
    import resource

    # The numbers are the columns of /proc/self/statm that count against each limit.
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = _read(Path("/proc/self/statm")).split()
            yield limit, int(pages[column]) * resource.getpagesize() if pages else 0


def cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the limits of this process's control groups, and of the groups that enclose them."""
    groups = {}
    for line in _read(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(root / "proc/self/mountinfo").splitlines():
        mount, _, source = line.partition(" - ")
        if (kind := source.partition(" ")[0]) not in groups:
            continue
        # A container mounts only its own part of the hierarchy.
        top, place = mount.split()[3:5]
        own = groups[kind].relative_to(top) if groups[kind].is_relative_to(top) else PurePosixPath()
        for group in (own, *own.parents):
            text = _read(root / place.lstrip("/") / group / _LIMIT_FILES[kind]).strip()
            if text.isdigit():
                yield int(text)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


class _MemoryStatus(ctypes.Structure):
    """Windows' structure MEMORYSTATUSEX."""

    _fields_ = (
        ("length", c_uint32),
        ("load", c_uint32),
        ("physical", c_uint64),
        ("other_sizes", c_uint64 * 6),
    )


class _JobLimits(ctypes.Structure):
    """Windows' structure JOBOBJECT_EXTENDED_LIMIT_INFORMATION, with its two parts spelled out."""

    _fields_ = (
        ("time_limits", c_uint64 * 2),
        ("flags", c_uint32),
        ("working_set", c_size_t * 2),
        ("processes", c_uint32),
        ("affinity", c_size_t),
        ("classes", c_uint32 * 2),
        ("io_counters", c_uint64 * 6),
        ("process_memory", c_size_t),
        ("job_memory", c_size_t),
        ("peaks", c_size_t * 2),
    )


def windows_limits(kernel32: ctypes.CDLL) -> Iterator[int]:
    """Yield the physical memory, and the limits of the job object that holds this process."""
    status, job = _MemoryStatus(ctypes.sizeof(_MemoryStatus)), _JobLimits()
    if kernel32.GlobalMemoryStatusEx(ctypes.pointer(status)):
        yield status.physical
    buffer = ctypes.pointer(job), ctypes.sizeof(job)
    if kernel32.QueryInformationJobObject(None, _EXTENDED_LIMITS, *buffer, None):
        if job.flags & _LIMITS_PROCESS:
            yield job.process_memory
        if job.flags & _LIMITS_JOB:
            yield job.job_memory
