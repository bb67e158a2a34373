"""The function `solve_batch`, which checks its arguments and hands them to an executor."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
from jax import Device

from .._checks import require_count
from .._devices import committed_devices, named_device, require_own_process
from .._execute.axes import Batch, split_batch
from .._execute.batch_choice import BatchExecutor
from .._execute.request import Request
from .._execute.watch import Monitor
from .._flows.base import Flow
from .._model.model import read_start
from .._model.problem import Problem, PyTree
from .._solution import Solution
from .._stepping.base import Stepping
from .._stepping.events import Event, EventFunction
from ..schedules import Number
from .solve import read_request

# Without `max_steps`, each run of a batch keeps at most this many points.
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
    with _explain_scalar_starts(batch):
        return BatchExecutor(devices, chunk_size, watch, progress, verbose).execute(batch)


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
