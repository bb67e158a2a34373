"""The device that some work is meant for, and whether this process can use one at all."""

import contextlib
import os
from typing import Any

import jax

# A single solve of fewer variables would wait on an accelerator longer than it computed there.
_WORTH_AN_ACCELERATOR = 10_000

_user: int | None = None


def named_device() -> Any:
    """What `jax.default_device` has been given: a device, a platform's name or `None`."""
    return jax.default_device.value


def platform() -> str:
    """Of the device on which new work would run."""
    device = named_device()
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def on_cpu() -> bool:
    return platform() == "cpu"


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def placed(tree: Any) -> list[Any]:
    """The devices on which the user has put some of these arrays."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    put = (a for a in arrays if not isinstance(a, jax.core.Tracer) and a.committed)
    return sorted({device for array in put for device in array.devices()}, key=lambda d: d.id)


def first_cpu() -> Any:
    """`None` if JAX has been told to use none."""
    with contextlib.suppress(RuntimeError):
        return jax.local_devices(backend="cpu")[0]
    return None


def cuda_devices() -> list[Any]:
    """Return this process's NVIDIA GPUs, of which there may be none."""
    with contextlib.suppress(RuntimeError):
        return jax.local_devices(backend="cuda")
    return []


def for_one_solve(arrays: Any, variables: int) -> contextlib.AbstractContextManager[Any]:
    """Where its arrays were put; or else the CPU, unless it is large or a device was named."""
    if jax.default_backend() == "cpu":
        return contextlib.nullcontext()
    named, given = named_device(), placed(arrays)
    small = first_cpu() if variables < _WORTH_AN_ACCELERATOR else None
    return jax.default_device(given[0] if given else named or small)


def memory_of(device: Any) -> int | None:
    """The bytes that JAX may still take on it, if it says."""
    known = device.memory_stats() or {}
    return known["bytes_limit"] - known.get("bytes_in_use", 0) if "bytes_limit" in known else None


def require_own_process() -> None:
    """A fork copies none of JAX's threads, so the child would wait for them for ever."""
    global _user
    _user = _user or os.getpid()
    if _user != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already used JAX, and would hang. Start "
            'the workers with `multiprocessing.get_context("spawn")`, or use threads, or solve '
            "all the instances with `flowopt.solve_batch`."
        )


def _before_fork() -> None:
    """The user may have started JAX without flowopt. Only a private function of JAX's tells."""
    global _user
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src import xla_bridge

        if xla_bridge.backends_are_initialized():
            _user = _user or os.getpid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)
