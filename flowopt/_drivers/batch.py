"""The function `solve_batch`, which checks its arguments and runs the batch as its plan says."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jax import Device

from .._blas import blas_threads
from .._cache import Compiled, Entry, entry_for
from .._checks import is_traced, require_count
from .._compiler import Kernel, shared_infinities
from .._devices import (
    committed_devices,
    cores,
    cuda_devices,
    first_cpu,
    named_device,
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
from .._execute.native import compile_by_plan, has_own_backend, host_arrays
from .._execute.parts import ProgressCallback, instance_bytes, power_of_two
from .._execute.plan import Backend, Context, Plan, choose_plan
from .._execute.planner import history_of, request_stats
from .._execute.request import Request
from .._execute.thread_batch import compile_steps, run_in_threads
from .._execute.watch import Monitor, progress_bar
from .._flows.base import Flow
from .._model.layout import Layout
from .._model.model import read_start
from .._model.problem import Problem, PyTree
from .._solution import Solution
from .._stepping.base import Stepping
from .._stepping.events import Event, EventFunction
from .._tracing.arguments import shapes, split
from ..schedules import Number
from .solve import read_request

if TYPE_CHECKING:
    from tqdm import tqdm

# The most instances and bytes in a chunk that a core solves in turn, which then stays in its cache.
_CPU_CHUNK, _CACHE_BYTES = 2048, 2**23
_SAVED_STEPS = 1023


def solve_batch(
    problem: Problem,
    x0: PyTree,
    flow: Flow | None = None,
    stepping: Stepping | None = None,
    *,
    args: tuple[PyTree, ...] = (),
    in_axes: PyTree = 0,
    chunk_size: int | None = None,
    devices: Sequence[Device] | None = None,
    progress: bool | None = None,
    tol: Number | None = None,
    t1: Number | None = None,
    max_steps: int | None = None,
    save: bool | Sequence[float] | np.ndarray | jax.Array = False,
    warm_start: Solution | None = None,
    verbose: bool = False,
    max_seconds: float | None = None,
    t0: Number = 0.0,
    events: Mapping[str, Event | EventFunction] | None = None,
) -> Solution:
    """Solve many instances of a problem, each as `solve` would.

    Each instance has its own status, and one that fails does not affect the others. Under `jit` or
    `grad` the batch runs on one device.

    Args:
        problem: The problem. Bounds and scales with one more axis than the variables vary along
            their first.
        x0: The starts, along the axis that `in_axes` gives, or one start for all to share.
        flow: The method. By default `PrimalDualFlow()`. A parameter that is given as an array has
            an entry for each instance.
        stepping: How the flow is advanced. By default the flow's own choice.
        args: A tuple, passed to each function of the problem after `x`, and batched by `in_axes`.
        in_axes: The batch axes of the pair `(x0, args)`, as in `jax.vmap`. By default both vary
            along their first axis; `(None, 0)` shares the start. A dict may leave keys out, which
            are then shared, and `{"load": 0}` by itself varies only that entry of a dict in `args`.
        chunk_size: The most instances in one call on one device. By default, what suits it.
        devices: The devices to share the work. By default all local accelerators, or else all the
            cores of the CPU. With devices of several hosts, every process makes the same call.
        progress: Whether to show a bar. By default, on long runs in terminals and notebooks.
        tol: The bound on each instance's KKT residuals, with the default of `solve`.
        t1: Run each instance to this time, and not to a solution.
        max_steps: The limit on each instance's accepted steps, with the default of `solve`.
        save: `True` keeps each instance's steps in `trajectory`, thinning a long run. An array of
            times keeps those, and runs to the last.
        warm_start: An earlier solution, whose point and multipliers replace `x0`. A batch gives
            each instance its own.
        verbose: Print how the batch is run, and what keeps it out of vector lanes.
        max_seconds: Stop once the call has taken this long. An instance that is unfinished then
            has the status `MAX_SECONDS`.
        t0: The time at the start of every trajectory.
        events: Functions whose crossings of zero are kept, by name, as in `solve`.

    Returns:
        A `Solution` whose fields have a leading batch axis. Index it for one instance.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace a function.
        ValueError: If `in_axes` does not match `(x0, args)` or batches nothing, the batch sizes
            differ, `max_seconds` is used under a transformation or on several hosts, or `solve`
            would refuse an argument.

    Example:
        >>> starts = np.array([[3.0, 1], [-3, 3], [-3, -3], [3, -3]])
        >>> sols = fo.solve_batch(fo.examples.himmelblau.problem, starts, in_axes=(0, None))
        >>> print(sols.x.shape, sols.success.all())
        (4, 2) True
        >>> print(sols[0].x.round(3))
        [3. 2.]
    """
    watch = Monitor(max_seconds=max_seconds)
    require_own_process()
    x0 = read_start(x0)
    options = tol, t1, max_steps, save, warm_start, t0, events
    request = read_request(problem, x0, flow, stepping, args, *options)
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
    with _explain_scalar_starts(batch):
        if not compiling.is_eager() or is_traced(batch):
            return on_each_device(
                lambda own: _solve_in_program(own, devices[:1], chunk_size, watch, say), batch
            )
        with _tracing_for(devices[0]):
            return _solve_eagerly(batch, devices, chunk_size, progress, watch, say)


@contextlib.contextmanager
def _explain_scalar_starts(batch: Batch) -> Iterator[None]:
    """Add a hint to the error that arises when a vector `x0` is taken for many scalar starts."""
    try:
        yield
    except (IndexError, TypeError, ValueError) as error:
        if {leaf.ndim for leaf in jax.tree.leaves(batch.varying.x0)} == {1}:
            error.add_note(
                "Each entry of `x0` was taken as the start of one instance. To share one start, "
                "pass `in_axes=(None, 0)`."
            )
        raise


def _tracing_for(device: Device) -> contextlib.AbstractContextManager[object]:
    """Return a context in which programs are traced in the form that suits `device`."""
    is_usual = device.platform == platform() or device.process_index != jax.process_index()
    return contextlib.nullcontext() if is_usual else jax.default_device(device)


def _solve_in_program(
    batch: Batch,
    devices: list[Device],
    chunk_size: int | None,
    watch: Monitor,
    say: Callable[[str], None],
) -> Solution:
    """Solve a batch as part of the program that the caller is tracing."""
    watch.require_no_host_options("solve_batch")
    sample = compiling.Program(solve_instance, *batch.first_instance())
    if devices[0].platform != "cpu":
        plan = choose_plan(
            request_stats(batch.shared, _count_variables(sample)), _batch_context(batch, devices)
        )
        in_threads = Backend.THREADS in plan.backends
        lanes = chunk_size or fitting_width(
            batch, sample.outputs, devices, sample.is_traced, in_threads
        )
    else:
        # A search for a solution arranges its own lanes.
        lanes = chunk_size or (
            batch.size if _runs_to_end(batch) else xla_lanes(_count_variables(sample))
        )
    lanes = min(lanes, batch.size)
    say(f"The batch is part of a larger program, {lanes:,} instances at a time.")
    return compiling.call(solve_in_groups, batch, lanes)


def _solve_eagerly(
    batch: Batch,
    devices: list[Device],
    chunk_size: int | None,
    progress: bool | None,
    watch: Monitor,
    say: Callable[[str], None],
) -> Solution:
    """Solve a batch of concrete values, on the first back end of its plan that can take it."""
    instance = eqx.combine(*(parts := batch.first_instance()))
    stats = request_stats(batch.shared, Layout.of(instance.x0).size)
    plan = choose_plan(stats, context := _batch_context(batch, devices))
    entry = _entry_of(instance, parts[1], plan) if has_own_backend(plan) else None

    def run_code(compiled: Compiled, reason: str) -> Solution:
        """Run machine code, and then store it with the branches that the run has compiled."""
        code, results = compiled
        if isinstance(code, Kernel):
            say(f"The batch runs in {code.lanes} vector lanes.")
        else:
            say(f"The batch runs {Backend.LOOPS.value}, and not in lanes, because {reason}.")
        with progress_bar(progress, total=batch.size, unit="solve") as bar:
            report = _progress_reporter(bar)
            found = run_natively(code, inputs, batch, results, chunk_size, watch, report)
        if entry is not None and not watch.has_expired():
            entry.save(compiled, plan.target)
        return found

    if entry is not None:
        batch, inputs, vary = _on_host(batch)
        if stored := entry.load(instance, plan.target, shared_infinities(inputs, vary)):
            in_lanes = plan.backends[0] is Backend.LANES
            return run_code(stored, "lanes cannot take it" if in_lanes else plan.reason)
    with contextlib.nullcontext() if entry is None else entry.tracing(instance):
        sample = compiling.Program(solve_instance, *parts)
        jaxpr, results = None if sample.is_traced else sample.jaxpr, sample.outputs
    if jaxpr is None:
        return _solve_in_program(batch, devices[:1], chunk_size, watch, say)
    # The hosts of a larger mesh must all make the same launches, and so leave them to XLA's loop.
    if all(device.process_index == jax.process_index() for device in devices):
        steps, plan = compile_steps(preferred := plan, context, devices, batch)
        if steps is not None:
            width = chunk_size or fitting_width(batch, results, devices, False, in_threads=True)
            say(f"The batch runs {Backend.THREADS.value}, {width:,} at a time on each device.")
            with progress_bar(progress, total=batch.size, unit="solve") as bar:
                return run_in_threads(
                    steps, batch, results, width, devices, watch, _progress_reporter(bar)
                )
        batch = _with_plan(batch, plan) if plan != preferred else batch
    batch, inputs, vary = _on_host(batch)
    backend, code, reason = compile_by_plan(plan, jaxpr, vary, inputs)
    if code is not None:
        return run_code(Compiled(code, results), reason)
    if backend is Backend.THREADS:
        say(f"The batch runs {backend.value}, if that compiles.")
    else:
        faster = "threads" if context.on_cuda else "lanes"
        say(f"The batch runs {backend.value}, and not in {faster}, because {reason}.")
    with progress_bar(progress, total=batch.size, unit="solve") as bar:
        report = _progress_reporter(bar)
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


def _entry_of(instance: Request, varying: Request, plan: Plan) -> Entry:
    """Return the entry in the cache on disk for a batch of such instances."""
    (key, dynamic), own = split((instance,)), {*map(id, jax.tree.leaves(varying))}
    return entry_for(key, dynamic, (tuple(id(leaf) in own for leaf in dynamic), plan.backends[0]))


def _on_host(batch: Batch) -> tuple[Batch, list[np.ndarray], tuple[bool, ...]]:
    """Return the batch in NumPy's arrays, its inputs to a program, and which of those vary."""
    batch = Batch(jax.tree.map(np.asarray, batch.varying), batch.shared)
    inputs = (shared := host_arrays(batch.shared)) + host_arrays(batch.varying)
    return batch, inputs, tuple(k >= len(shared) for k in range(len(inputs)))


def _batch_context(batch: Batch, devices: list[Device]) -> Context:
    """Return what the planner needs to know of a batch on these devices."""
    return batch.shared.context._replace(
        on_cpu=devices[0].platform == "cpu",
        on_cuda=devices[0].platform == "gpu" and bool(cuda_devices()),
        is_batch=True,
        is_sharded=devices != [first_cpu()],
    )


def _with_plan(batch: Batch, plan: Plan) -> Batch:
    """Return the batch with `plan` fixed in its context, so that no new plan is chosen.

    This keeps the lowering from trying GPU threads again after they have been ruled out.
    """
    context = batch.shared.context._replace(requested=plan)
    parts = (dataclasses.replace(part, context=context) for part in (batch.varying, batch.shared))
    return Batch(*parts)


def _progress_reporter(bar: "tqdm | None") -> ProgressCallback:
    return (lambda count: None) if bar is None else bar.update


def _runs_to_end(batch: Batch) -> bool:
    """Tell whether the batch runs until it finds solutions, and not to a given `t1`."""
    return batch.shared.t1 is None and batch.varying.t1 is None


def _count_variables(sample: compiling.Program) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(sample.outputs.x))


def _read_devices(devices: Sequence[Device] | None, request: Request) -> list[Device]:
    """Return the devices to use: by default the kind that holds the arrays, or JAX's default."""
    if devices is None:
        named = named_device()
        given = committed_devices(request)[:1] or [named] * isinstance(named, jax.Device)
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
