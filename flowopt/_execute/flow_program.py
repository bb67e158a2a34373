"""The compiled program that takes a flow's run from one pause to the next."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Array, cond, int32
from .._flows.base import State
from .._flows.size import MAX_DENSE_FLOW_SIZE
from .._model.layout import PyTree, flatten
from .._model.model import Duals, Model
from .._model.traced import TracedFunctions
from .._stepping.base import Progress, View
from .._stepping.run import Observation, StepSummary
from .._tracing.arguments import split
from . import compiling
from .native import compile_by_plan, has_own_backend, host_arrays
from .packing import pack, unpack, zeros
from .plan import Plan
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

    def without_record(self) -> "FlowInputs":
        request = dataclasses.replace(self.request, capacity=0)
        return self._replace(request=request)

    def for_a_lane(self) -> "FlowInputs":
        """Return the inputs of a run that keeps no record, and at most one sample."""
        request = self.without_record().request
        times = None if request.times is None else request.times[:1]
        return self._replace(request=dataclasses.replace(request, times=times))


class HostDuties(NamedTuple):
    """What the program leaves to the host, so as to compile sooner.

    Attributes:
        tests: The stopping tests, which would double the program.
        records, samples: The steps, and the points at given times. A lane has room for only one.
    """

    tests: bool = False
    records: bool = False
    samples: bool = False


class Pause(NamedTuple):
    """What the program returns.

    Attributes:
        end: The last step's summary, and the trace.
        saved: That step as it is to be recorded.
        sample: Its time, and the point at the time that was asked for if the run has passed that.
        news: The steps, the ending, and whether the host must test the last step.
    """

    now: Progress[PyTree]
    end: tuple[StepSummary | None, Trace]
    saved: Observation | None
    sample: tuple[Array, Observation | None] | None
    news: Array


@jax.tree_util.register_static
class FlowProgram:
    """The compiled program that advances a flow's run to its next pause.

    Our compiler makes it for one vector lane if the plan allows and it can, and else XLA
    does. Its `duties` say which work it leaves to the host.
    """

    def __init__(self, inputs: FlowInputs, plan: Plan) -> None:
        request, bare, self.kernel = inputs.request, inputs.for_a_lane(), None
        tests = plan.tests_on_host and request.traits.follows_flow and request.t1 is None
        tests &= _count_numbers(compiling.Program(_start, bare).outputs) <= _LARGEST_STATE
        if has_own_backend(plan):
            self._trace(bare, HostDuties(tests, request.records, request.times is not None))
            fixed, state = (bare, self.duties), pack(zeros(self.shapes.now))
            program = compiling.Program(_advance_packed, *fixed, *state, *_no_goal(inputs))
            self.kernel = compile_by_plan(plan, program.jaxpr, shared=len(split(fixed)[1])).code
        if self.kernel is None:
            # Each pause would copy the whole record, which on a large model outlasts a step.
            duties = HostDuties(tests, request.records and inputs.x.size > MAX_DENSE_FLOW_SIZE)
            self._trace(inputs.without_record() if duties.records else inputs, duties)

    def bind(self, inputs: FlowInputs) -> Callable[..., list[np.ndarray]]:
        """Return `_advance_packed` as a function of its arguments after `duties`."""
        if self.kernel is not None:
            return self.kernel.bind(host_arrays(inputs.for_a_lane()))
        key, dynamic = split(
            (inputs.without_record() if self.duties.records else inputs, self.duties)
        )
        call = functools.partial(
            compiling.call_split, _advance_packed, key, jax.device_put(dynamic)
        )
        return lambda *arrays: [np.asarray(part) for part in call(*arrays, work="first call")]

    def _trace(self, inputs: FlowInputs, duties: HostDuties) -> None:
        """Trace `_advance`, and store the `duties` and the shapes of its outputs."""
        start = zeros(compiling.Program(_start, inputs).outputs)
        program = compiling.Program(_advance, inputs, duties, start, *_no_goal(inputs))
        if program.is_traced:
            raise compiling.CapturedTracer
        self.duties, self.shapes = duties, program.outputs


def state_size(inputs: FlowInputs) -> int:
    """Count the numbers in the state that the stepper advances."""
    return _count_numbers(compiling.Program(_start, inputs.for_a_lane()).outputs.y)


def _count_numbers(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _no_goal(inputs: FlowInputs) -> tuple[Array, Array]:
    """Return stand-ins for the step at which to pause, and for the time to sample."""
    return int32(0), cast(Array, np.zeros(1, inputs.x.dtype))


def _start(inputs: FlowInputs) -> Progress[PyTree]:
    return inputs.task().start()


def _advance(
    inputs: FlowInputs, duties: HostDuties, now: Progress[State], pause: Array, times: Array
) -> Pause:
    """Advance the run until it has taken at most `pause` steps, or start it if that is 0.

    `times` holds the one time at which the host next wants a sample.
    """
    task, summary = inputs.task(), None
    if duties.tests:
        shapes = jax.eval_shape(task.run(now.clock).summarise, now.t, now.y, now.y.x, now.y.x)
        summary = jax.tree.map(jnp.zeros_like, shapes)

    def with_requests(now: Progress[State]) -> Progress[State]:
        if duties.samples and now.sampler is not None:
            now = now._replace(sampler=dataclasses.replace(now.sampler, times=times))
        return now._replace(summary=summary)

    now = cond(
        pause == 0,
        lambda: with_requests(compiling.inline(_start, inputs)),
        lambda: task.advance(with_requests(now), pause),
    )
    run, trace = task.run(now.clock), read_trace(task, now._replace(recorder=None))
    trace = trace._replace(end=trace.end._replace(residuals=None))  # type: ignore[arg-type]
    sample = None if trace.sampled is None else jax.tree.map(lambda v: v[0], trace.sampled[0])
    is_due = False if now.summary is None else run.needs_check(now.summary)
    return Pause(
        now._replace(summary=None),
        (now.summary, trace),
        task.observe(now, View.SAVED) if duties.records else None,
        (now.t, sample) if duties.samples else None,
        jnp.array([now.steps, now.ending, is_due], np.int32),
    )


def _advance_packed(
    inputs: FlowInputs, duties: HostDuties, floats: Array, others: Array, *goal: Array
) -> list[Array]:
    """Do the work of `_advance`, on vectors in place of pytrees."""
    now = unpack(compiling.Program(_start, inputs).outputs, (floats, others))
    now, end, *rows, news = compiling.inline(_advance, inputs, duties, now, *goal)
    return [*pack(now), *pack(end), *(jnp.asarray(flatten(v, floats.dtype)) for v in rows), news]
