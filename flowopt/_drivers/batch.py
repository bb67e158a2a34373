"""`solve_batch`: cutting a batch into chunks, running them, and joining the results."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._checks import is_traced, require_count
from .._execute import compiling
from .._execute.axes import Batch, split_batch
from .._execute.chunks import in_program, in_turn, run_sharded, solve_instance
from .._execute.cores import cores, share_out
from .._execute.lanes import host_arrays, run_kernel, xla_lanes
from .._execute.request import Request
from .._execute.routes import demand_of, route_for
from .._execute.watch import progress_bar
from .._flows.base import Flow
from .._lanes.kernel import Kernel
from .._linalg.resources import blas_threads
from .._loops.routine import InTurn
from .._model.model import read_start
from .._model.problem import Problem, PyTree
from .._solution import Solution
from .._stepping.base import Stepping
from .solve import read_request

# The most instances and bytes in one device's chunk: a core's cache, and an accelerator's memory.
_CPU_CHUNK = 2048, 2**23
_ACCELERATOR_CHUNK = 2**15, 2**30
_SAVED_STEPS = 1023
_NO_BUDGET = 2**31 - 1

Part = tuple[np.ndarray, Solution]
# Is told how many more instances are solved.
Report = Callable[[int], Any]


def solve_batch(
    problem: Problem,
    x0: PyTree,
    flow: Flow | None = None,
    stepping: Stepping | None = None,
    *,
    args: tuple[Any, ...] = (),
    in_axes: Any = 0,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,  # type: ignore[name-defined]
    progress: bool | None = None,
    tol: Any = None,
    t1: Any = None,
    max_steps: int | None = None,
    save: Any = False,
    warm_start: Solution | None = None,
    verbose: bool = False,
) -> Solution:
    """Solve many instances of a problem, each as `solve` would.

    The result has a leading batch axis, and `result[i]` is one instance's solution. Bounds with one
    more axis than the variables, and a `warm_start` from a batch, vary along their first axis.

    Args:
        in_axes: As in `jax.vmap`, over `(x0, args)`: `(None, 0)` shares the start.
        chunk_size: The most instances in one call on one device. By default, what suits it.
        devices: The devices to share the work. By default all local accelerators, or else all the
            cores of the CPU. With devices of several hosts, every process makes the same call.
        progress: Whether to show a bar. By default, on long runs in terminals and notebooks.
        verbose: Print how the batch is run, and what keeps it out of vector lanes.

    The other arguments are those of `solve`. Under `jit` or `grad` it runs on one device.
    """
    x0 = read_start(x0)
    request = read_request(problem, x0, flow, stepping, args, tol, t1, max_steps, save, warm_start)
    request = dataclasses.replace(
        request,
        keep_stages=request.keep_stages and request.save_steps,
        capacity=min(request.capacity, _SAVED_STEPS) if max_steps is None else request.capacity,
    )
    batch, devices = split_batch(request, in_axes), _read_devices(devices)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)
    sample = compiling.Program(solve_instance, *_first_instance(batch))
    variables = sum(leaf.size for leaf in jax.tree.leaves(sample.outputs.x))
    say = print if verbose else lambda text: None
    if not compiling.is_eager() or is_traced(batch) or sample.is_traced:
        if _is_accelerator(devices[0]):
            lanes = _chunk_size(batch, sample, True, 1)
        else:
            # A search for a solution arranges its own lanes.
            lanes = batch.size if request.t1 is None else xla_lanes(variables)
        lanes = min(chunk_size or lanes, batch.size)
        say(f"The batch is part of a larger program, {lanes:,} instances at a time.")
        return compiling.call(in_program, batch, lanes)

    batch = Batch(jax.tree.map(np.asarray, batch.varying), batch.shared)
    with blas_threads(variables), progress_bar(progress, total=batch.size, unit="solve") as bar:
        report = (lambda count: None) if bar is None else bar.update
        if _is_accelerator(devices[0]) or devices != jax.local_devices()[:1]:
            width = chunk_size or _chunk_size(batch, sample, True, len(devices))
            say(f"The batch runs under `vmap`, {width:,} instances at a time on each device.")
            return _run_in_lockstep(batch, width, devices, report)
        shared, varying = host_arrays(batch.shared), host_arrays(batch.varying)
        inputs, vary = shared + varying, (False,) * len(shared) + (True,) * len(varying)
        code, obstacle = route_for(sample.jaxpr, demand_of(request, variables), vary, inputs)
        if isinstance(code, Kernel):
            say(f"The batch runs in {code.lanes} vector lanes.")
        else:
            say(f"The batch runs one instance after another, and not in lanes, because {obstacle}.")
        if code is not None:
            return _run_natively(code, inputs, sample, batch.size, chunk_size, report)
        width = chunk_size or _chunk_size(batch, sample, False, 1)
        return _run_in_turn(batch, width, 1 if sample.needs_whole_pool else cores(), report)


def _is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


def _read_devices(devices: Any) -> list[Any]:
    if devices is None:
        local = jax.local_devices()
        return local if local[0].platform != "cpu" else local[:1]
    listed = list(devices) if isinstance(devices, list | tuple | np.ndarray) else [devices]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"`devices` must be a list like `jax.devices()`, but is {devices!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError("`devices` names a device twice. Name each once.")
    return listed


def _first_instance(batch: Batch) -> tuple[Request, Request]:
    return batch.shared, jax.tree.map(lambda leaf: leaf[0, ...], batch.varying)


def _chunk_size(batch: Batch, sample: compiling.Program, lockstep: bool, devices: int) -> int:
    """A power of two. On a CPU it ignores the batch's size, so that one program serves all."""
    most, room = _ACCELERATOR_CHUNK if lockstep else _CPU_CHUNK
    inputs = sum(leaf.nbytes for leaf in jax.tree.leaves(batch.varying)) // batch.size
    each = inputs + sample.output_bytes
    if lockstep:
        # Side by side, the instances' matrices are all held at once.
        variables = sum(leaf.size for leaf in jax.tree.leaves(sample.outputs.x))
        each += 20 * sample.output_bytes * min(variables, 1000)
        most = min(most, 2 ** math.ceil(math.log2(math.ceil(batch.size / devices))))
    return 2 ** int(math.log2(max(min(most, room // each), 1)))


def _select(batch: Batch, indices: np.ndarray, size: int) -> Batch:
    """These instances, padded to `size` with copies of the last so that no shape is new."""
    padded = np.concatenate([indices, np.full(size - len(indices), indices[-1])])

    def take(leaf: Any) -> Any:
        return leaf[padded] if is_traced(leaf) else np.take(np.asarray(leaf), padded, axis=0)

    return Batch(jax.tree.map(take, batch.varying), batch.shared)


def _cut(indices: np.ndarray, size: int) -> list[np.ndarray]:
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _run_natively(
    kernel: Kernel | InTurn,
    inputs: list[np.ndarray],
    sample: compiling.Program,
    size: int,
    longest: int | None,
    report: Report,
) -> Solution:
    outputs = kernel.blank_outputs(size)
    run_kernel(kernel, inputs, outputs, longest, report)
    result = jax.tree.unflatten(jax.tree.structure(sample.outputs), outputs)
    return jax.device_put(result._map_records(_shortened), may_alias=True)


def _run_in_turn(batch: Batch, width: int, threads: int, report: Report) -> Solution:
    x64, parts = jax.dtypes.canonicalize_dtype(float) == np.float64, list[Part]()

    def run(rows: slice) -> int:
        indices = np.arange(rows.start, rows.stop)
        with jax.enable_x64(x64):
            chunk = compiling.call(in_turn, _select(batch, indices, width), np.int32(len(indices)))
        parts.append((indices, _to_host(chunk, len(indices))))
        return len(indices)

    share_out(run, batch.size, (1, width), threads, report)
    return _join(parts, batch.size)


def _run_in_lockstep(batch: Batch, width: int, devices: list[Any], report: Report) -> Solution:
    """A chunk lasts as long as its slowest instance, so stragglers are put off to run together."""
    budget, postponed, parts = _NO_BUDGET, [], list[Part]()

    def run(indices: np.ndarray, budget: int) -> np.ndarray:
        chunk = run_sharded(devices, _select(batch, indices, width * len(devices)), budget)
        chunk = _to_host(chunk, len(indices))
        done = np.asarray(chunk.steps) < budget
        parts.append((indices[done], _to_host(chunk, done)))
        report(done.sum())
        return np.asarray(chunk.steps)

    for indices in _cut(np.arange(batch.size), width * len(devices)):
        steps = run(indices, budget)
        postponed.append(indices[steps >= budget])
        if budget == _NO_BUDGET or np.mean(steps < budget) < 0.9:
            budget = int(1.5 * np.quantile(steps, 0.95)) + 2
    for indices in _cut(np.concatenate(postponed), width * len(devices)):
        run(indices, _NO_BUDGET)
    return _join(parts, batch.size)


def _to_host(chunk: Solution, rows: int | np.ndarray) -> Solution:
    """Some rows of a chunk, without the padding that all their records share."""
    chunk = jax.tree.map(
        lambda leaf: np.asarray(leaf)[:rows] if isinstance(rows, int) else np.asarray(leaf)[rows],
        chunk,
    )
    return chunk._map_records(_shortened)


def _shortened(record: Any) -> Any:
    length = np.max(record.length, initial=1)
    return jax.tree.map(lambda v: v[:, :length].copy() if v.ndim > 1 else v, record)


def _join(parts: list[Part], size: int) -> Solution:
    def join(*pieces: np.ndarray) -> Any:
        shape = max(piece.shape[1:] for piece in pieces)
        whole = np.empty((size, *shape), pieces[0].dtype)
        for (indices, _), piece in zip(parts, pieces, strict=True):
            if piece.shape[1:] != shape:
                piece = piece[:, np.minimum(np.arange(shape[0]), piece.shape[1] - 1)]
            whole[_as_slice(indices)] = piece
        return jax.device_put(whole, may_alias=True)

    return jax.tree.map(join, *(solution for _, solution in parts))


def _as_slice(indices: np.ndarray) -> Any:
    """A slice for increasing indices without gaps, since that copies much faster."""
    is_range = len(indices) and indices[-1] - indices[0] == len(indices) - 1
    return slice(indices[0], indices[-1] + 1) if is_range else indices
