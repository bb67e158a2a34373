"""Running a batch in chunks whose instances go side by side, on accelerators or several devices."""

import math
from typing import Any

import jax
import numpy as np

from .._devices import free_memory, is_out_of_memory
from .._solution import Solution
from .axes import Batch
from .chunks import NO_BUDGET, bytes_for, run_sharded
from .parts import (
    Part,
    ProgressCallback,
    instance_bytes,
    join_parts,
    power_of_two,
    select,
    table_bytes,
    to_host,
)
from .watch import Monitor

# The most instances in a chunk, and the bytes for it if the device does not say.
_LARGEST_CHUNK, _ASSUMED_BYTES = 2**15, 2**31
# This many threads fill the largest GPUs twice over.
_MOST_THREADS = 2**17
# A table of threads exists before a launch, after it, and twice more while it is rearranged.
_TABLE_COPIES = 4


def fitting_width(
    batch: Batch, shapes: Solution, devices: list[Any], is_abstract: bool, in_threads: bool = False
) -> int:
    """Return how many instances a device takes at once: a power of two, for half its memory.

    An estimate is lowered by XLA's own figure, unless the program `is_abstract` and so cannot
    be compiled now, or runs `in_threads` and so takes little.
    """
    # All processes must agree, and each sees only its own devices' memory.
    free = [free_memory(device) for device in devices] if jax.process_count() == 1 else [None]
    room = min(_ASSUMED_BYTES if known is None else known // 2 for known in free)
    variables = sum(leaf.size for leaf in jax.tree.leaves(shapes.x))
    tables = table_bytes(shapes) * in_threads
    guess = (instance_bytes(batch, shapes) - tables) * (1 + 20 * min(variables, 1000))
    guess += _TABLE_COPIES * tables
    per_device = 2 ** math.ceil(math.log2(math.ceil(batch.size / len(devices))))
    width = power_of_two(
        min(_MOST_THREADS if in_threads else _LARGEST_CHUNK, per_device, room // guess)
    )
    while width > 1 and not is_abstract and not in_threads:
        if (needed := bytes_for(devices, batch, width)) is None or needed <= room:
            break
        width = power_of_two(width * room / needed)
    return width


def run_in_lockstep(
    batch: Batch,
    shapes: Solution,
    width: int,
    devices: list[Any],
    watch: Monitor,
    report: ProgressCallback,
) -> Solution:
    """Solve a batch in chunks of `width` instances for each device.

    A chunk lasts as long as its slowest instance, so stragglers are put off to run together.
    """
    budget, postponed, parts = NO_BUDGET, [np.arange(0)], list[Part]()

    def run(indices: np.ndarray, budget: int) -> np.ndarray:
        """Return the steps of each instance. A chunk for which there is no room is halved."""
        nonlocal width
        if watch.has_expired():
            return np.zeros(len(indices), int)
        if len(indices) > (size := width * len(devices)):
            return np.concatenate([run(part, budget) for part in _cut(indices, size)])
        try:
            chunk = to_host(
                run_sharded(devices, select(batch, indices, size), budget), len(indices)
            )
        except jax.errors.JaxRuntimeError as error:
            if not is_out_of_memory(error) or width == 1 or jax.process_count() > 1:
                raise
            width //= 2
            return run(indices, budget)
        done = np.flatnonzero(np.asarray(chunk.steps) < budget)
        parts.append((indices[done], to_host(chunk, done)))
        report(len(done))
        return np.asarray(chunk.steps)

    for indices in _cut(np.arange(batch.size), width * len(devices)):
        steps = run(indices, budget)
        postponed.append(indices[steps >= budget])
        if budget == NO_BUDGET or np.mean(steps < budget) < 0.9:
            budget = int(1.5 * np.quantile(steps, 0.95)) + 2
    if len(late := np.concatenate(postponed)):
        run(late, NO_BUDGET)
    return join_parts(parts, batch, shapes)


def _cut(indices: np.ndarray, size: int) -> list[np.ndarray]:
    return [indices[start : start + size] for start in range(0, len(indices), size)]
