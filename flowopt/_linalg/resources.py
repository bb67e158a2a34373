"""The memory that factorisations may use."""

import contextlib
import functools
import os
from pathlib import Path

import jax

from .._devices import memory_of, named_device

_ASSUMED_MEMORY = 2**34
# A dense step holds about this many copies of its Hessian and Jacobian, of eight bytes an entry.
_DENSE_COPIES = 8


@functools.cache
def memory_limit() -> int:
    """Half of the memory of the machine, or of its container."""
    total = _ASSUMED_MEMORY
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total // 2


def device_memory_limit() -> int:
    """Half of what is free on the accelerator that work would run on."""
    named = named_device()
    free = memory_of(named if isinstance(named, jax.Device) else jax.local_devices()[0])
    return memory_limit() if free is None else free // 2


def dense_bytes(variables: int, constraints: int) -> int:
    return 8 * _DENSE_COPIES * variables * (variables + constraints)


def require_memory(needed: int, cause: str) -> None:
    if needed > memory_limit():
        raise ValueError(
            f"The matrices of a step would need {needed / 1e9:,.0f} GB, and the limit is "
            f"{memory_limit() / 1e9:.0f} GB, half of the memory. {cause}"
        )
