"""Running a batch on the cores of one CPU: in our own machine code, or in turn by XLA."""

import threading
import time

import equinox as eqx
import jax
import numpy as np

from .._devices import named_device
from .._solution import Solution
from .._tracing.arguments import split
from . import compiling
from .axes import Batch
from .chunks import NO_BUDGET, solve_in_turn
from .cores import share_out
from .host import solve_on_host
from .native import Code, run_batch, run_chunks
from .parts import (
    Part,
    ProgressCallback,
    join_parts,
    power_of_two,
    select,
    shorten,
    table_bytes,
    to_host,
    unfinished_part,
)
from .planner import UsageRecord
from .watch import Monitor, next_piece_size

# XLA cannot be interrupted, so each call gets the steps that take about this long. An instance that
# outlasts the second time by itself goes to the host, which can pause it.
_CALL_SECONDS, _LONG_SECONDS = 0.4, 0.25
# The room for the tables of one core's chunk, unless a group of lanes needs more.
_TABLE_BYTES = 2**24


def run_natively(
    code: Code,
    inputs: list[np.ndarray],
    batch: Batch,
    shapes: Solution,
    chunk: int | None,
    watch: Monitor,
    report: ProgressCallback,
) -> Solution:
    """Solve a batch by machine code, which takes the `inputs` and gives results like `shapes`."""
    if table_bytes(shapes):
        return _run_with_records(code, inputs, batch, shapes, chunk, watch, report)
    outputs = code.empty_outputs(batch.size)
    if len(rows := run_batch(code, inputs, outputs, watch, chunk, report)):
        blanks = jax.tree.leaves(unfinished_part(batch, shapes, rows)[1])
        for output, blank in zip(outputs, blanks, strict=True):
            output[rows] = blank
    result = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    return jax.device_put(result._map_records(shorten), may_alias=True)


def _run_with_records(
    code: Code,
    inputs: list[np.ndarray],
    batch: Batch,
    shapes: Solution,
    chunk: int | None,
    watch: Monitor,
    report: ProgressCallback,
) -> Solution:
    """Do the work of `run_natively` with the tables of one chunk for each core.

    Their used rows are read after each chunk, so memory grows only with the steps that are taken.
    """
    fitting = max(power_of_two(_TABLE_BYTES / table_bytes(shapes)), code.lanes)
    width, own, parts = min(chunk or code.chunk, fitting), threading.local(), list[Part]()
    shared, structure = len(inputs) - len(split(batch.varying)[1]), jax.tree.structure(shapes)
    instances = np.arange(batch.size)

    def run(rows: slice | np.ndarray, defers: bool) -> np.ndarray:
        count = len(indices := instances[rows])
        if not hasattr(own, "outputs") or len(own.outputs[0]) < count:
            own.outputs = code.empty_outputs(count)
        given = inputs[:shared] + [array[rows] for array in inputs[shared:]]
        unfinished = code.run(given, own.outputs, slice(0, count), defers, watch.has_expired)
        done = np.delete(np.arange(count), unfinished)
        parts.append((indices[done], to_host(jax.tree.unflatten(structure, own.outputs), done)))
        return unfinished

    run_chunks(run, batch.size, code.lanes, width, watch, report)
    return join_parts(parts, batch, shapes)


def run_in_turn(
    batch: Batch,
    shapes: Solution,
    width: int,
    threads: int,
    history: UsageRecord,
    watch: Monitor,
    report: ProgressCallback,
) -> Solution:
    """Solve a batch on several threads, by XLA calls that take up to `width` instances in turn.

    A call has a budget of steps, which is tuned and kept in `history`. An instance that is
    too slow for one call is solved afresh on the host, which can pause it.
    """
    device, parts = named_device(), list[Part]()
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def call(indices: np.ndarray, count: int, budget: int) -> Solution:
        """Solve the first instances, until there have been `count` of them or `budget` steps."""
        given = select(batch, indices, width), np.int32(count), np.int32(budget)
        chunk, reached = compiling.call(solve_in_turn, *given)
        return to_host(chunk, int(reached))

    def advance(indices: np.ndarray) -> int:
        """Solve some of the first instances, and return how many."""
        budget, began = history.quick_steps, time.perf_counter()
        chunk = call(indices, len(indices), budget)
        seconds, steps = time.perf_counter() - began, np.maximum(chunk.steps, 1)
        if steps.sum() >= budget or seconds > _CALL_SECONDS:
            longer = next_piece_size(int(steps.sum()), seconds, _CALL_SECONDS)
            history.quick_steps = min(longer + 1, NO_BUDGET)
        if done := int(np.count_nonzero(chunk.steps < budget)):
            parts.append((indices[:done], chunk if done == len(steps) else to_host(chunk, done)))
        elif seconds > _LONG_SECONDS:
            own = jax.tree.map(lambda leaf: leaf[indices[0], ...], batch.varying)
            alone = solve_on_host(eqx.combine(own, batch.shared), watch.quiet_copy())
            parts.append((indices[:1], to_host(jax.tree.map(lambda leaf: leaf[None], alone), 1)))
            return 1
        return done

    def run(rows: slice) -> int:
        indices, done = np.arange(rows.start, rows.stop), 0
        with jax.enable_x64(x64), jax.default_device(device):
            while done < len(indices) and not watch.has_expired():
                done += advance(indices[done:])
        return done

    if not history.quick_steps:
        # This compiles, which must not count as the time of any steps.
        call(np.arange(1), 0, 0)
        history.quick_steps = 1
    share_out(run, batch.size, (1, width), threads, report, watch)
    return join_parts(parts, batch, shapes)
