"""The memory that factorisations may use."""

import jax

from .._devices import free_memory, named_device
from .memory import resource_limits, total_memory

# An allocation beyond an rlimit fails at once, so this fraction of what is left of it is kept
# spare.
_SPARE = 0.25
# A dense step holds about this many copies of its Hessian and Jacobian, of eight bytes an entry.
_DENSE_COPIES = 8


def memory_limit() -> int:
    """Return the bytes that a step may take: half of the memory that the process may have.

    Under an rlimit, it is also at most three quarters of what is still unused of that.
    """
    capped = (min(cap / 2, (1 - _SPARE) * (cap - used)) for cap, used in resource_limits())
    return max(int(min([total_memory() / 2, *capped])), 0)


def fits(needed: float) -> bool:
    """Tell whether a step may take this many bytes."""
    return needed <= memory_limit()


def device_memory_limit() -> int:
    """Return half of the bytes that are free on the accelerator that work would run on."""
    named = named_device()
    free = free_memory(named if isinstance(named, jax.Device) else jax.local_devices()[0])
    return memory_limit() if free is None else free // 2


def dense_bytes(variables: int, constraints: int) -> int:
    """Return the memory that a step with dense matrices needs."""
    return 8 * _DENSE_COPIES * variables * (variables + constraints)


def require_memory(needed: int, cause: str) -> None:
    """Raise `ValueError`, and explain it by `cause`, unless a step may take this many bytes."""
    if not fits(needed):
        raise ValueError(
            f"The matrices of a step would need at least {needed / 1e9:,.2f} GB, and the limit is "
            f"{memory_limit() / 1e9:.2f} GB, at most half of the memory that this process may use. "
            f"{cause}"
        )
