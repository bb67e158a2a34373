"""The compiled program that takes a flow's run from one pause to the next."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Array, cond, int32
from .._compiler import Kernel, blank_table
from .._flows.base import State
from .._flows.size import MAX_DENSE_FLOW_SIZE
from .._model.layout import PyTree, flatten
from .._model.model import Duals, Model
from .._model.traced import TracedFunctions
from .._stepping.base import Progress, View
from .._stepping.recorder import join_tables, split_tables
from .._stepping.run import Observation, StepSummary
from .._stepping.saving import write_last_sample
from .._tracing.arguments import split
from . import compiling
from .native import compile_by_plan, host_arrays
from .packing import pack, unpack, zeros
from .plan import Backend, Plan
from .report import Trace, read_trace
from .request import Request
from .task import Task, prepare

# The program tests its own steps if each pause would copy a state of more numbers than this.
_LARGEST_STATE = 500_000


class FlowInputs(NamedTuple):
    """The arguments of `prepare`, with the model that the host has built."""

    request: Request
    model: Model
    x: Array
    warm: Duals | None

    @classmethod
    def of(cls, task: Task, request: Request) -> "FlowInputs":
        """Return the inputs of the host's task, with its functions in the form for a program."""
        functions = task.model.functions
        traced = TracedFunctions(functions.graph, functions.given)  # type: ignore[attr-defined]
        # The model holds all these, and they would be copied to the program a second time.
        unused: dict[str, Any] = {"x0": None, "warm": None}
        if not request.traits.resamples:
            unused |= {"problem": None, "args": request.args if request.events else ()}
        model = dataclasses.replace(task.model, functions=traced)
        return cls(dataclasses.replace(request, **unused), model, task.x, task.warm)

    def task(self) -> Task:
        return prepare(*self)._replace(may_pause_early=self.x.size > MAX_DENSE_FLOW_SIZE)

    def without(self, duties: "HostDuties") -> "FlowInputs":
        """Return the inputs of the program that leaves these duties to the host."""
        capacity = 0 if duties.records else self.request.capacity
        return self._replace(request=dataclasses.replace(self.request, capacity=capacity))


class HostDuties(NamedTuple):
    """What the program leaves to the host.

    Attributes:
        tests: The stopping tests, which would double the program.
        records: The steps of a model that is too large for a lane. XLA would fill the whole of
            their table, where the host touches only the rows of the steps that are taken.
    """

    tests: bool = False
    records: bool = False

    @classmethod
    def of(cls, inputs: FlowInputs) -> "HostDuties":
        """Return the duties apart from the tests."""
        return cls(records=inputs.request.records and inputs.x.size > MAX_DENSE_FLOW_SIZE)


class Pause(NamedTuple):
    """What the program returns.

    Attributes:
        end: The last step's summary, and the trace without its records.
        saved: That step, if the host is to record it.
        news: The steps, the ending, and whether the host must test the last step.
    """

    now: Progress[PyTree]
    end: tuple[StepSummary | None, Trace]
    saved: Observation | None
    news: Array


@jax.tree_util.register_static
class FlowProgram:
    """The compiled program that advances a flow's run to its next pause.

    Our compiler makes it for one vector lane if the plan allows and it can, and else XLA
    does. Its `duties` say which work it leaves to the host.
    """

    def __init__(self, inputs: FlowInputs, plan: Plan) -> None:
        request, duties = inputs.request, HostDuties.of(inputs)
        start = compiling.Program(_start, inputs := inputs.without(duties)).outputs
        state = split_tables(start)[0]
        tests = plan.tests_on_host and request.traits.follows_flow and request.t1 is None
        self.duties = duties._replace(tests=tests and _count_numbers(state) <= _LARGEST_STATE)
        fixed = inputs, self.duties
        program = compiling.Program(_advance, *fixed, zeros(start), int32(0))
        if program.captures_tracer:
            raise compiling.CapturedTracer
        self.shapes: Pause = program.outputs
        self.kernel: Kernel | None = None
        if plan.backends[0] is Backend.LANES:
            program = compiling.Program(_advance_packed, *fixed, *pack(zeros(state)), int32(0))
            code = compile_by_plan(plan, program.jaxpr, shared=len(split(fixed)[1])).code
            self.kernel = code if isinstance(code, Kernel) else None

    def bind(
        self, inputs: FlowInputs, tables: Sequence[Array | np.ndarray]
    ) -> Callable[..., list[np.ndarray]]:
        """Return `_advance_packed` as a function of the state and the step at which to pause.

        Its first call adds rows to these `tables`, and each later one to those of the last.
        """
        inputs = inputs.without(self.duties)
        if self.kernel is not None:
            writable = [np.require(np.asarray(table), None, ("C", "W")) for table in tables]
            return self.kernel.bind(host_arrays(inputs), writable)
        key, dynamic = split((inputs, self.duties))
        call = functools.partial(
            compiling.call_split, _advance_packed, key, jax.device_put(dynamic)
        )

        def run(*arrays: Array) -> list[np.ndarray]:
            nonlocal tables
            outputs = call(*arrays, *tables, work="first call")
            tables = outputs[: len(tables)]
            return [*map(np.asarray, outputs)]

        return run


def state_size(inputs: FlowInputs) -> int:
    """Count the numbers in the state that the stepper advances."""
    bare = inputs.without(HostDuties.of(inputs))
    return _count_numbers(compiling.Program(_start, bare).outputs.y)


def _count_numbers(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _start(inputs: FlowInputs) -> Progress[PyTree]:
    return inputs.task().start()


def _advance(inputs: FlowInputs, duties: HostDuties, now: Progress[State], pause: Array) -> Pause:
    """Advance the run until it has taken at most `pause` steps, or start it if that is 0."""
    task, summary = inputs.task(), None
    if duties.tests:
        shapes = jax.eval_shape(task.run(now.clock).summarise, now.t, now.y, now.y.x, now.y.x)
        summary = jax.tree.map(jnp.zeros_like, shapes)
    now = cond(
        pause == 0,
        lambda: compiling.inline(_start, inputs)._replace(summary=summary),
        lambda: task.advance(now._replace(summary=summary), pause),
    )
    run = task.run(now.clock)
    now = write_last_sample(task.stepper, run, now)
    trace = read_trace(task, now._replace(recorder=None, sampler=None, crossings=None))
    trace = trace._replace(end=trace.end._replace(residuals=None))  # type: ignore[arg-type]
    is_due = False if now.summary is None else run.needs_check(now.summary)
    return Pause(
        now._replace(summary=None),
        (now.summary, trace),
        task.observe(now, View.SAVED) if duties.records else None,
        jnp.array([now.steps, now.ending, is_due], np.int32),
    )


def _advance_packed(
    inputs: FlowInputs,
    duties: HostDuties,
    floats: Array,
    others: Array,
    pause: Array,
    *tables: Array,
) -> list[Array]:
    """Do the work of `_advance`, on vectors in place of pytrees. The first outputs are the tables.

    A lane is given no `tables`, since it writes in place and so keeps the earlier rows.
    """
    shapes, blanks = split_tables(compiling.Program(_start, inputs).outputs)
    tables = tables or tuple(blank_table(len(v), v.shape[1], v.dtype) for v in blanks)
    now = join_tables(unpack(shapes, (floats, others)), tables)
    now, end, saved, news = compiling.inline(_advance, inputs, duties, now, pause)
    now, written = split_tables(now)
    return [*written, *pack(now), *pack(end), jnp.asarray(flatten(saved, floats.dtype)), news]
