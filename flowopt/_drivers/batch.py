"""`solve_batch`: cutting a batch into chunks, running them, and joining the results."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .._checks import is_traced, require_count
from .._devices import first_cpu, memory_of, named_device, placed, platform, require_own_process
from .._execute import compiling
from .._execute.axes import Batch, split_batch
from .._execute.chunks import bytes_for, in_program, in_turn, run_sharded, solve_instance
from .._execute.cores import cores, share_out
from .._execute.lanes import host_arrays, run_kernel, xla_lanes
from .._execute.manual_axes import on_each_device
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

# The most instances and bytes in a chunk that a core solves in turn, which then stays in its cache.
_CPU_CHUNK, _CACHE_BYTES = 2048, 2**23
# The most in a chunk that runs side by side, and the bytes for it if the device does not say.
_ACCELERATOR_CHUNK, _ASSUMED_BYTES = 2**15, 2**31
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
    require_own_process()
    x0 = read_start(x0)
    request = read_request(problem, x0, flow, stepping, args, tol, t1, max_steps, save, warm_start)
    request = dataclasses.replace(
        request,
        keep_stages=request.keep_stages and request.save_steps,
        capacity=min(request.capacity, _SAVED_STEPS) if max_steps is None else request.capacity,
    )
    batch, devices = split_batch(request, in_axes), _read_devices(devices, request)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)
    say = print if verbose else lambda text: None
    with _explaining_scalar_starts(batch):
        if not compiling.is_eager() or is_traced(batch):
            return on_each_device(
                lambda own: _within_program(own, devices[:1], chunk_size, say), batch
            )
        with _meant_for(devices[0]):
            return _at_once(batch, devices, chunk_size, progress, say)


@contextlib.contextmanager
def _explaining_scalar_starts(batch: Batch) -> Iterator[None]:
    """A vector `x0` that was meant to be shared makes the user's functions fail on a number."""
    try:
        yield
    except (IndexError, TypeError, ValueError) as error:
        if {leaf.ndim for leaf in jax.tree.leaves(batch.varying.x0)} == {1}:
            error.add_note(
                "Each entry of `x0` was taken as the start of one instance. To share one start, "
                "pass `in_axes=(None, 0)`."
            )
        raise


def _meant_for(device: Any) -> Any:
    """What is traced inside takes the form that suits the device."""
    is_usual = device.platform == platform() or device.process_index != jax.process_index()
    return contextlib.nullcontext() if is_usual else jax.default_device(device)


def _within_program(batch: Batch, devices: list[Any], chunk_size: int | None, say: Any) -> Solution:
    sample = compiling.Program(solve_instance, *_first_instance(batch))
    if _is_accelerator(devices[0]):
        lanes = chunk_size or _fitting_width(batch, sample, devices)
    else:
        # A search for a solution arranges its own lanes.
        lanes = chunk_size or (batch.size if _runs_to_end(batch) else xla_lanes(_variables(sample)))
    lanes = min(lanes, batch.size)
    say(f"The batch is part of a larger program, {lanes:,} instances at a time.")
    return compiling.call(in_program, batch, lanes)


def _at_once(
    batch: Batch, devices: list[Any], chunk_size: int | None, progress: bool | None, say: Any
) -> Solution:
    sample = compiling.Program(solve_instance, *_first_instance(batch))
    if sample.is_traced:
        return _within_program(batch, devices[:1], chunk_size, say)
    batch, variables = (
        Batch(jax.tree.map(np.asarray, batch.varying), batch.shared),
        _variables(sample),
    )
    with progress_bar(progress, total=batch.size, unit="solve") as bar:
        report = (lambda count: None) if bar is None else bar.update
        if _is_accelerator(devices[0]) or devices != [first_cpu()]:
            width = chunk_size or _fitting_width(batch, sample, devices)
            say(f"The batch runs side by side, {width:,} instances at a time on each device.")
            return _run_in_lockstep(batch, width, devices, report)
        shared, varying = host_arrays(batch.shared), host_arrays(batch.varying)
        inputs, vary = shared + varying, (False,) * len(shared) + (True,) * len(varying)
        code, obstacle = route_for(sample.jaxpr, demand_of(batch.shared, variables), vary, inputs)
        if isinstance(code, Kernel):
            say(f"The batch runs in {code.lanes} vector lanes.")
        else:
            say(f"The batch runs one instance after another, and not in lanes, because {obstacle}.")
        if code is not None:
            return _run_natively(code, inputs, sample, batch.size, chunk_size, report)
        width = chunk_size or _power_of_two(
            min(_CPU_CHUNK, _CACHE_BYTES // _own_bytes(batch, sample))
        )
        with blas_threads(variables):
            return _run_in_turn(batch, width, 1 if sample.needs_whole_pool else cores(), report)


def _runs_to_end(batch: Batch) -> bool:
    return batch.shared.t1 is None and batch.varying.t1 is None


def _variables(sample: compiling.Program) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(sample.outputs.x))


def _is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


def _read_devices(devices: Any, request: Request) -> list[Any]:
    """By default, the kind on which the arrays were put, or else JAX's default."""
    if devices is None:
        named = named_device()
        given = placed(request)[:1] or [named] * isinstance(named, jax.Device)
        local = jax.local_devices(backend=given[0].platform if given else named)
        if local[0].platform == "cpu":
            return local[:1]
        return given if isinstance(named, jax.Device) else local
    listed = list(devices) if isinstance(devices, list | tuple | np.ndarray) else [devices]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"`devices` must be a list like `jax.devices()`, but is {devices!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError("`devices` names a device twice. Name each once.")
    return listed


def _first_instance(batch: Batch) -> tuple[Request, Request]:
    return batch.shared, jax.tree.map(lambda leaf: leaf[0, ...], batch.varying)


def _own_bytes(batch: Batch, sample: compiling.Program) -> int:
    """Of one instance's inputs and results."""
    inputs = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(batch.varying))
    return inputs // batch.size + sample.output_bytes


def _power_of_two(most: float) -> int:
    return 2 ** int(math.log2(max(most, 1)))


def _fitting_width(batch: Batch, sample: compiling.Program, devices: list[Any]) -> int:
    """The instances for each device, whose program XLA says will fit in half of its free memory."""
    # All processes must agree, and each sees only its own devices' memory.
    free = [memory_of(device) for device in devices] if jax.process_count() == 1 else [None]
    room = min(_ASSUMED_BYTES if known is None else known // 2 for known in free)
    guess = _own_bytes(batch, sample) * (1 + 20 * min(_variables(sample), 1000))
    share = 2 ** math.ceil(math.log2(math.ceil(batch.size / len(devices))))
    width = _power_of_two(min(_ACCELERATOR_CHUNK, share, room // guess))
    while width > 1 and not sample.is_traced:
        if (needed := bytes_for(devices, batch, width)) is None or needed <= room:
            break
        width = _power_of_two(width * room / needed)
    return width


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
    device = named_device()
    x64, parts = jax.dtypes.canonicalize_dtype(float) == np.float64, list[Part]()

    def run(rows: slice) -> int:
        indices = np.arange(rows.start, rows.stop)
        with jax.enable_x64(x64), jax.default_device(device):
            chunk = compiling.call(in_turn, _select(batch, indices, width), np.int32(len(indices)))
        parts.append((indices, _to_host(chunk, len(indices))))
        return len(indices)

    share_out(run, batch.size, (1, width), threads, report)
    return _join(parts, batch.size)


def _run_in_lockstep(batch: Batch, width: int, devices: list[Any], report: Report) -> Solution:
    """A chunk lasts as long as its slowest instance, so stragglers are put off to run together."""
    budget, postponed, parts = _NO_BUDGET, [], list[Part]()

    def run(indices: np.ndarray, budget: int) -> np.ndarray:
        """Returns the steps of each. A chunk for which the device has no room is halved."""
        nonlocal width
        if len(indices) > (size := width * len(devices)):
            return np.concatenate([run(part, budget) for part in _cut(indices, size)])
        try:
            chunk = _to_host(
                run_sharded(devices, _select(batch, indices, size), budget), len(indices)
            )
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error) or width == 1 or jax.process_count() > 1:
                raise
            width //= 2
            return run(indices, budget)
        done = np.asarray(chunk.steps) < budget
        parts.append((indices[done], _to_host(chunk, done)))
        report(done.sum())
        return np.asarray(chunk.steps)

    for indices in _cut(np.arange(batch.size), width * len(devices)):
        steps = run(indices, budget)
        postponed.append(indices[steps >= budget])
        if budget == _NO_BUDGET or np.mean(steps < budget) < 0.9:
            budget = int(1.5 * np.quantile(steps, 0.95)) + 2
    if len(late := np.concatenate(postponed)):
        run(late, _NO_BUDGET)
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
