"""The device that some work is meant for, and whether this process can use one at all."""

import contextlib
import os

import jax

# A single solve of fewer variables would wait on an accelerator longer than it computed there.
_FEWEST_VARIABLES_ON_ACCELERATOR = 10_000

# The process that first used JAX.
_owner_pid: int | None = None


def named_device() -> jax.Device | str | None:
    """Return what `jax.default_device` was given: a device, a platform's name or `None`."""
    return jax.default_device.value


def platform() -> str:
    """Return the platform of the device on which new work would run."""
    device = named_device()
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def on_cpu() -> bool:
    return platform() == "cpu"


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def committed_devices(tree: object) -> list[jax.Device]:
    """Return the devices to which the user has committed any array of a pytree."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    put = (a for a in arrays if not isinstance(a, jax.core.Tracer) and a.committed)
    return sorted({device for array in put for device in array.devices()}, key=lambda d: d.id)


def first_cpu() -> jax.Device | None:
    """Return the first CPU device, or `None` if JAX has been told to use none."""
    with contextlib.suppress(RuntimeError):
        return jax.local_devices(backend="cpu")[0]
    return None


def cuda_devices() -> list[jax.Device]:
    """Return this process's NVIDIA GPUs, of which there may be none."""
    with contextlib.suppress(RuntimeError):
        return jax.local_devices(backend="cuda")
    return []


def single_solve_device(
    arrays: object, variables: int
) -> contextlib.AbstractContextManager[object]:
    """Return a context that sets the default device for a single solve.

    It is the device to which the arrays are committed, or else the one that the user has named.
    Failing both, a small problem takes the CPU.
    """
    if jax.default_backend() == "cpu":
        return contextlib.nullcontext()
    named, given = named_device(), committed_devices(arrays)
    small = first_cpu() if variables < _FEWEST_VARIABLES_ON_ACCELERATOR else None
    return jax.default_device(given[0] if given else named or small)


def free_memory(device: jax.Device) -> int | None:
    """Return the bytes that JAX may still allocate on a device, or `None` if it does not say."""
    known = device.memory_stats() or {}
    return known["bytes_limit"] - known.get("bytes_in_use", 0) if "bytes_limit" in known else None


def is_out_of_memory(error: jax.errors.JaxRuntimeError) -> bool:
    """Tell whether an error says that a device had no room, in XLA's words or in CUDA's."""
    return any(words in str(error) for words in ("RESOURCE_EXHAUSTED", "OUT_OF_MEMORY"))


def require_own_process() -> None:
    """Raise `RuntimeError` if this process was forked from one that had used JAX.

    A fork copies none of JAX's threads, so the child would wait for them for ever. If no
    process is recorded as JAX's owner yet, this call records the present one.
    """
    global _owner_pid
    _owner_pid = _owner_pid or os.getpid()
    if _owner_pid != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already used JAX, and would hang. Start "
            'the workers with `multiprocessing.get_context("spawn")`, or use threads, or solve '
            "all the instances with `flowopt.solve_batch`."
        )


def _before_fork() -> None:
    """Record this process as JAX's owner if JAX has started, even without flowopt.

    Only a private function of JAX's tells that.
    """
    global _owner_pid
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src import xla_bridge

        if xla_bridge.backends_are_initialized():
            _owner_pid = _owner_pid or os.getpid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)
