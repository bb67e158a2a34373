"""The memory and the threads that factorisations may use."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import threadpoolctl

from .._devices import memory_of, named_device

_ASSUMED_MEMORY = 2**34
# A dense step holds about this many copies of its Hessian and Jacobian, of eight bytes an entry.
_DENSE_COPIES = 8
# Below the second order BLAS's threads gain little, and on a busy machine they wait for each other.
# Below the first it starts none.
_UNTHREADED_ORDER, _THREADED_ORDER = 64, 3000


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


class _OneThread:
    """Holds BLAS to one thread for as long as any thread is inside."""

    def __init__(self) -> None:
        self.lock, self.inside = threading.Lock(), 0

    @functools.cached_property
    def controller(self) -> Any:
        return threadpoolctl.ThreadpoolController()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self.lock:
            if not self.inside:
                self.limit = self.controller.limit(limits=1, user_api="blas")
            self.inside += 1
        try:
            yield
        finally:
            with self.lock:
                self.inside -= 1
                if not self.inside:
                    self.limit.restore_original_limits()


_one_thread = _OneThread()


def blas_threads(dense_order: int) -> contextlib.AbstractContextManager[None]:
    """The context for a factorisation or product of this order.

    The limit is the whole process's, so no function of the user's may run inside.
    """
    is_held = _UNTHREADED_ORDER <= dense_order < _THREADED_ORDER
    return _one_thread.held() if is_held else contextlib.nullcontext()
