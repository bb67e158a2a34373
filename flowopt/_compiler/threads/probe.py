"""A tiny kernel with a known answer, which shows whether kernels work on a device."""

import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..ir import Unsupported
from ..table import blank_table
from .buffers import BLOCK
from .kernel import ThreadKernel
from .launch import GpuTarget

# The instances fill one block and part of the next.
_INSTANCES = BLOCK + 7
# With so little fuel a thread pauses after each iteration, so it needs a launch for each and one
# more.
_FUEL, _MAX_ITERATIONS = 1, 3


def require_working_launch(target: GpuTarget, device: jax.Device, has_table: bool = False) -> None:
    """Raise `Unsupported` unless a trial kernel gives the right answer on this device.

    The trial is compiled and run at the first call, and its outcome is remembered. If it
    `has_table`, it also shows that a launch can change an array in place.
    """
    if failure := _failure(target, device, has_table):
        raise Unsupported(failure)


@functools.cache
def _failure(target: GpuTarget, device: jax.Device, has_table: bool) -> str:
    """Run the trial kernel, and return why it failed, or an empty string if it worked.

    It runs in a new thread, because the caller may be lowering a program, and a new thread
    is free of JAX's contexts for that.
    """
    failures = ["a trial kernel gave a wrong answer"]

    def run() -> None:
        try:
            if _gives_right_answer(target, device, has_table):
                failures.append("")
        except Unsupported as reason:
            failures.append(str(reason))
        except Exception as error:
            failures.append(f"a trial kernel raised {type(error).__name__}: {str(error)[:300]}")

    (thread := threading.Thread(target=run, daemon=True)).start()
    thread.join()
    return failures[-1]


def _gives_right_answer(target: GpuTarget, device: jax.Device, has_table: bool) -> bool:
    """Run a loop that pauses and resumes, and tell whether its results are right."""
    x, rate = np.linspace(1, 2, _INSTANCES, dtype=np.float32), np.float32(0.25)
    iterations = np.arange(_INSTANCES, dtype=np.int32) % (_MAX_ITERATIONS + 1)
    jaxpr = jax.make_jaxpr(_grow_in_table if has_table else _grow)(x[0], iterations[0], rate)
    kernel = ThreadKernel(jaxpr, target, (True, True, False))
    with jax.default_device(device):
        inputs, advance = (x, iterations, rate), jax.jit(kernel.advance)
        threads = jax.jit(kernel.start)(inputs)
        for _ in range(_MAX_ITERATIONS + 1):
            threads = advance(inputs, threads, _FUEL)
        (found,) = jax.jit(kernel.results)(inputs, threads)
    has_finished = not np.any(threads.is_running)
    # The iterations that each result should have had.
    taken = (
        np.minimum(np.arange(_MAX_ITERATIONS + 1)[:, None], iterations)
        if has_table
        else iterations[None]
    )
    found = np.take_along_axis(np.reshape(found, (_INSTANCES, -1)).T, taken * has_table, 0)
    return has_finished and np.allclose(found, x * np.exp(rate * taken), rtol=1e-5)


def _grow(x: Array, iterations: Array, rate: Array) -> Array:
    """Multiply x by exp(rate), `iterations` times over. This is the trial kernel's program."""
    return lax.fori_loop(np.int32(0), iterations, lambda _, x: x * jnp.exp(rate), x)


def _grow_in_table(x: Array, iterations: Array, rate: Array) -> Array:
    """Return a table whose row k is x times exp(k rate), up to the row `iterations`."""

    def write(k: Array, table: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, (x * jnp.exp(rate * k))[None], k, 0)

    first = write(jnp.int32(0), blank_table(_MAX_ITERATIONS + 1, 1, x.dtype))
    return lax.fori_loop(np.int32(1), iterations + 1, write, first)
