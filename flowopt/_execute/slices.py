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

# The host's overhead on an examination and on a recorded step, in steps of the default solver.
_EXAMINATION_EFFORT, _RECORD_EFFORT = 1, 0.03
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


@jax.tree_util.register_static
class _Slicer:
    """The program of a slice: in a lane if it `may_take_lane` and that suits, or else XLA's.

    Attributes:
        shapes: Of what `_slice` returns.
    """

    def __init__(self, request: Request, unit: Array, examines: bool, may_take_lane: bool) -> None:
        bare, self.kernel = _without_record(request), None
        start = compiling.Program(_begin, bare, unit).outputs
        examines &= request.stepping._traces and request.t1 is None
        examines &= _numbers(start) <= _LARGEST_STATE
        if may_take_lane and _numbers(start.y) <= _LARGEST_IN_A_LANE:
            self._trace(bare, unit, _Help(examines, request.records))
            fixed, arrays = (bare, unit, self.help), [*pack(_zeros(self.shapes[0])), np.int32(0)]
            program = compiling.Program(_packed_slice, *fixed, *arrays)
            self.kernel = single_kernel(program, len(split(fixed)[1]))
        if self.kernel is None:
            self._trace(request, unit, _Help(examines))

    def _trace(self, request: Request, unit: Array, help: _Help) -> None:
        start = _zeros(compiling.Program(_begin, request, unit).outputs)
        program = compiling.Program(_slice, request, unit, help, start, np.int32(0))
        if program.is_traced:
            raise compiling.Captured
        self.help, self.shapes = help, program.outputs

    def bound(self, request: Request, unit: Array) -> Callable[..., list[np.ndarray]]:
        """`_packed_slice`, of its last three arguments."""
        if self.kernel is not None:
            return self.kernel.for_one(host_arrays((request, unit)))
        key, dynamic = split((request, unit, self.help))
        call = functools.partial(compiling.call_split, _packed_slice, key, jax.device_put(dynamic))
        return lambda *arrays: [np.asarray(part) for part in call(*arrays, work="first call")]


class InSlices:
    """`spent` is the host's effort on earlier runs of the same program."""

    now: Progress
    _signs: Signs

    def __init__(self, task: Task, request: Request, spent: int) -> None:
        self.task, self.request, self.effort, self._spent = task, request, 0.0, spent
        self._choose(examines=True, may_take_lane=True)
        self._move_examinations_if_repaid()
        state, _, entry, _ = self._slicer.shapes
        self.now = _zeros(state)
        if self._slicer.help.records:
            first = Recorder.start(_zeros(entry), task.capacity, task.model.dtype)
            self.now = self.now._replace(recorder=first)
        self._call(0)

    def advance(self, pause: int) -> None:
        if not self._call(pause):
            return
        self.effort += _EXAMINATION_EFFORT
        if (verdict := self.task.run(self.now.clock).examine(self._signs)) != Ending.RUNNING:
            self.now = toggled(self.now._replace(ending=verdict))
        if self.now.ending == Ending.RUNNING:
            self._move_examinations_if_repaid()

    def observe(self) -> Observation:
        end = self._trace.end
        return end._replace(residuals=measure(self.task.model, end.x, end.duals))

    def trace(self) -> Trace:
        return self._trace._replace(recorded=read_record(self.now))

    def _choose(self, examines: bool, may_take_lane: bool) -> None:
        fixed = self.request, self.task.model.unit
        self._slicer = compiling.kept(_Slicer, *split((*fixed, examines, may_take_lane)))
        self._run = self._slicer.bound(*fixed)

    def _move_examinations_if_repaid(self) -> None:
        in_lane = self._slicer.kernel is not None
        left = _REPAYS_A_LANE - self._spent if in_lane else _REPAYS_XLA
        if self._slicer.help.examines and self.effort > left:
            self._choose(examines=False, may_take_lane=in_lane)

    def _call(self, pause: int) -> bool:
        """Go on until the step `pause` at most, and say whether the last step wants examining."""
        kept = self.now.recorder if self._slicer.help.records else None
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
        self.now = unpack(self._slicer.shapes[0], state)
        self.now = self.now._replace(recorder=kept) if kept else self.now
        self._signs, self._trace = unpack(self._slicer.shapes[1], (floats, others))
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
