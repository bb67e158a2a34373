"""Running a batch on GPUs, with a thread for each instance.

Each chunk takes one launch, unless some instance is long. Between launches the host reads which
threads are still running, and nothing else leaves the devices but the used rows of any records.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._compiler import FUEL, ThreadKernel, Threads
from .._solution import Solution
from .._tracing.arguments import Key, join, split
from .._tracing.building import call_with_build_settings
from . import compiling
from .axes import Batch
from .chunks import AXIS
from .gpu_kernels import compile_for_threads
from .parts import Part, ProgressCallback, join_parts, shorten, table_bytes, to_host
from .plan import Backend, Context, Plan
from .program import report_steps, take_steps
from .request import Request
from .watch import Monitor, next_piece_size

# A launch gets no more fuel than a thread can count.
_MOST_FUEL = 2**30


class BatchKernel(NamedTuple):
    """The kernel that takes a batch's steps.

    Attributes:
        key: What `join` needs to make a request's two parts from the kernel's inputs.
        structure: Of the kernel's outputs.
    """

    kernel: ThreadKernel
    key: Key
    structure: Any


def compile_steps(
    plan: Plan, context: Context, devices: list[Any], first: tuple[Request, Request]
) -> tuple[BatchKernel | None, Plan]:
    """Compile a GPU kernel for a batch's steps, and return it with the plan.

    `first` is the batch's first instance. If there can be no kernel, return `None` and the plan
    with its remaining back ends.
    """
    if plan.backends[0] is not Backend.THREADS and not context.on_cuda:
        return None, plan
    key, inputs = split(first)
    shared = len(split(first[0])[1])
    vary = tuple(k >= shared for k in range(len(inputs)))
    program = functools.cache(lambda: compiling.Program(_take_steps, *first))
    kernel, plan = compile_for_threads(
        plan, context, devices, lambda: program().jaxpr, vary, inputs
    )
    if kernel is None:
        return None, plan
    return BatchKernel(kernel, key, jax.tree.structure(program().outputs)), plan


def run_in_threads(
    steps: BatchKernel,
    batch: Batch,
    shapes: Solution,
    width: int,
    devices: list[Any],
    watch: Monitor,
    report: ProgressCallback,
) -> Solution:
    """Solve a batch in chunks of `width` instances for each device. The result is on the first."""
    mesh, size = Mesh(np.array(devices), (AXIS,)), width * len(devices)
    shared = jax.device_put(split(batch.shared)[1], NamedSharding(mesh, PartitionSpec()))
    varying, chunks, parts, fuel = split(batch.varying)[1], list[Solution](), list[Part](), FUEL
    is_unfinished = np.ones(batch.size, bool)
    for start in range(0, batch.size, size):
        if watch.has_expired():
            break
        own = [_chunk(leaf, start, size) for leaf in varying]
        own = jax.device_put(own, NamedSharding(mesh, PartitionSpec(AXIS)))
        run = functools.partial(_on_devices, mesh, steps, shared, own)
        threads, waiting = run(_start, (), ()), is_unfinished[start : start + size]
        while waiting.any() and not watch.has_expired():
            began, before = time.perf_counter(), np.count_nonzero(waiting)
            threads, is_running = run(_advance, np.int32(fuel), threads)
            waiting[:] = np.asarray(is_running)[: len(waiting)]
            report(int(before - np.count_nonzero(waiting)))
            if waiting.any():
                fuel = min(next_piece_size(fuel, time.perf_counter() - began), _MOST_FUEL)
        chunk = jax.device_put(run(_report, (), threads), devices[0])
        if table_bytes(shapes) or waiting.any():
            rows = np.flatnonzero(~waiting)
            parts.append((start + rows, to_host(chunk, rows)))
        else:
            chunks.append(chunk)
        # The last threads of a chunk run alone, and sooner than a full chunk would.
        fuel = min(fuel, FUEL)
    with jax.default_device(devices[0]):
        if not parts and not is_unfinished.any():
            return _concatenate(chunks, batch.size)._map_records(shorten)
        # Only the host joins records, and marks the instances for which the time ran out.
        for start, chunk in zip(range(0, batch.size, size), chunks, strict=False):
            parts.append((np.arange(start, start + size), to_host(chunk, size)))
        return join_parts(parts, Batch(jax.device_get(batch.varying), batch.shared), shapes)


def _take_steps(shared: Request, varying: Request) -> Any:
    return take_steps(eqx.combine(varying, shared))


def _chunk(array: Any, start: int, size: int) -> Any:
    """Return some rows, with copies of the last one if they are too few."""
    if start + size <= len(array):
        return array[start : start + size]
    return array[np.minimum(np.arange(start, start + size), len(array) - 1)]


@functools.partial(jax.jit, static_argnums=(0, 1, 4))
def _on_devices(
    mesh: Mesh,
    steps: BatchKernel,
    shared: list[Array],
    own: list[Array],
    stage: Callable[..., Any],
    fuel: Any,
    threads: Any,
) -> Any:
    """Run a `stage` (`_start`, `_advance` or `_report`) on each device's part of a chunk."""
    whole, spread = PartitionSpec(), PartitionSpec(AXIS)
    specs: Any = {"in_specs": (whole, spread, whole, spread), "out_specs": spread}
    # Without `jit` an empty constant would be an operand of `shard_map`, which crashes JAX 0.11.
    inner = jax.jit(functools.partial(stage, steps))
    return jax.shard_map(inner, mesh=mesh, check_vma=False, **specs)(shared, own, fuel, threads)


def _start(steps: BatchKernel, shared: list[Array], own: list[Array], *_: Any) -> Threads:
    return steps.kernel.start(shared + own)


def _advance(
    steps: BatchKernel, shared: list[Array], own: list[Array], fuel: Array, threads: Threads
) -> tuple[Threads, Array]:
    threads = steps.kernel.advance(shared + own, threads, fuel)
    return threads, threads.is_running[: len(own[0])]


def _report(
    steps: BatchKernel, shared: list[Array], own: list[Array], _: Any, threads: Threads
) -> Solution:
    """Make the solutions of one device's instances from the results of their threads."""

    def report(own: list[Array], results: list[Array]) -> Solution:
        common, varying = join(steps.key, shared + own)
        end = jax.tree.unflatten(steps.structure, results)
        return call_with_build_settings(report_steps, eqx.combine(varying, common), end)

    return jax.vmap(report)(own, steps.kernel.results(shared + own, threads))


@functools.partial(jax.jit, static_argnums=1)
def _concatenate(parts: list[Solution], size: int) -> Solution:
    return jax.tree.map(lambda *pieces: jnp.concatenate(pieces)[:size], *parts)
