"""A flow's run on the host executor: a compiled program that pauses, and can be resumed."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Array, cond
from .._model.layout import flatten
from .._model.model import build_model
from .._stepping.base import Progress
from .._stepping.integration import toggled
from .._stepping.recorder import Recorder
from .._stepping.run import Observation, Signs
from .._tracing.arguments import split
from .._verdict.optimality import measure
from .._verdict.status import Ending
from . import compiling
from .lanes import host_arrays
from .one_lane import single_kernel
from .packing import pack, unpack
from .report import Trace, read_record, read_trace
from .request import Request
from .task import Task, prepare, starting_point

# The host's overhead on a run, an examination and a recorded step, in steps of the default solver.
_RUN_EFFORT, _EXAMINATION_EFFORT, _RECORD_EFFORT = 5, 1, 0.03
# After this effort it pays to move the examinations into the program: a lane, or XLA's.
_REPAYS_A_LANE, _REPAYS_XLA = 300, 2000
# They start there if each pause would copy a state of more numbers than this.
_LARGEST_STATE = 500_000
# Up to a state of this many numbers, the lanes' compiler has a program ready sooner than XLA.
_LARGEST_IN_A_LANE = 20


class _Help(NamedTuple):
    """What the program leaves to the host, so as to compile sooner.

    Attributes:
        examines: The steps that call for it. They would double the program.
        records: Each step, since a lane has no room for a record.
    """

    examines: bool = False
    records: bool = False


class InSlices:
    """`spent` is the host's effort on earlier runs of the same program."""

    now: Progress
    _signs: Signs

    def __init__(self, task: Task, request: Request, spent: int) -> None:
        self.task, self.request, self.effort, self._spent = task, request, 0.0 + _RUN_EFFORT, spent
        start = compiling.Program(_begin, _without_record(request), task.model.unit).outputs
        self._may_take_lane = _numbers(start.y) <= _LARGEST_IN_A_LANE
        is_small = _numbers(start) <= _LARGEST_STATE
        self._prepare(examines=is_small and task.stepping._traces and task.t1 is None)
        if self._repays:
            self._prepare(examines=False)
        self.now = _zeros(self._shapes[0])
        if self._help.records:
            first = Recorder.start(_zeros(self._shapes[2]), task.capacity, task.model.dtype)
            self.now = self.now._replace(recorder=first)
        self._call(0)

    def advance(self, pause: int) -> None:
        if not self._call(pause):
            return
        self.effort += _EXAMINATION_EFFORT
        if (verdict := self.task.run(self.now.clock).examine(self._signs)) != Ending.RUNNING:
            self.now = toggled(self.now._replace(ending=verdict))
        if self._repays and self.now.ending == Ending.RUNNING:
            self._prepare(examines=False)

    def observe(self) -> Observation:
        end = self._trace.end
        return end._replace(residuals=measure(self.task.model, end.x, end.duals))

    def trace(self) -> Trace:
        return self._trace._replace(recorded=read_record(self.now))

    @property
    def _repays(self) -> bool:
        """Whether the examinations should now move into the program."""
        if self._may_take_lane:
            return self._help.examines and self._spent + self.effort > _REPAYS_A_LANE
        return self._help.examines and self.effort > _REPAYS_XLA

    def _prepare(self, examines: bool) -> None:
        lane = self._in_one_lane(examines) if self._may_take_lane else None
        self._run, self._may_take_lane = lane or self._by_xla(examines), lane is not None

    def _in_one_lane(self, examines: bool) -> Callable[..., list[np.ndarray]] | None:
        fixed = self._traced(_without_record(self.request), _Help(examines, self.request.records))
        shared, arrays = host_arrays(fixed), [*pack(_zeros(self._shapes[0])), np.int32(0)]
        kernel = single_kernel(compiling.Program(_packed_slice, *fixed, *arrays), len(shared))
        return None if kernel is None else kernel.for_one(shared)

    def _by_xla(self, examines: bool) -> Callable[..., list[np.ndarray]]:
        key, dynamic = split(self._traced(self.request, _Help(examines)))
        call = functools.partial(compiling.call_split, _packed_slice, key, jax.device_put(dynamic))
        return lambda *arrays: [np.asarray(part) for part in call(*arrays, work="first call")]

    def _traced(self, request: Request, help: _Help) -> tuple[Any, ...]:
        """Learn the shapes of a slice's results, and return its arguments that stay the same."""
        fixed = request, self.task.model.unit, help
        start = _zeros(compiling.Program(_begin, *fixed[:2]).outputs)
        program = compiling.Program(_slice, *fixed, start, np.int32(0))
        if program.is_traced:
            raise compiling.Captured
        self._help, self._shapes = help, program.outputs
        return fixed

    def _call(self, pause: int) -> bool:
        """Go on until the step `pause` at most, and say whether the last step wants examining."""
        kept = self.now.recorder if self._help.records else None
        state = pack(self.now._replace(recorder=None) if kept else self.now)
        steps = int(self.now.steps) if pause else -1
        while True:
            stop = min(kept.next_wanted(steps), pause) if kept else pause
            *state, floats, others, row, news = self._run(*state, np.int32(stop))
            reached, ending, is_due = news.tolist()
            has_moved, steps = reached > steps, reached
            if kept and has_moved:
                kept = kept.write_row(steps, row)
                self.effort += _RECORD_EFFORT
            if is_due or ending != Ending.RUNNING or steps >= pause or not kept:
                break
        self.now = unpack(self._shapes[0], state)
        self.now = self.now._replace(recorder=kept) if kept else self.now
        self._signs, self._trace = unpack(self._shapes[1], (floats, others))
        return is_due and has_moved


def _numbers(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def _without_record(request: Request) -> Request:
    return dataclasses.replace(request, capacity=0, save_steps=False, keep_stages=False)


def _task(request: Request, unit: Array) -> Task:
    model, x = build_model(request.problem, request.x0, request.args)
    return prepare(request, model.in_units(unit), *starting_point(request, model, x))


def _begin(request: Request, unit: Array) -> Progress:
    return _task(request, unit).begin()


def _slice(request: Request, unit: Array, help: _Help, now: Progress, pause: Array) -> Any:
    """Go on until the step `pause` at most, or begin if that is 0.

    Returns the progress; the last step's signs and the trace; its entry for the record; and the
    steps, the ending and whether to examine.
    """
    task, signs = _task(request, unit), None
    if help.examines:
        shapes = jax.eval_shape(task.run(now.clock).signs, now.t, now.y, now.y.x, now.y.x)
        signs = jax.tree.map(jnp.zeros_like, shapes)
    now = cond(
        pause == 0,
        lambda: compiling.inline(_begin, request, unit)._replace(signs=signs),
        lambda: task.advance(now._replace(signs=signs), pause),
    )
    run, trace = task.run(now.clock), read_trace(task, now._replace(recorder=None))
    end = trace.end._replace(residuals=None)  # type: ignore[arg-type]
    entry = task.stepping._entry(run, now.t, now.y) if help.records else ()
    is_due = False if now.signs is None else run.wants_examining(now.signs)
    news = jnp.array([now.steps, now.ending, is_due], np.int32)
    return now._replace(signs=None), (now.signs, trace._replace(end=end)), entry, news


def _packed_slice(
    request: Request, unit: Array, help: _Help, floats: Array, others: Array, pause: Array
) -> list[Array]:
    now = unpack(compiling.Program(_begin, request, unit).outputs, (floats, others))
    now, rest, entry, news = compiling.inline(_slice, request, unit, help, now, pause)
    return [*pack(now), *pack(rest), jnp.asarray(flatten(entry, unit.dtype)), news]
