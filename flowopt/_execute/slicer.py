"""The compiled program that takes a flow's run from one pause to the next."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Array, cond
from .._flows.size import LARGEST_DENSE
from .._model.layout import flatten
from .._model.model import build_model
from .._stepping.base import Progress
from .._tracing.arguments import split
from . import compiling
from .native import compile_by_plan, has_own_backend, host_arrays
from .packing import pack, unpack, zeros
from .plan import Plan
from .report import read_trace
from .request import Request
from .task import Task, prepare, starting_point

# The program examines its own steps if each pause would copy a state of more numbers than this.
_LARGEST_STATE = 500_000


class Help(NamedTuple):
    """What the program leaves to the host, so as to compile sooner.

    Attributes:
        examines: The steps that call for it. They would double the program.
        records, samples: The steps, and the points at given times. A lane has room for only one.
    """

    examines: bool = False
    records: bool = False
    samples: bool = False


class Slice(NamedTuple):
    """What the program returns.

    Attributes:
        end: The last step's signs, and the trace.
        entry: Its entry for the record.
        sample: Its time, and the point at the time that was asked for if the run has passed that.
        news: The steps, the ending and whether to examine.
    """

    now: Any
    end: Any
    entry: Any
    sample: Any
    news: Any


@jax.tree_util.register_static
class Slicer:
    """The program, in a lane if the plan has one and it suits, and otherwise XLA's."""

    def __init__(self, request: Request, unit: Array, plan: Plan) -> None:
        bare, self.kernel = _bare(request), None
        examines = plan.tests_on_host and request.stepping._traces and request.t1 is None
        examines &= _numbers(compiling.Program(_begin, bare, unit).outputs) <= _LARGEST_STATE
        if has_own_backend(plan):
            self._trace(bare, unit, Help(examines, request.records, request.times is not None))
            fixed, state = (bare, unit, self.help), pack(zeros(self.shapes.now))
            program = compiling.Program(_packed_slice, *fixed, *state, *_no_goal(unit))
            self.kernel = compile_by_plan(plan, program.jaxpr, shared=len(split(fixed)[1])).code
        if self.kernel is None:
            # Each pause would copy the whole record, which on a large model outlasts a step.
            help = Help(examines, request.records and unit.size > LARGEST_DENSE)
            self._trace(_unrecorded(request) if help.records else request, unit, help)

    def _trace(self, request: Request, unit: Array, help: Help) -> None:
        start = zeros(compiling.Program(_begin, request, unit).outputs)
        program = compiling.Program(_slice, request, unit, help, start, *_no_goal(unit))
        if program.is_traced:
            raise compiling.Captured
        self.help, self.shapes = help, program.outputs

    def bound(self, request: Request, unit: Array) -> Callable[..., list[np.ndarray]]:
        """`_packed_slice`, as a function of the arguments after `help`."""
        if self.kernel is not None:
            return self.kernel.bind(host_arrays((_bare(request), unit)))
        request = _unrecorded(request) if self.help.records else request
        key, dynamic = split((request, unit, self.help))
        call = functools.partial(compiling.call_split, _packed_slice, key, jax.device_put(dynamic))
        return lambda *arrays: [np.asarray(part) for part in call(*arrays, work="first call")]


def state_size(request: Request, unit: Array) -> int:
    """Count the numbers in the state that the stepping advances."""
    return _numbers(compiling.Program(_begin, _bare(request), unit).outputs.y)


def _numbers(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _no_goal(unit: Array) -> tuple[Array, Array]:
    return np.int32(0), np.zeros(1, unit.dtype)


def _bare(request: Request) -> Request:
    """With no record, and at most one sample."""
    times = None if request.times is None else request.times[:1]
    return dataclasses.replace(_unrecorded(request), times=times)


def _unrecorded(request: Request) -> Request:
    return dataclasses.replace(request, capacity=0, save_steps=False, keep_stages=False)


def _task(request: Request, unit: Array) -> Task:
    model, x = build_model(request.problem, request.x0, request.args)
    task = prepare(request, model.in_units(unit), *starting_point(request, model, x))
    return task._replace(in_slices=x.size > LARGEST_DENSE)


def _begin(request: Request, unit: Array) -> Progress:
    return _task(request, unit).begin()


def _slice(
    request: Request, unit: Array, help: Help, now: Progress, pause: Array, times: Array
) -> Slice:
    """Go on until the step `pause` at most, or begin if that is 0. `times` has one to sample."""
    task, signs = _task(request, unit), None
    if help.examines:
        shapes = jax.eval_shape(task.run(now.clock).signs, now.t, now.y, now.y.x, now.y.x)
        signs = jax.tree.map(jnp.zeros_like, shapes)

    def ready(now: Progress) -> Progress:
        if help.samples and now.sampler is not None:
            now = now._replace(sampler=dataclasses.replace(now.sampler, times=times))
        return now._replace(signs=signs)

    now = cond(
        pause == 0,
        lambda: ready(compiling.inline(_begin, request, unit)),
        lambda: task.advance(ready(now), pause),
    )
    run, trace = task.run(now.clock), read_trace(task, now._replace(recorder=None))
    trace = trace._replace(end=trace.end._replace(residuals=None))  # type: ignore[arg-type]
    sample = () if trace.sampled is None else jax.tree.map(lambda v: v[0], trace.sampled[0])
    is_due = False if now.signs is None else run.wants_examining(now.signs)
    return Slice(
        now._replace(signs=None),
        (now.signs, trace),
        task.stepping._entry(run, now.t, now.y) if help.records else (),
        (now.t, sample) if help.samples else (),
        jnp.array([now.steps, now.ending, is_due], np.int32),
    )


def _packed_slice(
    request: Request, unit: Array, help: Help, floats: Array, others: Array, *goal: Array
) -> list[Array]:
    now = unpack(compiling.Program(_begin, request, unit).outputs, (floats, others))
    now, end, *rows, news = compiling.inline(_slice, request, unit, help, now, *goal)
    return [*pack(now), *pack(end), *(jnp.asarray(flatten(v, unit.dtype)) for v in rows), news]
