"""`solve_batch`: checking its arguments, and running the batch as its plan says."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .._blas import blas_threads
from .._checks import is_traced, require_count
from .._devices import (
    cores,
    cuda_devices,
    first_cpu,
    named_device,
    placed,
    platform,
    require_own_process,
)
from .._execute import compiling
from .._execute.axes import Batch, split_batch
from .._execute.chunks import solve_in_groups, solve_instance
from .._execute.cpu_batch import run_in_turn, run_natively
from .._execute.device_batch import fitting_width, run_in_lockstep
from .._execute.groups import xla_lanes
from .._execute.manual_axes import on_each_device
from .._execute.native import compile_by_plan, host_arrays
from .._execute.parts import Report, instance_bytes, power_of_two
from .._execute.plan import Backend, Context, Plan, choose_plan
from .._execute.planner import history_of, request_stats
from .._execute.request import Request
from .._execute.thread_batch import compile_steps, run_in_threads
from .._execute.watch import Watch, progress_bar
from .._flows.base import Flow
from .._model.model import read_start
from .._model.problem import Problem, PyTree
from .._solution import Solution
from .._stepping.base import Stepping
from .._tracing.arguments import shapes, split
from .solve import read_request

# The most instances and bytes in a chunk that a core solves in turn, which then stays in its cache.
_CPU_CHUNK, _CACHE_BYTES = 2048, 2**23
_SAVED_STEPS = 1023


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
    max_seconds: float | None = None,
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
        max_seconds: Stop once the call has taken this long. An instance that is unfinished then
            has the status `MAX_SECONDS`.

    The other arguments are those of `solve`. Under `jit` or `grad` it runs on one device.
    """
    watch = Watch(max_seconds=max_seconds)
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
    if max_seconds is not None and len({device.process_index for device in devices}) > 1:
        raise ValueError(
            "`max_seconds` cannot work on several hosts, whose clocks would stop them at different "
            "chunks. Use `max_steps`."
        )
    say = print if verbose else lambda text: None
    with _explaining_scalar_starts(batch):
        if not compiling.is_eager() or is_traced(batch):
            return on_each_device(
                lambda own: _within_program(own, devices[:1], chunk_size, watch, say), batch
            )
        with _meant_for(devices[0]):
            return _at_once(batch, devices, chunk_size, progress, watch, say)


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


def _within_program(
    batch: Batch, devices: list[Any], chunk_size: int | None, watch: Watch, say: Any
) -> Solution:
    watch.require_no_demands("solve_batch")
    sample = compiling.Program(solve_instance, *batch.first_instance())
    if devices[0].platform != "cpu":
        plan = choose_plan(
            request_stats(batch.shared, _variables(sample)), _context(batch, devices)
        )
        in_threads = Backend.THREADS in plan.backends
        lanes = chunk_size or fitting_width(
            batch, sample.outputs, devices, sample.is_traced, in_threads
        )
    else:
        # A search for a solution arranges its own lanes.
        lanes = chunk_size or (batch.size if _runs_to_end(batch) else xla_lanes(_variables(sample)))
    lanes = min(lanes, batch.size)
    say(f"The batch is part of a larger program, {lanes:,} instances at a time.")
    return compiling.call(solve_in_groups, batch, lanes)


def _at_once(
    batch: Batch,
    devices: list[Any],
    chunk_size: int | None,
    progress: bool | None,
    watch: Watch,
    say: Any,
) -> Solution:
    sample = compiling.Program(solve_instance, *batch.first_instance())
    if sample.is_traced:
        return _within_program(batch, devices[:1], chunk_size, watch, say)
    stats, context = request_stats(batch.shared, _variables(sample)), _context(batch, devices)
    plan, results = choose_plan(stats, context), sample.outputs
    # The hosts of a larger mesh must all make the same launches, and so leave them to XLA's loop.
    if all(device.process_index == jax.process_index() for device in devices):
        steps, plan = compile_steps(preferred := plan, context, devices, batch)
        if steps is not None:
            width = chunk_size or fitting_width(batch, results, devices, False, in_threads=True)
            say(f"The batch runs {Backend.THREADS.value}, {width:,} at a time on each device.")
            with progress_bar(progress, total=batch.size, unit="solve") as bar:
                return run_in_threads(steps, batch, results, width, devices, watch, _report(bar))
        batch = _following(batch, plan) if plan != preferred else batch
    batch = Batch(jax.tree.map(np.asarray, batch.varying), batch.shared)
    inputs = (shared := host_arrays(batch.shared)) + host_arrays(batch.varying)
    vary = tuple(k >= len(shared) for k in range(len(inputs)))
    backend, code, reason = compile_by_plan(plan, sample.jaxpr, vary, inputs)
    if code is not None and backend is Backend.LANES:
        say(f"The batch runs in {code.lanes} vector lanes.")
    elif backend is Backend.THREADS:
        say(f"The batch runs {backend.value}, if that compiles.")
    else:
        faster = "threads" if context.on_cuda else "lanes"
        say(f"The batch runs {backend.value}, and not in {faster}, because {reason}.")
    with progress_bar(progress, total=batch.size, unit="solve") as bar:
        report = _report(bar)
        if code is not None:
            return run_natively(code, inputs, batch, results, chunk_size, watch, report)
        if backend is not Backend.XLA:
            width = chunk_size or fitting_width(batch, results, devices, False)
            say(f"Each device takes {width:,} instances at a time.")
            return run_in_lockstep(batch, results, width, devices, watch, report)
        fitting = min(_CPU_CHUNK, _CACHE_BYTES // instance_bytes(batch, results))
        width = chunk_size or power_of_two(fitting)
        key, dynamic = split((*batch.first_instance(), width))
        history = history_of(key, shapes(dynamic), stats)
        with blas_threads(stats.variables):
            threads = 1 if sample.needs_whole_pool else cores()
            return run_in_turn(batch, results, width, threads, history, watch, report)


def _context(batch: Batch, devices: list[Any]) -> Context:
    return batch.shared.context._replace(
        on_cpu=devices[0].platform == "cpu",
        on_cuda=devices[0].platform == "gpu" and bool(cuda_devices()),
        is_batch=True,
        is_sharded=devices != [first_cpu()],
    )


def _following(batch: Batch, plan: Plan) -> Batch:
    """Return the batch with a settled plan, so that its lowering does not try threads again."""
    context = batch.shared.context._replace(requested=plan)
    parts = (dataclasses.replace(part, context=context) for part in (batch.varying, batch.shared))
    return Batch(*parts)


def _report(bar: Any) -> Report:
    return (lambda count: None) if bar is None else bar.update


def _runs_to_end(batch: Batch) -> bool:
    return batch.shared.t1 is None and batch.varying.t1 is None


def _variables(sample: compiling.Program) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(sample.outputs.x))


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
