"""A flow's run on the host executor: a compiled program that pauses, and can be resumed."""

import time
from typing import Any

import numpy as np

from .._model.layout import Layout
from .._stepping.base import Progress
from .._stepping.integration import toggled
from .._stepping.recorder import Recorder
from .._stepping.run import Observation, Signs
from .._termination.estimates import residuals_at
from .._termination.status import Ending
from .._tracing.arguments import split
from . import compiling
from .packing import pack, unpack, zeros
from .plan import Backend, Plan
from .planner import Planner
from .report import Trace, read_record
from .request import Request
from .slicer import Slicer, state_size
from .task import Task
from .watch import PIECE_SECONDS

# The host's overhead on an examination and on a kept point, in steps of the default solver.
_EXAMINATION_EFFORT, _RECORD_EFFORT = 1, 0.03


class InSlices:
    """A flow's run that can be advanced and observed."""

    now: Progress
    _signs: Signs

    def __init__(self, task: Task, request: Request, planner: Planner) -> None:
        self.task, self.request, self._planner = task, request, planner
        if not planner.history.stats.state_size:
            planner.learn(state_size=state_size(request, task.model.unit))
        self._follow(planner.plan())
        help, shapes = self._slicer.help, self._slicer.shapes
        self.now, self._no_time = zeros(shapes.now), np.zeros(1, task.model.dtype)
        self._samples = _Samples(task.times, shapes.sample) if help.samples else None
        if help.records:
            first = Recorder.start(zeros(shapes.entry), task.capacity, task.model.dtype)
            self.now = self.now._replace(recorder=first)
        self._was_slow = False
        self._call(0)

    def advance(self, pause: int) -> None:
        # The `pause` was chosen by the time that the last steps took.
        was_slow, self._was_slow = self._was_slow, bool(self.task.stepping._is_slow(self.now))
        if not self._call(int(self.now.steps) + 1 if self._was_slow > was_slow else pause):
            return
        self._planner.spend(_EXAMINATION_EFFORT)
        if (verdict := self.task.run(self.now.clock).examine(self._signs)) != Ending.RUNNING:
            self.now = toggled(self.now._replace(ending=verdict))
        if self.now.ending == Ending.RUNNING and (plan := self._planner.plan()) != self._plan:
            self._follow(plan)

    def observe(self) -> Observation:
        end = self._trace.end
        return end._replace(
            residuals=residuals_at(self.task.model, end.x, end.duals, self.task.tol)
        )

    def trace(self) -> Trace:
        sampled = self._samples.read() if self._samples else self._trace.sampled
        return self._trace._replace(recorded=read_record(self.now), sampled=sampled)

    @property
    def backend(self) -> Backend:
        return Backend.XLA if self._slicer.kernel is None else Backend.LANES

    def _follow(self, plan: Plan) -> None:
        fixed = self.request, self.task.model.unit
        self._plan, self._slicer = plan, compiling.kept(Slicer, *split((*fixed, plan)))
        self._run = self._slicer.bound(*fixed)

    def _call(self, pause: int) -> bool:
        """Go on until the step `pause` at most, and say whether the last step wants examining."""
        kept, samples = self.now.recorder if self._slicer.help.records else None, self._samples
        state = pack(self.now._replace(recorder=None) if kept else self.now)
        steps = int(self.now.steps) if pause else -1
        deadline, calls = time.perf_counter() + PIECE_SECONDS, 0
        while True:
            stop = min(kept.next_wanted(steps), pause) if kept else pause
            stop = min(steps + samples.stride, stop) if samples else stop
            times = samples.wanted if samples else self._no_time
            *after, floats, others, entry, sample, news = self._run(*state, np.int32(stop), times)
            calls += 1
            if samples and not samples.take(sample):
                continue
            reached, ending, is_due = news.tolist()
            has_moved, steps, state = reached > steps, reached, after
            if kept and has_moved:
                kept = kept.write_row(steps, entry)
            if is_due or ending != Ending.RUNNING or steps >= pause or not (kept or samples):
                break
            if time.perf_counter() > deadline:
                break
        self._planner.spend(calls * _RECORD_EFFORT * bool(kept or samples))
        self.now = unpack(self._slicer.shapes.now, state)
        self.now = self.now._replace(recorder=kept) if kept else self.now
        self._signs, self._trace = unpack(self._slicer.shapes.end, (floats, others))
        return is_due and has_moved


class _Samples:
    """The points at given times. A slice yields one, and is repeated if it has passed more.

    Attributes:
        stride: The steps in the next slice, which seek to pass one of the times.
    """

    def __init__(self, times: Any, shapes: Any) -> None:
        self._times, self._layout, self._rows, self.stride = (
            times,
            Layout.of(shapes),
            list[Any](),
            1,
        )

    @property
    def wanted(self) -> np.ndarray:
        return self._times[[min(len(self._rows), len(self._times) - 1)]]

    def take(self, sample: np.ndarray) -> bool:
        """Says whether the run may go on from the end of this slice."""
        passed = self._times[len(self._rows) :].searchsorted(sample[0], "right")
        if passed:
            self._rows.append(sample)
        if passed != 1:
            self.stride = max(self.stride // 2, 1) if passed else min(2 * self.stride, 2**30)
        return passed <= 1

    def read(self) -> tuple[Observation, np.ndarray]:
        rows = np.array(self._rows, self._times.dtype).reshape(-1, self._layout.size)
        return self._layout.unflatten(rows)[1], np.asarray(len(rows))
