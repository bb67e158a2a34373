"""Running a batch as its plan says, on the first back end that can take it."""

import contextlib
import dataclasses
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from jax import Device

from .._blas import blas_threads
from .._cache import Compiled, Entry, entry_for
from .._checks import is_traced
from .._compiler import Kernel, Unsupported, shared_infinities
from .._devices import cores, cuda_devices, first_cpu, is_out_of_memory, platform
from .._solution import Solution
from .._tracing.arguments import shapes, split
from . import compiling
from .axes import Batch
from .chunks import solve_in_groups, solve_instance
from .cpu_batch import run_in_turn, run_natively
from .device_batch import fitting_width, run_in_lockstep
from .gpu_kernels import without_threads
from .groups import xla_lanes
from .manual_axes import on_each_device
from .native import compile_by_plan, has_own_backend, host_arrays
from .parts import ProgressCallback, instance_bytes, power_of_two
from .plan import Backend, Context, Plan, ProblemStats, choose_plan
from .planner import count_variables, history_of, request_stats
from .request import Request
from .thread_batch import BatchKernel, compile_steps, run_in_threads
from .watch import Monitor, progress_bar

# The most instances and bytes in a chunk that a core solves in turn, which then stays in its cache.
_CPU_CHUNK, _CACHE_BYTES = 2048, 2**23
# The driver sets aside a frame for every thread that the card could run, outside JAX's pool.
_NO_ROOM = (
    "the device has no room for the kernel's local memory, of which a lower "
    "XLA_PYTHON_CLIENT_MEM_FRACTION leaves more"
)


@dataclasses.dataclass(frozen=True)
class BatchExecutor:
    """The options of `solve_batch` that say how a batch runs, and a method for each way."""

    devices: list[Device]
    chunk_size: int | None
    watch: Monitor
    progress: bool | None
    verbose: bool

    def execute(self, batch: Batch) -> Solution:
        """Solve a batch at once, or else as part of the program that the caller is tracing."""
        if not compiling.is_eager() or is_traced(batch):
            return on_each_device(self._run_in_program, batch)
        with _tracing_for(self.devices[0]):
            return self._run_eagerly(batch)

    def _run_eagerly(self, batch: Batch) -> Solution:
        """Solve a batch of concrete values: by stored code if there is any, or else by new."""
        instance = eqx.combine(*(parts := batch.first_instance()))
        stats = request_stats(batch.shared, count_variables(instance))
        plan = choose_plan(stats, context := _batch_context(batch, self.devices))
        entry = _entry_of(instance, parts[1], plan) if has_own_backend(plan) else None
        if entry is not None:
            batch, inputs, vary = _on_host(batch)
            if stored := entry.load(instance, plan.target, shared_infinities(inputs, vary)):
                reason = (
                    "lanes cannot take it" if plan.backends[0] is Backend.LANES else plan.reason
                )
                return self._run_natively(batch, inputs, stored, entry, plan, reason)
        with contextlib.nullcontext() if entry is None else entry.tracing(instance):
            sample = compiling.Program(solve_instance, *parts)
            jaxpr, results = None if sample.captures_tracer else sample.jaxpr, sample.outputs
        if jaxpr is None:
            return self._run_in_program(batch)
        # The hosts of a larger mesh must all make the same launches, and so leave them to XLA.
        if all(device.process_index == jax.process_index() for device in self.devices):
            kernel, plan = compile_steps(preferred := plan, context, self.devices, parts)
            try:
                if kernel is not None:
                    return self._run_in_threads(batch, kernel, results)
            except jax.errors.JaxRuntimeError as error:
                if not is_out_of_memory(error):
                    raise
                plan = without_threads(plan, Unsupported(_NO_ROOM))
            batch = _with_plan(batch, plan) if plan != preferred else batch
        batch, inputs, vary = _on_host(batch)
        backend, code, reason = compile_by_plan(plan, jaxpr, vary, inputs)
        if code is not None:
            return self._run_natively(batch, inputs, Compiled(code, results), entry, plan, reason)
        if backend is Backend.THREADS:
            self._say(f"The batch runs {backend.value}, if that compiles.")
        else:
            faster = "threads" if context.on_cuda else "lanes"
            self._say(f"The batch runs {backend.value}, and not in {faster}, because {reason}.")
        if backend is Backend.XLA:
            return self._run_in_turn(batch, sample, stats)
        return self._run_in_lockstep(batch, results)

    def _run_in_program(self, batch: Batch) -> Solution:
        """Solve a batch on the first device, as part of the program that the caller is tracing."""
        self.watch.require_no_host_options("solve_batch")
        sample, devices = (
            compiling.Program(solve_instance, *batch.first_instance()),
            self.devices[:1],
        )
        variables = sum(leaf.size for leaf in jax.tree.leaves(sample.outputs.x))
        if self.chunk_size:
            width = self.chunk_size
        elif devices[0].platform != "cpu":
            plan = choose_plan(
                request_stats(batch.shared, variables), _batch_context(batch, devices)
            )
            in_threads = Backend.THREADS in plan.backends
            width = fitting_width(
                batch, sample.outputs, devices, sample.captures_tracer, in_threads
            )
        else:
            # A search for a solution arranges its own lanes.
            width = batch.size if _runs_to_end(batch) else xla_lanes(variables)
        width = min(width, batch.size)
        self._say(f"The batch is part of a larger program, {width:,} instances at a time.")
        return compiling.call(solve_in_groups, batch, width)

    def _run_natively(
        self,
        batch: Batch,
        inputs: list[np.ndarray],
        compiled: Compiled,
        entry: Entry | None,
        plan: Plan,
        reason: str,
    ) -> Solution:
        """Run machine code, and then store it with the branches that the run has compiled."""
        code, results = compiled
        if isinstance(code, Kernel):
            self._say(f"The batch runs in {code.lanes} vector lanes.")
        else:
            self._say(f"The batch runs {Backend.LOOPS.value}, and not in lanes, because {reason}.")
        with self._reporting(batch) as report:
            found = run_natively(code, inputs, batch, results, self.chunk_size, self.watch, report)
        if entry is not None and not self.watch.has_expired():
            entry.save(compiled, plan.target)
        return found

    def _run_in_threads(self, batch: Batch, kernel: BatchKernel, results: Solution) -> Solution:
        devices = self.devices
        width = self.chunk_size or fitting_width(batch, results, devices, False, in_threads=True)
        self._say(f"The batch runs {Backend.THREADS.value}, {width:,} at a time on each device.")
        with self._reporting(batch) as report:
            return run_in_threads(kernel, batch, results, width, devices, self.watch, report)

    def _run_in_lockstep(self, batch: Batch, results: Solution) -> Solution:
        width = self.chunk_size or fitting_width(batch, results, self.devices, False)
        self._say(f"Each device takes {width:,} instances at a time.")
        with self._reporting(batch) as report:
            return run_in_lockstep(batch, results, width, self.devices, self.watch, report)

    def _run_in_turn(
        self, batch: Batch, sample: compiling.Program, stats: ProblemStats
    ) -> Solution:
        fitting = min(_CPU_CHUNK, _CACHE_BYTES // instance_bytes(batch, sample.outputs))
        width = self.chunk_size or power_of_two(fitting)
        key, dynamic = split((*batch.first_instance(), width))
        history = history_of(key, shapes(dynamic), stats)
        with self._reporting(batch) as report, blas_threads(stats.variables):
            threads = 1 if sample.needs_whole_thread_pool else cores()
            return run_in_turn(batch, sample.outputs, width, threads, history, self.watch, report)

    @contextlib.contextmanager
    def _reporting(self, batch: Batch) -> Iterator[ProgressCallback]:
        """Show a progress bar if one is wanted, and yield the function that advances it."""
        with progress_bar(self.progress, total=batch.size, unit="solve") as bar:
            yield (lambda count: None) if bar is None else bar.update

    def _say(self, text: str) -> None:
        if self.verbose:
            print(text)


def _tracing_for(device: Device) -> contextlib.AbstractContextManager[object]:
    """Return a context in which programs are traced in the form that suits `device`."""
    is_usual = device.platform == platform() or device.process_index != jax.process_index()
    return contextlib.nullcontext() if is_usual else jax.default_device(device)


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


def _runs_to_end(batch: Batch) -> bool:
    """Tell whether the batch runs until it finds solutions, and not to a given `t1`."""
    return batch.shared.t1 is None and batch.varying.t1 is None
